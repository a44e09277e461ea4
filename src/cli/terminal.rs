//! Standard error: logs, notes and progress bars, kept from drawing over each other.

use std::fmt::Display;
use std::io::{IsTerminal, Write};
use std::sync::LazyLock;

use clap::Args;
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use tracing_subscriber::EnvFilter;

use crate::daemon::settings::LogFormat;
use crate::error::{Result, bail, error};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

#[derive(Args)]
#[command(next_help_heading = "Logging")]
pub struct Logging {
    /// The log level: error, warn, info or debug [default: info for serve, otherwise warnings and a method's choices]
    #[arg(long, global = true, value_name = "LEVEL", env = "VARCAST_LOG")]
    pub log: Option<String>,

    /// The form of log lines [default: text]
    #[arg(long, global = true, value_name = "FORMAT", env = "VARCAST_LOG_FORMAT")]
    pub log_format: Option<LogFormat>,
}

impl Logging {
    pub fn start(&self) -> Result<()> {
        let directives = self.log.as_deref().unwrap_or("warn,varcast::method=info");
        // The filter would take a misspelt level for the name of a module, and log nothing.
        if !directives.contains('=') && directives.parse::<tracing::level_filters::LevelFilter>().is_err() {
            bail!(
                Invalid,
                "the log level is {directives:?}, and must be off, error, warn, info, debug or trace"
            );
        }
        let filter = EnvFilter::try_new(format!("{directives},sled=off"))
            .map_err(|cause| error!(Invalid, "the log filter {directives:?}: {cause}"))?;
        let logger =
            tracing_subscriber::fmt().with_env_filter(filter).with_target(false).with_writer(|| AboveBars);
        let started = match self.log_format.unwrap_or_default() {
            LogFormat::Text => logger.with_ansi(std::io::stderr().is_terminal()).try_init(),
            LogFormat::Json => logger.json().flatten_event(true).with_span_list(false).try_init(),
        };
        started.map_err(|cause| error!(Io, "starting the log: {cause}"))
    }
}

struct AboveBars;

impl Write for AboveBars {
    /// A log that nobody reads any more must not stop the work.
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let _closed = BARS.suspend(|| std::io::stderr().write_all(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// A line for the person at the terminal.
pub fn note(line: impl Display) {
    let _never_fails = AboveBars.write(format!("{line}\n").as_bytes());
}

/// A line of data.
pub fn print(line: impl Display) -> Result<()> {
    Ok(BARS.suspend(|| writeln!(std::io::stdout(), "{line}"))?)
}

/// A bar that shows only on a terminal, and goes when dropped.
pub fn progress(total: u64, unit: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:40} {human_pos}/{human_len} {msg}, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    BARS.add(
        ProgressBar::new(total).with_style(style).with_message(unit).with_finish(ProgressFinish::AndClear),
    )
}

/// Prints rows under a header, in columns: text to the left, numbers to the right.
pub fn print_table(header: &[&str], rows: &[Vec<String>]) -> Result<()> {
    let header: Vec<String> = header.iter().map(|&name| name.into()).collect();
    let measure = |column: usize| {
        let width = rows.iter().chain([&header]).map(|row| row[column].chars().count()).max().unwrap_or(0);
        (width, rows.iter().all(|row| row[column] == "-" || row[column].parse::<f64>().is_ok()))
    };
    let columns: Vec<(usize, bool)> = (0..header.len()).map(measure).collect();
    for row in [&header].into_iter().chain(rows) {
        let pad = |(column, cell): (usize, &String)| {
            // A name must not be able to move the cursor or start a line.
            let (cell, (width, numeric)) = (cell.replace(char::is_control, "\u{fffd}"), columns[column]);
            if numeric { format!("{cell:>width$}") } else { format!("{cell:width$}") }
        };
        print(row.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value).map_err(|cause| error!(Io, "{cause}"))?)
}

/// A number to four digits, for a table.
pub fn figure(value: Option<f64>) -> String {
    match value {
        None => "-".into(),
        Some(value) if value.fract() == 0.0 && value.abs() < 1e9 => value.to_string(),
        Some(value) if (1e-3..1e7).contains(&value.abs()) => {
            format!("{value:.*}", (3.0 - value.abs().log10().floor()).max(0.0) as usize)
        }
        Some(value) => format!("{value:.2e}"),
    }
}
