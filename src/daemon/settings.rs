//! The daemon's own settings: from a file, then the environment, then flags.

use std::path::{Path, PathBuf};

use config::builder::DefaultState;
use config::{Config, ConfigBuilder, Environment, File, FileFormat};
use serde::Deserialize;

use crate::error::{Context, Error, Result, bail, error};
use crate::formats::{settings::nearest, text};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7457";

pub const DEFAULT_CACHE_MB: &str = "2000";

/// The budget in bytes. sled needs a few megabytes to hold anything.
pub fn cache_budget(megabytes: u64) -> Result<u64> {
    if !(4..=1 << 40).contains(&megabytes) {
        bail!(Invalid, "the cache's budget is {megabytes} MB, and must be from 4 MB to an exabyte");
    }
    Ok(megabytes * 1_000_000)
}

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Settings {
    pub listen: String,
    pub data_dir: PathBuf,
    /// A level, or a filter such as `warn,varcast=info`.
    pub log: String,
    pub log_format: LogFormat,
    pub cache_mb: u64,
    /// These four are empty where there is none.
    pub tls_cert: PathBuf,
    pub tls_key: PathBuf,
    pub tls_client_ca: PathBuf,
    pub token_file: PathBuf,
    pub allow_unauthenticated: bool,
}

const DEFAULTS: [(&str, &str); 10] = [
    ("listen", DEFAULT_ADDRESS),
    ("data_dir", "varcast-data"),
    ("log", "info"),
    ("log_format", "text"),
    ("cache_mb", DEFAULT_CACHE_MB),
    ("tls_cert", ""),
    ("tls_key", ""),
    ("tls_client_ca", ""),
    ("token_file", ""),
    ("allow_unauthenticated", "false"),
];

/// Settings whose values, in a file, are relative to that file.
const PATHS: [&str; 5] = ["data_dir", "tls_cert", "tls_key", "tls_client_ca", "token_file"];

fn invalid(cause: config::ConfigError) -> Error {
    error!(Invalid, "server settings: {cause}")
}

fn defaults() -> Result<ConfigBuilder<DefaultState>> {
    DEFAULTS
        .into_iter()
        .try_fold(Config::builder(), |builder, (key, value)| builder.set_default(key, value))
        .map_err(invalid)
}

impl Settings {
    /// The defaults, whatever the environment says, at this address and directory.
    pub fn on(listen: String, data_dir: &Path) -> Result<Self> {
        Ok(Self {
            listen,
            data_dir: data_dir.into(),
            ..defaults()?.build().and_then(Config::try_deserialize).map_err(invalid)?
        })
    }

    /// `flags` are the keys that the command line gave.
    pub fn load(file: Option<&Path>, flags: &[(&str, Option<String>)]) -> Result<Self> {
        let mut builder = defaults()?;
        if let Some(path) = file {
            let source =
                Config::builder().add_source(File::from_str(&text::read(path)?, FileFormat::Toml)).build();
            let entries: config::Map<String, config::Value> =
                source.and_then(Config::try_deserialize).map_err(invalid).at(path.display())?;
            for (key, mut value) in entries {
                if !DEFAULTS.iter().any(|default| default.0 == key) {
                    let nearest = nearest(&key, DEFAULTS.map(|default| default.0)).unwrap_or_default();
                    bail!(
                        Invalid,
                        "{}: unknown key `{key}`; the nearest valid one is `{nearest}`",
                        path.display()
                    );
                }
                if PATHS.contains(&key.as_str()) && !value.to_string().is_empty() {
                    value = path.with_file_name("").join(value.to_string()).to_string_lossy().as_ref().into();
                }
                builder = builder.set_default(key, value).map_err(invalid)?;
            }
        }
        // Only ours are passed on: the library would panic on any variable that is not Unicode.
        let names = DEFAULTS.map(|(key, _)| format!("VARCAST_{}", key.to_uppercase()));
        let variables =
            names.into_iter().filter_map(|name| Some((name.clone(), std::env::var(name).ok()?))).collect();
        builder = builder
            .add_source(Environment::with_prefix("VARCAST").ignore_empty(true).source(Some(variables)));
        for (key, value) in flags {
            builder = builder.set_override_option(*key, value.clone()).map_err(invalid)?;
        }
        builder.build().and_then(Config::try_deserialize).map_err(invalid)
    }
}
