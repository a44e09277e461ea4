//! The data directory: the record in SQLite, and the cache in sled.

pub mod backup;
pub mod cache;
mod checkpoints;
mod cycles;
mod observations;
mod position;
mod retention;
mod schema;
mod systems;

pub use cycles::{StoredAnalysis, StoredCycle};
pub use observations::Fate;
pub use position::Position;
pub use systems::{Ledger, Registration};

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{FairMutex, Mutex};
use rusqlite::{Connection, Transaction};

use crate::error::{Context, Error, Result, bail, error};

const RECORD: &str = "record.sqlite";
const SPARE_READERS: usize = 8;

impl From<rusqlite::Error> for Error {
    fn from(cause: rusqlite::Error) -> Self {
        error!(Io, "the record: {cause}")
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    error!(Io, "the record is damaged: {cause}")
}

/// Makes a folder's entries durable, on the systems that can.
fn sync_folder(folder: &Path) {
    let _not_every_system_can = File::open(folder).and_then(|folder| folder.sync_all());
}

fn blob<'a>(row: &'a rusqlite::Row, column: usize) -> Result<&'a [u8]> {
    row.get_ref(column)?.as_blob().map_err(damaged)
}

/// The sole right to write in a data directory. The system releases it when the process ends.
pub struct Lock {
    _file: File,
    directory: PathBuf,
}

impl Lock {
    const FILE: &str = "lock";

    pub fn has_been_taken(directory: &Path) -> bool {
        directory.join(Self::FILE).is_file()
    }

    pub fn take(directory: &Path) -> Result<Self> {
        std::fs::create_dir_all(directory).at(directory.display())?;
        let path = directory.join(Self::FILE);
        let file = File::options().create(true).append(true).open(&path).at(path.display())?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file, directory: directory.into() }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    Conflict,
                    "the data directory {} is in use by another varcast; stop it, or choose another --data-dir",
                    directory.display()
                )
            }
            Err(TryLockError::Error(cause)) => Err(cause).at(path.display()),
        }
    }
}

pub struct Record {
    path: PathBuf,
    /// Fair, so that a push gets its turn between the chunks of a large cycle.
    writer: FairMutex<Connection>,
    readers: Mutex<Vec<Connection>>,
    lock: Lock,
}

impl Record {
    /// Opens or creates the record, and gives each system its ledger. A refusal changes nothing.
    pub fn open(lock: Lock, systems: &[Registration]) -> Result<(Arc<Self>, Vec<Ledger>)> {
        let path = lock.directory.join(RECORD);
        let writer = schema::connect(&path).at(path.display())?;
        let record = Arc::new(Self { path, writer: FairMutex::new(writer), readers: Mutex::default(), lock });
        let ledgers = record.write(|transaction| {
            schema::migrate(transaction)?;
            systems.iter().map(|system| Ledger::register(&record, transaction, system)).collect::<Result<_>>()
        });
        let ledgers = ledgers.at(record.lock.directory.display())?;
        // A new directory's own entry must be durable before anything in it is acknowledged.
        if let Some(parent) = record.lock.directory.canonicalize()?.parent() {
            sync_folder(parent);
        }
        Ok((record, ledgers))
    }

    pub fn lock(&self) -> &Lock {
        &self.lock
    }

    /// Runs `work` in one transaction, which is on disk when this returns.
    fn write<T>(&self, work: impl FnOnce(&Transaction) -> Result<T>) -> Result<T> {
        let mut connection = self.writer.lock();
        let transaction = connection.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
        let result = work(&transaction)?;
        transaction.commit()?;
        Ok(result)
    }

    /// Runs `work` on a connection that no writer holds up.
    fn read<T>(&self, work: impl FnOnce(&Connection) -> Result<T>) -> Result<T> {
        let spare = self.readers.lock().pop();
        let connection = spare.map_or_else(|| schema::connect_reader(&self.path), Ok)?;
        let result = work(&connection);
        let mut readers = self.readers.lock();
        if readers.len() < SPARE_READERS {
            readers.push(connection);
        }
        result
    }
}
