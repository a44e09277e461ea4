//! Arguments in, tables and files out. Data goes to standard output, all else to standard error.

mod cache;
mod check;
mod client;
mod compare;
mod demo;
mod files;
mod fit;
mod intake;
mod operate;
mod outcomes;
mod push;
mod query;
mod run;
mod serve;
mod status;
mod terminal;
mod twin;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::error::{Kind, Result};
use crate::system::System;

/// Always-on data assimilation: push observations, get analyses and forecasts.
#[derive(Parser)]
#[command(name = "varcast", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    logging: terminal::Logging,
}

#[derive(Subcommand)]
#[allow(clippy::large_enum_variant, reason = "there is one, once")]
enum Command {
    /// Stream simulated Lorenz-96 observations through a daemon, and show the errors
    Demo(demo::Demo),
    /// Run the daemon
    Serve(serve::Serve),
    /// Show the daemon's systems; exits 0 when it is serving
    Status(status::Status),
    /// Send observation files to the daemon
    Push(push::Push),
    /// Close the windows that end by a time, and wait for their analyses
    Advance(push::Advance),
    /// Print the latest analysis, or stored ones, as CSV
    Analysis(query::Analysis),
    /// Print a forecast from the latest analysis as CSV
    Forecast(query::Forecast),
    /// Print each cycle as it finishes, and each revision and failure
    Watch(status::Watch),
    /// Print what became of each observation, and its departures, as CSV
    Outcomes(outcomes::Outcomes),
    /// Sum up departures and forecast errors
    Statistics(outcomes::Statistics),
    /// Print each version of a system's settings
    Tunings(status::Tunings),
    /// Run the cycles that a failure or a rewind held up
    Retry(operate::Retry),
    /// Withdraw the analyses from a cycle on, and open their windows
    Rewind(operate::Rewind),
    /// Make the next cycle start from a new state
    Restart(operate::Restart),
    /// Copy the record of a data directory, which may be in use
    Backup(operate::Backup),
    /// Make a data directory from a backup
    Restore(operate::Restore),
    /// Assimilate observation files without a daemon
    Run(run::Run),
    /// Load a system file, and test its adjoints and linearisations
    Check(check::Check),
    /// Learn a system from a history of measurements
    Fit(fit::Fit),
    /// Cycle a system on a simulated truth, and report its errors and spread
    Twin(twin::Twin),
    /// Solve one window with several settings, and tabulate and plot the costs
    Compare(compare::Compare),
    /// List or clear the cached eigenpairs and projections
    #[command(subcommand)]
    Cache(cache::Cache),
}

#[derive(Args)]
struct Overrides {
    /// Replace a key of the system file, such as method.inflation=1.05; no value removes the key
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

#[derive(Args)]
struct SystemFile {
    /// The system file
    #[arg(value_name = "SYSTEM.toml")]
    path: PathBuf,

    #[command(flatten)]
    overrides: Overrides,
}

impl SystemFile {
    fn load(&self) -> Result<System> {
        System::load(&self.path, &self.overrides.set)
    }
}

/// Runs the `varcast` command with this process's arguments.
pub fn main() -> ExitCode {
    match dispatch(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of the output has seen enough, as `head` does.
        Err(error) if error.kind == Kind::Cancelled => ExitCode::SUCCESS,
        Err(error) => {
            terminal::note(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
    }
}

fn dispatch(Arguments { command, logging }: Arguments) -> Result<()> {
    // The daemon's log settings may also come from its file.
    if !matches!(command, Command::Serve(_)) {
        logging.start()?;
    }
    match command {
        Command::Demo(demo) => block_on(demo.run()),
        Command::Serve(serve) => block_on(serve.run(logging)),
        Command::Status(status) => block_on(status.run()),
        Command::Push(push) => block_on(push.run()),
        Command::Advance(advance) => block_on(advance.run()),
        Command::Analysis(analysis) => block_on(analysis.run()),
        Command::Forecast(forecast) => block_on(forecast.run()),
        Command::Watch(watch) => block_on(watch.run()),
        Command::Outcomes(outcomes) => block_on(outcomes.run()),
        Command::Statistics(statistics) => block_on(statistics.run()),
        Command::Tunings(tunings) => block_on(tunings.run()),
        Command::Retry(retry) => block_on(retry.run()),
        Command::Rewind(rewind) => block_on(rewind.run()),
        Command::Restart(restart) => block_on(restart.run()),
        Command::Backup(backup) => backup.run(),
        Command::Restore(restore) => restore.run(),
        Command::Run(run) => on_compute_pool(|| run.run()),
        Command::Cache(cache) => block_on(cache.run()),
        Command::Check(check) => check.run(),
        Command::Fit(fit) => on_compute_pool(|| fit.run()),
        Command::Twin(twin) => on_compute_pool(|| twin.run()),
        Command::Compare(compare) => on_compute_pool(|| compare.run()),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(work);
    // Dropping the runtime would wait for a forecast that nobody will read.
    runtime.shutdown_background();
    outcome
}

/// Parallel loops start much faster from inside the pool than from outside it.
fn on_compute_pool(work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
    rayon::scope(|_| work())
}
