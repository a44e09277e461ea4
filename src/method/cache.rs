//! Results that are costly to compute, and that a later cycle can use again.
//!
//! An entry never changes, and a cycle sees only the entries that its checkpoint names. So what a
//! cycle finds does not depend on when the process last stopped.

use std::collections::HashMap;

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
    fn new(scope: Scope, value: &[u8]) -> Self {
        let checksum = blake3::hash(value);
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

pub trait Cache: Send + Sync {
    fn get(&self, key: Key) -> Result<Option<Vec<u8>>>;

    /// Returns once the entry would survive a restart.
    fn put(&self, key: Key, value: Vec<u8>) -> Result<()>;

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
pub struct InMemory(Mutex<HashMap<Key, Vec<u8>>>);

impl Cache for InMemory {
    fn get(&self, key: Key) -> Result<Option<Vec<u8>>> {
        Ok(self.0.lock().get(&key).cloned())
    }

    fn put(&self, key: Key, value: Vec<u8>) -> Result<()> {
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
        match (Key::new(key.scope(), &value) == key).then(|| decode(&value)).flatten() {
            Some(blocks) => Ok((value.len() as u64, blocks)),
            None => bail!(Io, "its checksum is wrong"),
        }
    }

    /// Replaces this scope's entry, for the cycles after this one.
    pub fn save(&self, scope: Scope, blocks: &[&Block]) {
        self.keep(scope);
        let value = encode(blocks);
        let Account { named, tally, .. } = &mut *self.account.lock();
        let (key, bytes) = (Key::new(scope, &value), value.len() as u64);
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

/// Each block as its two dimensions and its values, all little-endian floats.
fn encode(blocks: &[&Block]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(blocks.iter().map(|block| 8 * (block.len() + 2)).sum());
    for block in blocks {
        bytes.extend(
            [block.rows() as f64, block.columns() as f64]
                .iter()
                .chain(block.iter())
                .flat_map(|value| value.to_le_bytes()),
        );
    }
    bytes
}

fn decode(bytes: &[u8]) -> Option<Vec<Block>> {
    let (mut words, mut blocks) = (bytes.as_chunks::<8>().0, Vec::new());
    while let [rows, columns, rest @ ..] = words {
        let [rows, columns] = [rows, columns].map(|word| f64::from_le_bytes(*word) as usize);
        let values;
        (values, words) = rest.split_at_checked(rows.checked_mul(columns)?)?;
        blocks.push(Block::new(rows, columns, values.iter().map(|word| f64::from_le_bytes(*word)).collect()));
    }
    Some(blocks)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_garbled_entry_is_a_warning_and_a_miss_and_another_scope_never_hits() {
        let (cache, scope, block) = (
            InMemory::default(),
            Scope::new(Contents::Eigenpairs, &[b"ab", b"c"]),
            Block::new(2, 1, vec![1.0, 2.0]),
        );
        let session = Session::new(&cache, &[]);
        session.save(scope, &[&block]);
        let named = session.finish(&mut Diagnostics::default());
        assert_eq!(Session::new(&cache, &named).load(scope).unwrap(), [block]);
        assert!(
            Session::new(&cache, &named).load(Scope::new(Contents::Eigenpairs, &[b"a", b"bc"])).is_none()
        );

        cache.0.lock().get_mut(&named[0]).unwrap()[20] ^= 1;
        let (session, mut diagnostics) = (Session::new(&cache, &named), Diagnostics::default());
        assert!(session.load(scope).is_none());
        assert!(session.finish(&mut diagnostics).is_empty());
        assert!(diagnostics.cache_misses == 1 && diagnostics.warnings[0].contains("checksum"));
    }
}
