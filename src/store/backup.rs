//! Copies of the record. The cache is left out, since it can be rebuilt.

use std::fs::File;
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

use super::{Lock, RECORD, schema, sync_folder};
use crate::error::{Context, Result, bail};

/// One moment of a record that a daemon may be writing, as a new file.
pub fn back_up(directory: &Path, to: &Path) -> Result<()> {
    copy(&open(&directory.join(RECORD))?, to)
}

/// Makes a data directory from a backup.
pub fn restore(from: &Path, directory: &Path) -> Result<()> {
    let (source, _lock) = (open(from)?, Lock::take(directory)?);
    let record = directory.join(RECORD);
    // A log without its database would be played into the restored one.
    if record.exists() || record.with_extension("sqlite-wal").exists() {
        bail!(Conflict, "{} already has a record; restore into a new directory", directory.display());
    }
    copy(&source, &record)
}

fn open(path: &Path) -> Result<Connection> {
    File::open(path).at(path.display())?;
    let source = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).at(path.display())?;
    if !schema::is_record(&source).at(path.display())? {
        bail!(Invalid, "{} is not a record that this version of varcast can read", path.display());
    }
    Ok(source)
}

fn copy(source: &Connection, to: &Path) -> Result<()> {
    if to.exists() {
        bail!(Conflict, "{} exists; choose another name", to.display());
    }
    // The copy gets its name only when it is whole.
    let folder = std::path::absolute(to)?.with_file_name("");
    let partial = tempfile::NamedTempFile::new_in(&folder).at(folder.display())?;
    source
        .execute("VACUUM INTO ?", [partial.path().to_string_lossy()])
        .at(format_args!("copying to {}", to.display()))?;
    partial.as_file().sync_all().at(to.display())?;
    partial.persist_noclobber(to).map_err(|cause| cause.error).at(to.display())?;
    sync_folder(&folder);
    Ok(())
}
