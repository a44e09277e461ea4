//! Shares work among processes that all run the same computation on the same data.
//!
//! Each does its part of a shared loop, and then gets the others' parts. So they stay alike, and
//! the result is that of one process. They must reach the same shared loops in the same order,
//! which is why only one thread of each belongs to the team, and not while it runs a parallel loop.

use std::cell::Cell;
use std::ops::Range;

use super::Block;
use crate::error::{Error, Kind, Result, catching_panics};

#[derive(Clone, Copy)]
pub struct Team {
    pub rank: usize,
    pub size: usize,
    /// Fills the others' buffers from that of the given rank. All must call it.
    pub broadcast: fn(usize, &mut [u8]),
}

/// Values in a message.
const PIECE: usize = 1 << 17;

thread_local! {
    static TEAM: Cell<Option<Team>> = const { Cell::new(None) };
}

/// Runs `work` with this thread in a team, or in none.
pub fn within<T>(team: Option<Team>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Team>);

    impl Drop for Restore {
        fn drop(&mut self) {
            TEAM.set(self.0);
        }
    }

    let _restore = Restore(TEAM.replace(team));
    work()
}

impl Team {
    /// A rank's share of `0..len`, in whole pieces.
    fn part(self, rank: usize, len: usize, piece: usize) -> Range<usize> {
        let start = |rank: usize| len.min(len.div_ceil(piece) * rank / self.size * piece);
        start(rank)..start(rank + 1)
    }

    /// Gives every process the list of rank `from`.
    pub fn spread<T: bytemuck::Pod>(self, from: usize, list: &mut Vec<T>) {
        let mut len = (list.len() as u64).to_le_bytes();
        (self.broadcast)(from, &mut len);
        list.resize(u64::from_le_bytes(len) as usize, T::zeroed());
        (self.broadcast)(from, bytemuck::cast_slice_mut(list));
    }

    /// Gives matrices to the others, which must [receive](Self::receive) them.
    pub fn send(self, blocks: &[&Block]) {
        let mut shapes: Vec<[usize; 2]> =
            blocks.iter().map(|block| [block.rows(), block.columns()]).collect();
        self.spread(self.rank, &mut shapes);
        // MPI wants the sender's buffer writable too.
        let mut buffer = Vec::new();
        for piece in blocks.iter().flat_map(|block| block.chunks(PIECE)) {
            piece.clone_into(&mut buffer);
            (self.broadcast)(self.rank, bytemuck::cast_slice_mut(&mut buffer));
        }
    }

    pub fn receive(self, from: usize) -> Vec<Block> {
        let mut shapes: Vec<[usize; 2]> = Vec::new();
        self.spread(from, &mut shapes);
        let mut blocks: Vec<Block> =
            shapes.into_iter().map(|[rows, columns]| Block::zeros(rows, columns)).collect();
        let pieces = blocks.iter_mut().flat_map(|block| block.chunks_mut(PIECE));
        pieces.for_each(|piece| (self.broadcast)(from, bytemuck::cast_slice_mut(piece)));
        blocks
    }

    /// Does this process's part alone. If any fails, all fail as the first did.
    fn attempt<T>(self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = within(None, || catching_panics(work));
        for rank in 0..self.size {
            let failure = outcome.as_ref().err().filter(|_| rank == self.rank);
            let mut text = failure.map_or(Vec::new(), |cause| {
                format!("{}{cause}", u8::from(cause.kind == Kind::Numerical)).into_bytes()
            });
            self.spread(rank, &mut text);
            if let Some((kind, message)) = text.split_first() {
                return Err(Error::new(
                    if *kind == b'1' { Kind::Numerical } else { Kind::Conflict },
                    String::from_utf8_lossy(message),
                ));
            }
        }
        outcome
    }
}

/// Runs `job` on this process's part of `0..len`, which is a run of whole pieces. Follow it with an
/// [`exchange`] of each list that the job has changed.
pub fn own_part(len: usize, piece: usize, job: impl FnOnce(Range<usize>) -> Result<()>) -> Result<()> {
    match TEAM.get().filter(|_| len > piece) {
        Some(team) => team.attempt(|| job(team.part(team.rank, len, piece))),
        None => job(0..len),
    }
}

/// Gives each process the others' parts of a list.
pub fn exchange<T: bytemuck::Pod>(values: &mut [T], piece: usize) {
    let Some(team) = TEAM.get().filter(|_| values.len() > piece) else { return };
    for rank in 0..team.size {
        let part = team.part(rank, values.len(), piece);
        (team.broadcast)(rank, bytemuck::cast_slice_mut(&mut values[part]));
    }
}

/// Both, for one list. `job` gets its part, and the number of the first piece there.
pub fn share(
    values: &mut [f64],
    piece: usize,
    job: impl FnOnce(usize, &mut [f64]) -> Result<()>,
) -> Result<()> {
    let piece = piece.max(1);
    own_part(values.len(), piece, |part| job(part.start / piece, &mut values[part]))?;
    exchange(values, piece);
    Ok(())
}

/// The results of `count` jobs in order, where `jobs` does a run of them.
pub fn gather(count: usize, jobs: impl FnOnce(Range<usize>) -> Result<Vec<Block>>) -> Result<Vec<Block>> {
    let Some(team) = TEAM.get() else { return jobs(0..count) };
    let (mut own, mut all) = (team.attempt(|| jobs(team.part(team.rank, count, 1)))?, Vec::new());
    for rank in 0..team.size {
        if rank == team.rank {
            team.send(&own.iter().collect::<Vec<_>>());
            all.append(&mut own);
        } else {
            all.extend(team.receive(rank));
        }
    }
    Ok(all)
}
