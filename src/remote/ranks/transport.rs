//! The few MPI calls that the ranks need. A failed one ends the whole job, as MPI does by default.

use std::time::Duration;

use mpi::Threading;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, Destination, Root, Source};

use crate::error::{Result, bail};
use crate::linalg::team::Team;

pub type Connection = mpi::environment::Universe;

/// `None` unless a launcher started this process.
pub fn connect() -> Result<Option<(Connection, Team)>> {
    if ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK"].iter().all(|name| std::env::var_os(name).is_none()) {
        return Ok(None);
    }
    let Some((universe, Threading::Serialized | Threading::Multiple)) =
        mpi::initialize_with_threading(Threading::Serialized)
    else {
        bail!(Io, "this MPI library does not let threads take turns (MPI_THREAD_SERIALIZED)");
    };
    let (rank, size) = (universe.world().rank() as usize, universe.world().size() as usize);
    Ok(Some((universe, Team { rank, size, broadcast })))
}

fn broadcast(from: usize, bytes: &mut [u8]) {
    // MPI counts in 32 bits.
    bytes
        .chunks_mut(1 << 30)
        .for_each(|piece| SimpleCommunicator::world().process_at_rank(from as i32).broadcast_into(piece));
}

pub fn wake(team: Team) {
    (1..team.size).for_each(|rank| SimpleCommunicator::world().process_at_rank(rank as i32).send(&0u8));
}

/// Returns when rank 0 wakes this one. MPI's own waits spin.
pub fn sleep() {
    let (world, mut pause) = (SimpleCommunicator::world(), Duration::from_micros(50));
    while world.process_at_rank(0).immediate_probe().is_none() {
        std::thread::sleep(pause);
        pause = (pause * 5 / 4).min(Duration::from_millis(10));
    }
    world.process_at_rank(0).receive::<u8>();
}
