//! `varcast serve`.

use std::path::PathBuf;

use clap::Args;

use super::Overrides;
use super::terminal::Logging;
use crate::daemon::Daemon;
use crate::daemon::settings::Settings;
use crate::error::Result;
use crate::remote::ranks;
use crate::system::System;

#[derive(Args)]
pub struct Serve {
    /// The system files
    #[arg(value_name = "SYSTEM.toml", required = true)]
    systems: Vec<PathBuf>,

    /// The address to serve on [default: 127.0.0.1:7457]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,

    /// Where the record and the cache are kept [default: varcast-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,

    /// The disk space that the cache may take [default: 2000]
    #[arg(long, value_name = "MB")]
    cache_mb: Option<String>,

    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<String>,

    /// Its private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<String>,

    /// Admit only clients whose certificates these PEM certificates vouch for
    #[arg(long, value_name = "FILE")]
    tls_client_ca: Option<String>,

    /// Admit only these tokens: on each line read, push or admin, and then a token
    #[arg(long, value_name = "FILE")]
    token_file: Option<String>,

    /// Listen beyond loopback although nothing checks who calls
    #[arg(long)]
    allow_unauthenticated: bool,

    /// A TOML file of server settings
    #[arg(long, value_name = "FILE", env = "VARCAST_CONFIG")]
    config: Option<PathBuf>,

    #[command(flatten)]
    overrides: Overrides,
}

impl Serve {
    pub async fn run(self, logging: Logging) -> Result<()> {
        let settings = Settings::load(
            self.config.as_deref(),
            &[
                ("listen", self.listen),
                ("data_dir", self.data_dir),
                ("log", logging.log),
                ("cache_mb", self.cache_mb),
                ("tls_cert", self.tls_cert),
                ("tls_key", self.tls_key),
                ("tls_client_ca", self.tls_client_ca),
                ("token_file", self.token_file),
                ("allow_unauthenticated", self.allow_unauthenticated.then(|| "true".into())),
            ],
        )?;
        Logging {
            log: Some(settings.log.clone()),
            log_format: logging.log_format.or(Some(settings.log_format)),
        }
        .start()?;
        let systems: Vec<System> =
            self.systems.iter().map(|path| System::load(path, &self.overrides.set)).collect::<Result<_>>()?;
        let (cyclers, texts): (Vec<_>, String) =
            systems.iter().map(|system| (&**system, system.settings.as_str())).unzip();
        let Some(_lead) = ranks::join(&cyclers, &texts)? else { return Ok(()) };
        let stop = termination()?;
        Daemon::start(systems, &settings).await?.serve(stop).await
    }
}

/// Completes on SIGTERM or Ctrl-C. From this call on, neither ends the process by itself.
#[cfg(unix)]
pub fn termination() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub fn termination() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
