//! Runs the binary in a scratch folder, as a command or as a daemon on loopback.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use tonic::transport::Channel;

use crate::v1::assimilation_service_client::AssimilationServiceClient;

/// A state of three elements that stands still, with unit background variance.
pub const STILL: &str = "name = 'still'
cycle = { start = 2026-01-01, step = '1h', window = 2 }
grid = { kind = 'line', size = 3 }
model.kind = 'persistence'
background = { state = 0, covariance = { kind = 'diagonal', sigma = 1 } }
method.kind = 'weak-4dvar'
";

/// The time of a step, in a system that starts on 1 January 2026 and steps by the hour.
pub fn hour(step: i64) -> Timestamp {
    "2026-01-01T00:00:00Z".parse::<Timestamp>().unwrap() + SignedDuration::from_hours(step)
}

/// An observation file from `(step, index, value, sigma)`.
pub fn observations(rows: impl IntoIterator<Item = (i64, usize, f64, f64)>) -> String {
    let rows = rows
        .into_iter()
        .map(|(step, index, value, sigma)| format!("{},{index},{value},{sigma}\n", hour(step)));
    format!("time,index,value,sigma\n{}", rows.collect::<String>())
}

pub struct Csv(pub Vec<HashMap<String, String>>);

impl Csv {
    pub fn parse(text: &str) -> Self {
        Self(csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect())
    }

    pub fn numbers(&self, column: &str) -> Vec<f64> {
        self.0.iter().map(|row| row[column].parse().unwrap()).collect()
    }

    pub fn texts(&self, column: &str) -> Vec<&str> {
        self.0.iter().map(|row| row[column].as_str()).collect()
    }

    pub fn sum(&self, column: &str) -> f64 {
        self.numbers(column).iter().sum()
    }
}

#[track_caller]
pub fn assert_close(got: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(got.len(), expected.len());
    for (i, (got, expected)) in got.iter().zip(expected).enumerate() {
        assert!((got - expected).abs() <= tolerance, "value {i} is {got}, and should be {expected}");
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// Polls until `ready` has an answer. The deadline only keeps a broken test from hanging.
#[track_caller]
pub fn eventually<T>(mut ready: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        if let Some(answer) = ready() {
            return answer;
        }
        assert!(Instant::now() < deadline, "it never happened");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { code: output.status.code(), stdout, stderr }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    /// Requires an orderly failure whose message has all these parts.
    #[track_caller]
    pub fn fails(self, parts: &[&str]) -> Self {
        assert_eq!(self.code, Some(1), "{}", self.stderr);
        assert_mentions(&self.stderr, parts);
        self
    }

    pub fn csv(&self) -> Csv {
        Csv::parse(&self.stdout)
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

pub struct Folder(tempfile::TempDir);

impl Folder {
    /// A folder with `system.toml` and `observations.csv`.
    pub fn with(system: &str, observations: &str) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write("system.toml", system);
        folder.write("observations.csv", observations);
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn csv(&self, name: &str) -> Csv {
        Csv::parse(&self.read(name))
    }

    /// `arguments` are separated by spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_varcast"));
        command.current_dir(&self.0).args(arguments.split_whitespace());
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("VARCAST_")) {
            command.env_remove(name);
        }
        command
    }

    pub fn varcast(&self, arguments: &str) -> Output {
        Output::of(&mut self.command(arguments))
    }

    pub fn try_run(&self, flags: &str) -> Output {
        self.varcast(&format!("run system.toml observations.csv --out out {flags}"))
    }

    /// The analyses of `varcast run`.
    #[track_caller]
    pub fn run(&self, flags: &str) -> Csv {
        self.try_run(flags).ok();
        self.csv("out/analysis.csv")
    }

    pub fn serve(&self, flags: &str) -> Daemon<'_> {
        Daemon::start(
            self,
            self.command(&format!("serve system.toml --listen 127.0.0.1:0 --data-dir data {flags}")),
        )
    }
}

/// Killed when dropped.
pub struct Daemon<'a> {
    folder: &'a Folder,
    process: Child,
    log: tempfile::NamedTempFile,
    pub address: String,
}

impl<'a> Daemon<'a> {
    /// Starts the process, without waiting for it to listen.
    pub fn spawn(folder: &'a Folder, mut command: Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let process = command.stderr(log.reopen().unwrap()).spawn().unwrap();
        Self { folder, process, log, address: String::new() }
    }

    pub fn start(folder: &'a Folder, command: Command) -> Self {
        let mut daemon = Self::spawn(folder, command);
        daemon.address = eventually(|| {
            assert!(daemon.process.try_wait().unwrap().is_none(), "{}", daemon.log());
            let log = daemon.log();
            let line =
                log.split_inclusive('\n').find(|line| line.contains("listening") && line.ends_with('\n'))?;
            Some(line[line.find("127.0.0.1:")?..].split([' ', '"']).next()?.to_string())
        });
        daemon
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap()
    }

    pub fn varcast(&self, arguments: &str) -> Output {
        self.folder.varcast(&format!("{arguments} --server {}", self.address))
    }

    /// Pushes the text of an observation file.
    pub fn push(&self, observations: &str, flags: &str) -> Output {
        self.folder.write("pushed.csv", observations);
        self.varcast(&format!("push pushed.csv {flags}"))
    }

    pub async fn channel(&self) -> Channel {
        Channel::from_shared(format!("http://{}", self.address)).unwrap().connect().await.unwrap()
    }

    /// A client with tonic's stock limits.
    pub async fn client(&self) -> AssimilationServiceClient<Channel> {
        AssimilationServiceClient::new(self.channel().await)
    }

    /// The status code and the whole response of an HTTP request. Each header ends its own line.
    pub fn get(&self, path: &str, headers: &str) -> (u16, String) {
        let (mut stream, mut response) =
            (std::net::TcpStream::connect(&self.address).unwrap(), String::new());
        write!(stream, "GET {path} HTTP/1.0\r\n{headers}\r\n").unwrap();
        stream.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response)
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().unwrap()
    }
}

impl Drop for Daemon<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// The JSON that a command prints for a file under `config/`.
#[track_caller]
pub fn example(command: &str, file: &str, flags: &str) -> serde_json::Value {
    let path = format!("{}/config/{file}", env!("CARGO_MANIFEST_DIR"));
    Output::of(Folder::with("", "").command(&format!("{command} --json {flags}")).arg(path)).ok().json()
}
