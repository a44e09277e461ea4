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

impl Scope {
    /// `parts` must cover everything that would make an entry wrong if it changed.
    pub fn new(parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new();
        for part in parts {
            hasher.update(&part.len().to_le_bytes()).update(part);
        }
        Self(std::array::from_fn(|i| hasher.finalize().as_bytes()[i]))
    }
}

impl Key {
    fn new(scope: Scope, value: &[u8]) -> Self {
        let checksum = blake3::hash(value);
        Self(std::array::from_fn(|i| if i < 16 { scope.0[i] } else { checksum.as_bytes()[i] }))
    }

    fn scope(self) -> Scope {
        Scope(std::array::from_fn(|i| self.0[i]))
    }
}

pub trait Cache: Send + Sync {
    fn get(&self, key: Key) -> Result<Option<Vec<u8>>>;

    /// Returns once the entry would survive a restart.
    fn put(&self, key: Key, value: Vec<u8>) -> Result<()>;

    /// Says that no cycle will ask for any entry but these.
    fn retain(&self, keys: &[Key]) -> Result<()>;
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
    named: Vec<Key>,
    /// The scopes that this cycle has a use for. Entries of any other are let go.
    wanted: Vec<Scope>,
    tally: Diagnostics,
}

impl<'a> Session<'a> {
    pub fn new(cache: &'a dyn Cache, named: &[Key]) -> Self {
        Self { cache, named: named.to_vec(), wanted: Vec::new(), tally: Diagnostics::default() }
    }

    /// Hands this scope's entry on to the next cycle, without reading it.
    pub fn keep(&mut self, scope: Scope) {
        self.wanted.push(scope);
    }

    pub fn load(&mut self, scope: Scope) -> Option<Vec<Block>> {
        self.keep(scope);
        let named = self.named.iter().copied().find(|key| key.scope() == scope);
        let found = named.and_then(|key| {
            let value = self.fetch(key).inspect_err(|cause| {
                self.tally.warnings.push(format!("a cache entry is unusable, and will be rebuilt: {cause}"));
                self.named.retain(|other| *other != key);
            });
            value.ok()
        });
        *if found.is_some() { &mut self.tally.cache_hits } else { &mut self.tally.cache_misses } += 1;
        found
    }

    fn fetch(&mut self, key: Key) -> Result<Vec<Block>> {
        let Some(value) = self.cache.get(key)? else { bail!(Io, "it is gone") };
        let Some(blocks) = (Key::new(key.scope(), &value) == key).then(|| decode(&value)).flatten() else {
            bail!(Io, "its checksum is wrong");
        };
        self.tally.cache_bytes += value.len() as u64;
        Ok(blocks)
    }

    /// Replaces this scope's entry, for the cycles after this one.
    pub fn save(&mut self, scope: Scope, blocks: &[&Block]) {
        let value = encode(blocks);
        let key = Key::new(scope, &value);
        self.keep(scope);
        self.named.retain(|other| other.scope() != scope);
        self.tally.cache_bytes += value.len() as u64;
        match self.cache.put(key, value) {
            Ok(()) => self.named.push(key),
            Err(cause) => self.tally.warnings.push(format!("the cache could not be written: {cause}")),
        }
    }

    /// Counts an entry that was found, but had gone stale.
    pub fn count_refresh(&mut self) {
        self.tally.cache_refreshes += 1;
    }

    /// Adds the tally to the diagnostics, and returns the keys for the next checkpoint.
    pub fn finish(mut self, diagnostics: &mut Diagnostics) -> Vec<Key> {
        diagnostics.cache_hits = self.tally.cache_hits;
        diagnostics.cache_misses = self.tally.cache_misses;
        diagnostics.cache_refreshes = self.tally.cache_refreshes;
        diagnostics.cache_bytes = self.tally.cache_bytes;
        diagnostics.warnings.append(&mut self.tally.warnings);
        self.named.retain(|key| self.wanted.contains(&key.scope()));
        self.named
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
        let (cache, scope, block) =
            (InMemory::default(), Scope::new(&[b"ab", b"c"]), Block::new(2, 1, vec![1.0, 2.0]));
        let mut session = Session::new(&cache, &[]);
        session.save(scope, &[&block]);
        let named = session.finish(&mut Diagnostics::default());
        assert_eq!(Session::new(&cache, &named).load(scope).unwrap(), [block]);
        assert!(Session::new(&cache, &named).load(Scope::new(&[b"a", b"bc"])).is_none());

        cache.0.lock().get_mut(&named[0]).unwrap()[20] ^= 1;
        let (mut session, mut diagnostics) = (Session::new(&cache, &named), Diagnostics::default());
        assert!(session.load(scope).is_none());
        assert!(session.finish(&mut diagnostics).is_empty());
        assert!(diagnostics.cache_misses == 1 && diagnostics.warnings[0].contains("checksum"));
    }
}
