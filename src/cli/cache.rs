//! `varcast cache`.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::client::Target;
use super::terminal;
use crate::error::{Result, bail};
use crate::remote::{Wire, v1};
use crate::store::Lock;
use crate::store::cache::DiskCache;

#[derive(Subcommand)]
pub enum Cache {
    /// List the entries
    List(Location),
    /// Remove the entries; cycles rebuild what they need
    Clear(Location),
}

#[derive(Args)]
#[command(mut_arg("system", |argument| argument.help("Only this system's entries")))]
pub struct Location {
    #[command(flatten)]
    target: Target,

    /// Work on this directory, which no daemon may be using, and not through a daemon
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Cache {
    pub async fn run(self) -> Result<()> {
        let (clear, Location { target, data_dir }) = match self {
            Self::List(location) => (false, location),
            Self::Clear(location) => (true, location),
        };
        let system = target.system.clone();
        let entries = match data_dir {
            Some(directory) if !Lock::has_been_taken(&directory) => {
                bail!(NotFound, "{} is not a directory that varcast has used", directory.display())
            }
            Some(directory) => {
                let (lock, only) =
                    (Lock::take(&directory)?, Some(system.as_str()).filter(|name| !name.is_empty()));
                let cache = DiskCache::open(&lock, u64::MAX / 4)?;
                let entries = cache.entries(only).into_iter().map(Wire::wire).collect();
                if clear { cache.clear(only).map(|()| entries)? } else { entries }
            }
            None if clear => {
                target
                    .connect()
                    .await?
                    .clear_cache(v1::ClearCacheRequest { system })
                    .await?
                    .into_inner()
                    .cache_entries
            }
            None => {
                target
                    .connect()
                    .await?
                    .list_cache_entries(v1::ListCacheEntriesRequest { system })
                    .await?
                    .into_inner()
                    .cache_entries
            }
        };
        if clear {
            let megabytes = entries.iter().map(|entry| entry.size_bytes).sum::<i64>() as f64 / 1e6;
            terminal::note(format_args!("removed {} entries, {megabytes:.1} MB", entries.len()));
            return Ok(());
        }
        let row = |entry: v1::CacheEntry| {
            vec![
                entry.system.trim_start_matches("systems/").into(),
                entry.contents,
                entry.size_bytes.to_string(),
                entry.key,
            ]
        };
        terminal::print_table(
            &["system", "contents", "bytes", "key"],
            &entries.into_iter().map(row).collect::<Vec<_>>(),
        )
    }
}
