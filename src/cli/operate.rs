//! `varcast retry`, `rewind`, `restart`, `backup` and `restore`.

use std::path::PathBuf;

use clap::Args;

use super::client::Target;
use super::terminal;
use crate::daemon::settings::Settings;
use crate::error::{Context, Result, bail};
use crate::formats::matrix;
use crate::remote::v1;
use crate::store::backup;

fn report(system: tonic::Response<v1::System>) -> Result<()> {
    terminal::note(format_args!("cycle {} is next", system.get_ref().finished_cycle_count));
    Ok(())
}

#[derive(Args)]
pub struct Retry {
    #[command(flatten)]
    target: Target,
}

impl Retry {
    pub async fn run(self) -> Result<()> {
        report(
            self.target
                .connect()
                .await?
                .retry_system(v1::RetrySystemRequest { name: self.target.system })
                .await?,
        )
    }
}

#[derive(Args)]
pub struct Rewind {
    #[command(flatten)]
    target: Target,

    /// The cycle that is to run next
    #[arg(long, value_name = "N")]
    cycle: i64,
}

impl Rewind {
    pub async fn run(self) -> Result<()> {
        let mut client = self.target.connect().await?;
        report(
            client
                .rewind_system(v1::RewindSystemRequest { name: self.target.system, cycle: Some(self.cycle) })
                .await?,
        )
    }
}

#[derive(Args)]
pub struct Restart {
    #[command(flatten)]
    target: Target,

    /// A vector file: the state at the time of the latest analysis
    #[arg(long, value_name = "FILE", required_unless_present = "background")]
    state: Option<PathBuf>,

    /// Or the system's background state
    #[arg(long, conflicts_with = "state")]
    background: bool,
}

impl Restart {
    pub async fn run(self) -> Result<()> {
        let read = |path: &PathBuf| {
            let state = matrix::parse(&std::fs::read(path)?)?;
            if state.rows.saturating_mul(state.columns) > crate::remote::MAX_REQUEST / 8
                || state.rows * state.columns == 0
            {
                bail!(
                    Invalid,
                    "a state of {} x {} cannot be sent; make it the system's `background.state`",
                    state.rows,
                    state.columns
                );
            }
            Ok(state.into_row_major())
        };
        let state =
            self.state.as_ref().map(|path| read(path).at(path.display())).transpose()?.unwrap_or_default();
        let mut client = self.target.connect().await?;
        let system =
            client.restart_system(v1::RestartSystemRequest { name: self.target.system, state }).await?;
        let from = if self.background { "the background" } else { "this state" };
        terminal::note(format_args!(
            "cycle {} and forecasts now start from {from}",
            system.get_ref().finished_cycle_count
        ));
        Ok(())
    }
}

#[derive(Args)]
struct Directory {
    /// The daemon's data directory [default: as for `serve`]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,

    /// A TOML file of server settings
    #[arg(long, value_name = "FILE", env = "VARCAST_CONFIG")]
    config: Option<PathBuf>,
}

impl Directory {
    fn path(self) -> Result<PathBuf> {
        Settings::load(self.config.as_deref(), &[("data_dir", self.data_dir)])
            .map(|settings| settings.data_dir)
    }
}

#[derive(Args)]
pub struct Backup {
    /// The new file
    file: PathBuf,

    #[command(flatten)]
    directory: Directory,
}

impl Backup {
    pub fn run(self) -> Result<()> {
        backup::back_up(&self.directory.path()?, &self.file)
    }
}

#[derive(Args)]
pub struct Restore {
    /// A file that `varcast backup` wrote
    file: PathBuf,

    #[command(flatten)]
    directory: Directory,
}

impl Restore {
    pub fn run(self) -> Result<()> {
        backup::restore(&self.file, &self.directory.path()?)
    }
}
