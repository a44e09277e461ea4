//! The cache in sled. Everything in it can be rebuilt, so damage costs a warning and nothing more.
//!
//! Entries may fill half the budget. The other half is for the space that sled has not reused yet;
//! when that is full too, the entries move to a fresh database.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Lock, sync_folder};
use crate::error::{Context, Error, Result, bail, catching_panics, error};
use crate::formats::floats::{from_bytes, to_bytes};
use crate::linalg::Block;
use crate::method::cache::{Cache, InMemory, Key, Value};
use crate::remote::{Wire, v1};

/// sled puts larger values in files of their own, which it neither syncs nor reliably deletes.
const CHUNK: usize = 4096;

impl From<sled::Error> for Error {
    fn from(cause: sled::Error) -> Self {
        error!(Io, "{cause}")
    }
}

pub struct Entry {
    pub system: String,
    pub key: Key,
    pub bytes: u64,
}

struct Usage {
    bytes: u64,
    /// Higher for an entry that was in use more recently.
    turn: u64,
    /// A checkpoint names it, or a cycle in progress may.
    pinned: bool,
}

type Id = (String, Key);

/// In sled, an entry is a heading (`h`, key, system) that holds its size and turn, and its chunks
/// (`c`, key, system, a zero, their number).
fn heading((system, key): &Id) -> Vec<u8> {
    [b"h", &key.0[..], system.as_bytes()].concat()
}

fn chunks((system, key): &Id) -> Vec<u8> {
    [b"c", &key.0[..], system.as_bytes(), &[0]].concat()
}

/// An empty file by which the folder is known to be a cache, and so safe to empty.
const MARK: &str = "varcast-cache";

fn claim(folder: &Path) -> Result<()> {
    if folder.join(MARK).exists() {
        return Ok(());
    }
    std::fs::create_dir_all(folder)?;
    if std::fs::read_dir(folder)?.next().is_some() {
        bail!(
            Conflict,
            "this folder has files, and is not varcast's cache; move it, or choose another directory"
        );
    }
    File::create(folder.join(MARK))?.sync_all()?;
    sync_folder(folder);
    Ok(())
}

struct State {
    path: PathBuf,
    budget: u64,
    /// Absent only after a failure to open it.
    db: Option<sled::Db>,
    entries: BTreeMap<Id, Usage>,
}

#[derive(Clone)]
pub struct DiskCache(Arc<Mutex<State>>);

impl DiskCache {
    /// Opens `cache/` in the data directory, afresh if it is damaged.
    pub fn open(lock: &Lock, budget: u64) -> Result<Self> {
        let mut state =
            State { path: lock.directory.join("cache"), budget, db: None, entries: BTreeMap::new() };
        claim(&state.path).at(state.path.display())?;
        if let Err(cause) = catching_panics(|| state.open()) {
            tracing::warn!("the cache is damaged, and will be rebuilt: {cause}");
            state.clear()?;
        }
        Ok(Self(Arc::new(Mutex::new(state))))
    }

    /// The part that belongs to one system. Its entries stay until it says which it needs.
    pub fn shelf(&self, system: &str) -> Shelf {
        self.0
            .lock()
            .entries
            .iter_mut()
            .filter(|(id, _)| id.0 == system)
            .for_each(|(_, usage)| usage.pinned = true);
        Shelf { cache: self.clone(), system: system.into(), in_use: InMemory::default() }
    }

    /// The entries of one system, or of all.
    pub fn entries(&self, system: Option<&str>) -> Vec<Entry> {
        self.0
            .lock()
            .entries
            .iter()
            .filter(|(id, _)| system.is_none_or(|system| id.0 == system))
            .map(|((system, key), usage)| Entry { system: system.clone(), key: *key, bytes: usage.bytes })
            .collect()
    }

    /// Removes the entries of one system, or of all.
    pub fn clear(&self, system: Option<&str>) -> Result<()> {
        self.with(|state| match system {
            None => state.clear(),
            Some(system) => state.remove_where(|id, _| id.0 == system).and_then(|()| state.compact()),
        })
    }

    fn with<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        catching_panics(|| work(&mut self.0.lock()))
    }
}

impl State {
    fn db(&self) -> Result<&sled::Db> {
        self.db.as_ref().ok_or_else(|| error!(Io, "it could not be opened"))
    }

    /// Where the entries wait while the database is replaced. A restart finishes that move.
    fn moving(&self) -> PathBuf {
        self.path.with_extension("moving")
    }

    fn open(&mut self) -> Result<()> {
        let moving = File::open(self.moving()).ok();
        if moving.is_some() {
            self.remove_database()?;
        }
        // A kill during an earlier open leaves these, and sled then takes itself for corrupt.
        for entry in std::fs::read_dir(&self.path).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().ends_with(".generating") {
                std::fs::remove_file(entry.path())?;
            }
        }
        let db = sled::Config::new().path(&self.path).cache_capacity(16 << 20).flush_every_ms(None).open()?;
        if let Some(mut file) = moving.map(BufReader::new) {
            while let Some((key, value)) = read_field(&mut file).zip(read_field(&mut file)) {
                db.insert(key, value)?;
            }
            db.flush()?;
            std::fs::remove_file(self.moving())?;
        }
        for heading in db.scan_prefix("h") {
            let (name, numbers) = heading?;
            let (Some((key, system)), [bytes, turn]) = (name[1..].split_first_chunk(), numbers.as_chunks().0)
            else {
                bail!(Io, "a heading is garbled")
            };
            let usage =
                Usage { bytes: u64::from_le_bytes(*bytes), turn: u64::from_le_bytes(*turn), pinned: false };
            self.entries.entry((String::from_utf8_lossy(system).into(), Key(*key))).or_insert(usage);
        }
        self.db = Some(db);
        Ok(())
    }

    fn remove_database(&mut self) -> Result<()> {
        self.db = None;
        claim(&self.path)?;
        for entry in std::fs::read_dir(&self.path)? {
            let path = entry?.path();
            if !path.ends_with(MARK) {
                remove(&path)?;
            }
        }
        Ok(())
    }

    fn clear(&mut self) -> Result<()> {
        self.entries.clear();
        self.remove_database()?;
        remove(&self.moving())?;
        self.open()
    }

    fn compact(&mut self) -> Result<()> {
        let unfinished = self.path.with_extension("writing");
        let mut file = BufWriter::new(File::create(&unfinished)?);
        for pair in self.db()?.iter() {
            for field in <[_; 2]>::from(pair?) {
                file.write_all(&(field.len() as u16).to_le_bytes())?;
                file.write_all(&field)?;
            }
        }
        file.flush()?;
        std::fs::rename(unfinished, self.moving())?;
        self.open()
    }

    fn mark_used(&mut self, id: Id, bytes: u64) -> Result<()> {
        let turn = self.entries.values().map(|usage| usage.turn.saturating_add(1)).max().unwrap_or(0);
        self.db()?.insert(heading(&id), [bytes, turn].map(u64::to_le_bytes).concat())?;
        self.entries.insert(id, Usage { bytes, turn, pinned: true });
        Ok(())
    }

    fn remove_where(&mut self, unwanted: impl Fn(&Id, &Usage) -> bool) -> Result<()> {
        let ids: Vec<Id> =
            self.entries.iter().filter(|(id, usage)| unwanted(id, usage)).map(|(id, _)| id.clone()).collect();
        for id in ids {
            let db = self.db()?;
            db.scan_prefix(chunks(&id)).keys().try_for_each(|chunk| db.remove(chunk?).map(drop))?;
            db.remove(heading(&id))?;
            self.entries.remove(&id);
        }
        Ok(())
    }

    /// Evicts what has gone unused longest, until `bytes` more will fit.
    fn make_room(&mut self, bytes: u64) -> Result<()> {
        let total = |state: &Self, only_pinned: bool| {
            state
                .entries
                .values()
                .filter(|usage| usage.pinned || !only_pinned)
                .fold(bytes, |sum, usage| sum.saturating_add(usage.bytes))
        };
        if bytes > 0 && total(self, true) > self.budget / 2 {
            bail!(
                Io,
                "an entry of {:.1} MB does not fit beside those in use; raise --cache-mb",
                bytes as f64 / 1e6
            );
        }
        while let Some(oldest) = self
            .entries
            .values()
            .filter(|usage| !usage.pinned)
            .map(|usage| usage.turn)
            .min()
            .filter(|_| total(self, false) > self.budget / 2)
        {
            self.remove_where(|_, usage| !usage.pinned && usage.turn == oldest)?;
        }
        // Writing takes several times an entry's size, as sled's pages split.
        if self.db()?.size_on_disk()? + 3 * bytes > self.budget.max(2 * total(self, false) + self.budget / 2)
        {
            self.compact()?;
        }
        Ok(())
    }
}

fn read_field(file: &mut impl Read) -> Option<Vec<u8>> {
    let mut len = [0; 2];
    file.read_exact(&mut len).ok()?;
    let mut field = vec![0; u16::from_le_bytes(len).into()];
    file.read_exact(&mut field).ok().map(|()| field)
}

/// Removes a folder or a file, if it is there.
fn remove(path: &Path) -> Result<()> {
    match std::fs::symlink_metadata(path) {
        Ok(found) if found.is_dir() => Ok(std::fs::remove_dir_all(path)?),
        Ok(_) => Ok(std::fs::remove_file(path)?),
        Err(_) => Ok(()),
    }
}

pub struct Shelf {
    cache: DiskCache,
    system: String,
    /// Spares each cycle reading and checking what the one before it had.
    in_use: InMemory,
}

impl Cache for Shelf {
    fn get(&self, key: Key) -> Result<Option<Value>> {
        let id = (self.system.clone(), key);
        self.cache.with(|state| {
            if !state.entries.contains_key(&id) {
                return Ok(None);
            }
            if let Some(value) = self.in_use.get(key)? {
                return Ok(Some(value));
            }
            let mut bytes = Vec::new();
            for chunk in state.db()?.scan_prefix(chunks(&id)).values() {
                bytes.extend_from_slice(&chunk?);
            }
            let Some(value) =
                decode(&bytes).filter(|value| Key::new(key.scope(), value) == key).map(Value::from)
            else {
                bail!(Io, "its checksum is wrong")
            };
            state.mark_used(id, bytes.len() as u64)?;
            self.in_use.put(key, value.clone()).map(|()| Some(value))
        })
    }

    fn put(&self, key: Key, value: Value) -> Result<()> {
        let (id, bytes) = ((self.system.clone(), key), encode(&value));
        self.cache.with(|state| {
            state.make_room(bytes.len() as u64)?;
            // The heading goes first, so that no chunk is ever without one.
            state.mark_used(id.clone(), bytes.len() as u64)?;
            for (number, chunk) in (0u32..).zip(bytes.chunks(CHUNK)) {
                state.db()?.insert([chunks(&id), number.to_be_bytes().to_vec()].concat(), chunk)?;
            }
            state.db()?.flush()?;
            self.in_use.put(key, value)
        })
    }

    /// An entry that another of its scope has replaced goes at once. The rest wait for eviction,
    /// since a run with their settings may come again.
    fn retain(&self, keys: &[Key]) -> Result<()> {
        self.in_use.retain(keys)?;
        self.cache.with(|state| {
            let released: Vec<_> = state
                .entries
                .iter()
                .filter(|(id, usage)| id.0 == self.system && usage.pinned && !keys.contains(&id.1))
                .map(|(id, _)| id.clone())
                .collect();
            if released.is_empty() {
                return Ok(());
            }
            state
                .entries
                .iter_mut()
                .filter(|(id, _)| released.contains(id))
                .for_each(|(_, usage)| usage.pinned = false);
            state.remove_where(|id, usage| {
                id.0 == self.system && !usage.pinned && keys.iter().any(|key| key.scope() == id.1.scope())
            })?;
            state.make_room(0)?;
            Ok(state.db()?.flush().map(drop)?)
        })
    }
}

impl Wire for Entry {
    type Message = v1::CacheEntry;

    fn wire(self) -> v1::CacheEntry {
        let key = blake3::Hash::from_bytes(self.key.0).to_string();
        v1::CacheEntry {
            system: format!("systems/{}", self.system),
            contents: self.key.contents().into(),
            key,
            size_bytes: self.bytes as i64,
        }
    }
}

/// Each block as its two dimensions and its values, all little-endian floats.
fn encode(blocks: &[Block]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(blocks.iter().map(|block| 8 * (block.len() + 2)).sum());
    for block in blocks {
        bytes.extend(to_bytes(&[block.rows() as f64, block.columns() as f64]));
        bytes.extend(to_bytes(block));
    }
    bytes
}

fn decode(bytes: &[u8]) -> Option<Vec<Block>> {
    let (mut words, mut blocks) = (bytes.as_chunks::<8>().0, Vec::new());
    while let [rows, columns, rest @ ..] = words {
        let [rows, columns] = [rows, columns].map(|word| f64::from_le_bytes(*word) as usize);
        let values;
        (values, words) = rest.split_at_checked(rows.checked_mul(columns)?)?;
        blocks.push(Block::new(rows, columns, from_bytes(values.as_flattened()).collect()));
    }
    Some(blocks)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::method::cache::{Contents, Scope};

    const MB: usize = 1 << 20;

    fn entry(scope: u8, version: u8, bytes: usize) -> (Key, Value) {
        let value = [Block::column_of(vec![version.into(); bytes / 8])];
        (Key::new(Scope::new(Contents::Eigenpairs, &[&[scope]]), &value), value.into())
    }

    #[test]
    fn the_oldest_unused_entry_is_evicted_and_never_one_in_use() {
        let folder = tempfile::tempdir().unwrap();
        let cache = DiskCache::open(&Lock::take(folder.path()).unwrap(), 7 * MB as u64).unwrap();
        let (shelf, entries) = (cache.shelf("a"), [0, 1, 2, 3].map(|scope| entry(scope, 0, MB)));
        for (key, value) in &entries {
            shelf.put(*key, value.clone()).unwrap();
            shelf.retain(&[entries[0].0, *key]).unwrap();
        }
        let (key, large) = entry(5, 0, 2 * MB);
        assert!(shelf.put(key, large).unwrap_err().to_string().contains("--cache-mb"));
        assert_eq!(
            entries.each_ref().map(|entry| shelf.get(entry.0).unwrap().as_ref() == Some(&entry.1)),
            [true, false, true, true]
        );
        assert!(cache.shelf("b").get(entries[0].0).unwrap().is_none());
    }

    #[test]
    fn a_garbled_value_fails_its_checksum() {
        let folder = tempfile::tempdir().unwrap();
        let (cache, (key, value)) =
            (DiskCache::open(&Lock::take(folder.path()).unwrap(), 7 * MB as u64).unwrap(), entry(0, 1, MB));
        cache.shelf("a").put(key, value).unwrap();
        cache
            .0
            .lock()
            .db()
            .unwrap()
            .insert([chunks(&("a".into(), key)), vec![0, 0, 0, 9]].concat(), vec![0; CHUNK])
            .unwrap();
        assert!(cache.shelf("a").get(key).unwrap_err().to_string().contains("checksum"));
    }

    #[test]
    fn replacing_an_entry_again_and_again_stays_within_twice_the_budget() {
        let folder = tempfile::tempdir().unwrap();
        let (lock, budget) = (Lock::take(folder.path()).unwrap(), 6 * MB as u64);
        let cache = DiskCache::open(&lock, budget).unwrap();
        for (key, value) in (0..60).map(|version| entry(1, version, 3 * MB / 2 - 64)) {
            cache.shelf("a").put(key, value).unwrap();
            assert!(cache.0.lock().db().unwrap().size_on_disk().unwrap() < 2 * budget);
            cache.shelf("a").retain(&[key]).unwrap();
        }
        drop(cache);
        let (key, value) = entry(1, 59, 3 * MB / 2 - 64);
        assert!(DiskCache::open(&lock, budget).unwrap().shelf("a").get(key).unwrap() == Some(value));
    }
}
