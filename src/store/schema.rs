//! Opens the database, and brings its schema up to date.

use std::path::Path;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, Transaction};

use crate::error::{Result, bail};

/// Append only. The database's `user_version` is the number that it has had.
const MIGRATIONS: &[&str] = &[include_str!("../../migrations/0001_record.sql")];

/// Marks the file as varcast's.
const APPLICATION_ID: u32 = u32::from_be_bytes(*b"vcst");

fn pragma(connection: &Connection, name: &str) -> Result<u32> {
    Ok(connection.pragma_query_value(None, name, |row| row.get(0))?)
}

pub fn connect(path: &Path) -> Result<Connection> {
    let has_log = path.with_extension("sqlite-wal").exists();
    let connection = Connection::open(path)?;
    // Closing after a refusal would otherwise fold the log into the file.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log)?;
    let version = pragma(&connection, "user_version")? as usize;
    if version > MIGRATIONS.len() {
        bail!(
            Conflict,
            "a newer varcast wrote this store (format {version}, and this version knows up to {}); upgrade varcast",
            MIGRATIONS.len()
        );
    }
    if pragma(&connection, "schema_version")? > 0 && pragma(&connection, "application_id")? != APPLICATION_ID
    {
        bail!(Conflict, "this database is not a varcast record; choose another --data-dir");
    }
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;
         PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 67108864; PRAGMA cache_size = -32768;",
    )?;
    keeping_statements(connection)
}

pub fn connect_reader(path: &Path) -> Result<Connection> {
    let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    keeping_statements(Connection::open_with_flags(path, flags)?)
}

fn keeping_statements(connection: Connection) -> Result<Connection> {
    // Otherwise SQLite compiles a statement again for each new set of arguments.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    connection.set_prepared_statement_cache_capacity(48);
    Ok(connection)
}

/// Whether this is a record that this version can open.
pub fn is_record(connection: &Connection) -> Result<bool> {
    Ok(pragma(connection, "application_id")? == APPLICATION_ID
        && pragma(connection, "user_version")? as usize <= MIGRATIONS.len())
}

pub fn migrate(transaction: &Transaction) -> Result<()> {
    let version = pragma(transaction, "user_version")? as usize;
    for (done, migration) in (1u32..).zip(MIGRATIONS).skip(version) {
        transaction.execute_batch(migration)?;
        transaction.pragma_update(None, "user_version", done)?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
    }
    Ok(())
}
