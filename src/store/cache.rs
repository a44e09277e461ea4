//! The cache in sled. Everything in it can be rebuilt, so damage costs a warning and nothing more.

use std::path::Path;

use super::Lock;
use crate::error::{Error, Result, catching_panics, error};
use crate::method::cache::{Cache, Key};

/// sled puts larger values in files of their own, which it neither syncs nor reliably deletes.
const CHUNK: usize = 4096;

impl From<sled::Error> for Error {
    fn from(cause: sled::Error) -> Self {
        error!(Io, "{cause}")
    }
}

pub struct DiskCache(sled::Db);

impl DiskCache {
    /// Opens `cache/` in the data directory, afresh if it is damaged.
    pub fn open(lock: &Lock) -> Result<Self> {
        let path = lock.directory.join("cache");
        Self::open_at(&path).or_else(|cause| {
            tracing::warn!("the cache is damaged, and will be rebuilt: {cause}");
            std::fs::remove_dir_all(&path).or_else(|_| std::fs::remove_file(&path))?;
            Self::open_at(&path)
        })
    }

    fn open_at(path: &Path) -> Result<Self> {
        // A kill during an earlier open leaves these, and sled then takes itself for corrupt.
        for entry in std::fs::read_dir(path).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().ends_with(".generating") {
                std::fs::remove_file(entry.path())?;
            }
        }
        catching_panics(|| Ok(Self(sled::Config::new().path(path).cache_capacity(16 << 20).open()?)))
    }

    /// The part that belongs to one system.
    pub fn shelf(&self, system: &str) -> Shelf {
        Shelf {
            tree: sled::Tree::clone(&self.0),
            prefix: blake3::hash(system.as_bytes()).as_bytes()[..8].to_vec(),
        }
    }
}

/// A chunk's key is the system's prefix, the entry's key, and the chunk's number.
pub struct Shelf {
    tree: sled::Tree,
    prefix: Vec<u8>,
}

impl Shelf {
    fn prefix_of(&self, key: Key) -> Vec<u8> {
        [&self.prefix, &key.0[..]].concat()
    }

    /// The keys of the entries, found without reading all their chunks.
    fn keys(&self) -> Result<Vec<Key>> {
        let (mut keys, mut after) = (Vec::new(), self.prefix.clone());
        while let Some((chunk, _)) = self.tree.get_gt(&after)? {
            let Some(&key) = chunk.strip_prefix(&self.prefix[..]).and_then(<[u8]>::first_chunk) else {
                break;
            };
            after = [self.prefix_of(Key(key)), vec![u8::MAX; 5]].concat();
            keys.push(Key(key));
        }
        Ok(keys)
    }
}

impl Cache for Shelf {
    fn get(&self, key: Key) -> Result<Option<Vec<u8>>> {
        catching_panics(|| {
            let mut value = Vec::new();
            for chunk in self.tree.scan_prefix(self.prefix_of(key)).values() {
                value.extend_from_slice(&chunk?);
            }
            Ok(Some(value).filter(|value| !value.is_empty()))
        })
    }

    fn put(&self, key: Key, value: Vec<u8>) -> Result<()> {
        catching_panics(|| {
            for (number, chunk) in (0u32..).zip(value.chunks(CHUNK)) {
                self.tree.insert([self.prefix_of(key), number.to_be_bytes().to_vec()].concat(), chunk)?;
            }
            self.tree.flush()?;
            Ok(())
        })
    }

    fn retain(&self, keys: &[Key]) -> Result<()> {
        catching_panics(|| {
            for key in self.keys()?.into_iter().filter(|key| !keys.contains(key)) {
                for chunk in self.tree.scan_prefix(self.prefix_of(key)).keys() {
                    self.tree.remove(chunk?)?;
                }
            }
            Ok(())
        })
    }
}
