//! Results that are costly to compute, and that a later cycle can use again.
//!
//! An entry never changes, and a cycle sees only the entries that its checkpoint names. So what a
//! cycle finds does not depend on when the process last stopped.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::Diagnostics;
use crate::error::{Result, bail};
use crate::linalg::Block;

/// A hash of what the value depends on (its *scope*), then a hash of the value, its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub [u8; 32]);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Scope([u8; 16]);

/// What an entry holds. Its number is the first byte of the key, and changes with its layout.
#[derive(Clone, Copy)]
pub enum Contents {
    Eigenpairs = 1,
    Projection = 2,
}

impl Scope {
    /// `parts` must cover everything that would make an entry wrong if it changed.
    pub fn new(contents: Contents, parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new();
        for part in parts {
            hasher.update(&part.len().to_le_bytes()).update(part);
        }
        let hash = hasher.finalize();
        Self(std::array::from_fn(|i| if i == 0 { contents as u8 } else { hash.as_bytes()[i] }))
    }
}

impl Key {
    pub fn new(scope: Scope, value: &[Block]) -> Self {
        let mut hasher = blake3::Hasher::new();
        for block in value {
            hasher
                .update(bytemuck::cast_slice(&[block.rows(), block.columns()]))
                .update(bytemuck::cast_slice(block));
        }
        let checksum = hasher.finalize();
        Self(std::array::from_fn(|i| if i < 16 { scope.0[i] } else { checksum.as_bytes()[i] }))
    }

    pub fn contents(self) -> &'static str {
        [(Contents::Eigenpairs, "eigenpairs"), (Contents::Projection, "projection")]
            .iter()
            .find(|known| known.0 as u8 == self.0[0])
            .map_or("unknown", |known| known.1)
    }

    pub fn scope(self) -> Scope {
        Scope(std::array::from_fn(|i| self.0[i]))
    }
}

pub type Value = Arc<[Block]>;

pub trait Cache: Send + Sync {
    /// An entry that does not match its key is an error.
    fn get(&self, key: Key) -> Result<Option<Value>>;

    /// Returns once the entry would survive a restart.
    fn put(&self, key: Key, value: Value) -> Result<()>;

    /// Says that no cycle will ask for any entry but these.
    fn retain(&self, keys: &[Key]) -> Result<()>;

    /// The same, where a failure is only a warning.
    fn release_all_but(&self, keys: &[Key]) {
        if let Err(cause) = self.retain(keys) {
            tracing::warn!("old cache entries could not be removed: {cause}");
        }
    }
}

/// A cache that lasts as long as the process.
#[derive(Default)]
pub struct InMemory(Mutex<HashMap<Key, Value>>);

impl FromIterator<(Key, Value)> for InMemory {
    fn from_iter<T: IntoIterator<Item = (Key, Value)>>(entries: T) -> Self {
        Self(Mutex::new(entries.into_iter().collect()))
    }
}

impl Cache for InMemory {
    fn get(&self, key: Key) -> Result<Option<Value>> {
        Ok(self.0.lock().get(&key).cloned())
    }

    fn put(&self, key: Key, value: Value) -> Result<()> {
        self.0.lock().insert(key, value);
        Ok(())
    }

    fn retain(&self, keys: &[Key]) -> Result<()> {
        self.0.lock().retain(|key, _| keys.contains(key));
        Ok(())
    }
}

/// One cycle's use of the cache. Trouble with it is a warning, and never fails the cycle.
pub struct Session<'a> {
    cache: &'a dyn Cache,
    account: Mutex<Account>,
}

#[derive(Default)]
struct Account {
    named: Vec<Key>,
    /// The scopes that this cycle has a use for. Entries of any other are let go.
    wanted: Vec<Scope>,
    tally: Diagnostics,
}

impl<'a> Session<'a> {
    pub fn new(cache: &'a dyn Cache, named: &[Key]) -> Self {
        Self { cache, account: Mutex::new(Account { named: named.to_vec(), ..Account::default() }) }
    }

    /// Hands this scope's entry on to the next cycle, without reading it.
    pub fn keep(&self, scope: Scope) {
        self.account.lock().wanted.push(scope);
    }

    pub fn load(&self, scope: Scope) -> Option<Vec<Block>> {
        self.keep(scope);
        let Account { named, tally, .. } = &mut *self.account.lock();
        match named.iter().find(|key| key.scope() == scope).map(|&key| self.fetch(key)) {
            Some(Ok((bytes, blocks))) => {
                tally.cache_hits += 1;
                tally.cache_bytes += bytes;
                return Some(blocks);
            }
            Some(Err(cause)) => {
                tally.warnings.push(format!("a cache entry is unusable, and will be rebuilt: {cause}"))
            }
            None => {}
        }
        named.retain(|key| key.scope() != scope);
        tally.cache_misses += 1;
        None
    }

    fn fetch(&self, key: Key) -> Result<(u64, Vec<Block>)> {
        let Some(value) = self.cache.get(key)? else { bail!(Io, "it is gone") };
        Ok((bytes(&value), value.to_vec()))
    }

    /// Replaces this scope's entry, for the cycles after this one.
    pub fn save(&self, scope: Scope, blocks: &[&Block]) {
        self.keep(scope);
        let value: Value = blocks.iter().copied().cloned().collect();
        let Account { named, tally, .. } = &mut *self.account.lock();
        let (key, bytes) = (Key::new(scope, &value), bytes(&value));
        match self.cache.put(key, value) {
            Ok(()) => {
                named.retain(|other| other.scope() != scope);
                named.push(key);
                tally.cache_bytes += bytes;
            }
            Err(cause) => tally.warnings.push(format!("the cache could not be written: {cause}")),
        }
    }

    /// Counts an entry that was found, but had gone stale.
    pub fn count_refresh(&self) {
        self.account.lock().tally.cache_refreshes += 1;
    }

    /// Adds the tally to the diagnostics, and returns the keys for the next checkpoint.
    pub fn finish(self, diagnostics: &mut Diagnostics) -> Vec<Key> {
        let Account { mut named, wanted, mut tally } = self.account.into_inner();
        diagnostics.cache_hits = tally.cache_hits;
        diagnostics.cache_misses = tally.cache_misses;
        diagnostics.cache_refreshes = tally.cache_refreshes;
        diagnostics.cache_bytes = tally.cache_bytes;
        diagnostics.warnings.append(&mut tally.warnings);
        named.retain(|key| wanted.contains(&key.scope()));
        named
    }
}

/// The size of a value, with the dimensions of its blocks.
fn bytes(value: &[Block]) -> u64 {
    value.iter().map(|block| 8 * (block.len() as u64 + 2)).sum()
}
