//! Cycles under `mpirun`. Rank 0 sends each cycle's inputs to the others, and all then run it as
//! [a team](crate::linalg::team). Only rank 0 keeps the result.

#[cfg_attr(not(feature = "mpi"), path = "absent.rs")]
mod transport;

use jiff::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::cycle::Cycler;
use crate::error::{Result, bail};
use crate::grid::Site;
use crate::linalg::team::{self, Team};
use crate::linalg::{Block, simd};
use crate::method::Checkpoint;
use crate::method::cache::{Cache, InMemory, Key, Value};
use crate::observation::{Identity, Observation};

/// On rank 0, while the other ranks listen. Whoever holds it has them.
static LEADER: Mutex<Option<Team>> = Mutex::new(None);

/// All of a cycle's inputs but their numbers, which follow as matrices.
#[derive(Default, Deserialize, Serialize)]
struct Order {
    system: String,
    cycle: u64,
    identities: Vec<(Timestamp, [String; 3])>,
    arrays: Vec<String>,
    cached: Vec<[u8; 32]>,
    /// The entries that were found, and the matrices in each.
    entries: Vec<([u8; 32], usize)>,
}

/// What the cache held when the cycle began, so that all ranks find the same.
struct Snapshot<'a> {
    held: InMemory,
    behind: &'a dyn Cache,
}

impl Cache for Snapshot<'_> {
    fn get(&self, key: Key) -> Result<Option<Value>> {
        self.held.get(key)
    }

    fn put(&self, key: Key, value: Value) -> Result<()> {
        self.held.put(key, value.clone()).and_then(|()| self.behind.put(key, value))
    }

    fn retain(&self, keys: &[Key]) -> Result<()> {
        self.behind.retain(keys)
    }
}

/// Rank 0's hold on the others. They end when it is dropped.
pub struct Lead(Option<transport::Connection>);

impl Drop for Lead {
    fn drop(&mut self) {
        match LEADER.try_lock().map(|mut leader| leader.take()) {
            Some(Some(team)) => {
                transport::wake(team);
                team.spread::<u8>(0, &mut Vec::new());
            }
            Some(None) => {}
            // They are in a cycle. Leaving without a word makes the launcher end them.
            None => std::mem::forget(self.0.take()),
        }
    }
}

/// Returns at once on rank 0, and without a launcher. Other ranks work until rank 0 is done, and
/// get `None`. `settings` must be the same text on all.
pub fn join(systems: &[&Cycler], settings: &str) -> Result<Option<Lead>> {
    let Some((connection, team)) = transport::connect()? else { return Ok(Some(Lead(None))) };
    // Other vector instructions give other last bits, and the ranks would part ways.
    let own = *blake3::hash(
        format!("{} {:?} {settings}", env!("CARGO_PKG_VERSION"), simd::instructions()).as_bytes(),
    )
    .as_bytes();
    for rank in 0..team.size {
        let mut both = [0, rank].map(|from| (from, own));
        both.iter_mut().for_each(|(from, hash)| (team.broadcast)(*from, hash));
        if both[0].1 != both[1].1 {
            bail!(
                Invalid,
                "rank {rank} differs from rank 0 in its system files, its version or its processor's vector instructions"
            );
        }
    }
    if team.rank == 0 {
        tracing::info!(ranks = team.size, "cycles are shared by MPI");
        *LEADER.lock() = Some(team).filter(|team| team.size > 1);
        return Ok(Some(Lead(Some(connection))));
    }
    rayon::scope(|_| {
        tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), || {
            while follow(team, systems) {}
        })
    });
    Ok(None)
}

/// Runs one cycle through `run`, with the other ranks if there are any.
pub fn lead<T>(
    system: &Cycler,
    cycle: u64,
    prior: &Checkpoint,
    observations: Vec<Observation>,
    cache: &dyn Cache,
    run: impl FnOnce(Vec<Observation>, &dyn Cache) -> Result<T>,
) -> Result<T> {
    let leader = LEADER.lock();
    // Every rank would call a remote model for all that is not shared.
    let Some(team) = leader.filter(|_| !system.problem.model.shares_out_blocks()) else {
        drop(leader);
        return run(observations, cache);
    };
    let entries: Vec<(Key, Value)> =
        prior.cached.iter().filter_map(|&key| Some((key, cache.get(key).ok()??))).collect();
    let order = Order {
        system: system.name.clone(),
        cycle,
        identities: observations
            .iter()
            .map(|Observation { identity: id, .. }| {
                (id.time, [&id.variable, &id.place, &id.source].map(String::clone))
            })
            .collect(),
        arrays: prior.arrays.keys().cloned().collect(),
        cached: prior.cached.iter().map(|key| key.0).collect(),
        entries: entries.iter().map(|(key, value)| (key.0, value.len())).collect(),
    };
    let numbers = observations.iter().flat_map(|&Observation { step, site, value, sigma, .. }| {
        let (number, [x, y]) = match site {
            Site::Element(element) => (element, [f64::NAN; 2]),
            Site::Between { variable, position } => (variable, position),
        };
        [f64::from_bits(step), number as f64, x, y, value, sigma]
    });
    let numbers = Block::new(6, observations.len(), numbers.collect());
    transport::wake(team);
    team.spread(0, &mut serde_json::to_vec(&order).unwrap_or_default());
    let blocks = [&numbers]
        .into_iter()
        .chain(prior.arrays.values())
        .chain(entries.iter().flat_map(|(_, value)| value.iter()));
    team.send(&blocks.collect::<Vec<_>>());
    let snapshot = Snapshot { held: entries.into_iter().collect(), behind: cache };
    team::within(Some(team), || run(observations, &snapshot))
}

/// Waits for a cycle, and takes part in it. Returns false when there will be no more.
fn follow(team: Team, systems: &[&Cycler]) -> bool {
    transport::sleep();
    let mut text = Vec::new();
    team.spread(0, &mut text);
    let Ok(order) = serde_json::from_slice::<Order>(&text) else { return false };
    let mut blocks = team.receive(0).into_iter();
    let observation = |((time, [variable, place, source]), numbers): ((Timestamp, [String; 3]), &[f64])| {
        let (number, position) = (numbers[1] as usize, [numbers[2], numbers[3]]);
        let site = if position[0].is_nan() {
            Site::Element(number)
        } else {
            Site::Between { variable: number, position }
        };
        Observation {
            identity: Identity { time, variable, place, source },
            step: numbers[0].to_bits(),
            site,
            value: numbers[4],
            sigma: numbers[5],
        }
    };
    let observations = order
        .identities
        .into_iter()
        .zip(blocks.next().unwrap_or_default().each_column())
        .map(observation)
        .collect();
    let prior = Checkpoint {
        arrays: order.arrays.into_iter().zip(&mut blocks).collect(),
        cached: order.cached.into_iter().map(Key).collect(),
    };
    let cache: InMemory = order
        .entries
        .into_iter()
        .map(|(key, count)| (Key(key), blocks.by_ref().take(count).collect()))
        .collect();
    let system = systems.iter().find(|system| system.name == order.system);
    // Rank 0 meets the same failure, and reports it.
    system
        .map(|system| team::within(Some(team), || system.run(order.cycle, &prior, observations, &cache)))
        .is_some()
}
