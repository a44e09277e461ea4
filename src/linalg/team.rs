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

pub fn is_active() -> bool {
    TEAM.get().is_some()
}

impl Team {
    fn part(self, rank: usize, count: usize) -> Range<usize> {
        count * rank / self.size..count * (rank + 1) / self.size
    }

    /// Gives every process the list of rank `from`.
    pub fn spread<T: bytemuck::Pod>(self, from: usize, list: &mut Vec<T>) {
        let mut len = (list.len() as u64).to_le_bytes();
        (self.broadcast)(from, &mut len);
        list.resize(u64::from_le_bytes(len) as usize, T::zeroed());
        (self.broadcast)(from, bytemuck::cast_slice_mut(list));
    }

    /// The same for matrices. The sender gives them, and the others get them.
    pub fn spread_blocks(self, from: usize, own: &[&Block]) -> Vec<Block> {
        let mut shapes: Vec<[usize; 2]> = own.iter().map(|block| [block.rows(), block.columns()]).collect();
        self.spread(from, &mut shapes);
        let spread = |(i, [rows, columns]): (usize, [usize; 2])| {
            let mut block = if self.rank == from { own[i].clone() } else { Block::zeros(rows, columns) };
            (self.broadcast)(from, bytemuck::cast_slice_mut(&mut block));
            block
        };
        shapes.into_iter().enumerate().map(spread).collect()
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

/// Updates `values`, which are pieces of length `piece`. `job` gets a run of whole pieces, and the
/// number of the first.
pub fn share(
    values: &mut [f64],
    piece: usize,
    job: impl FnOnce(usize, &mut [f64]) -> Result<()>,
) -> Result<()> {
    let (len, count) = (values.len(), values.len().div_ceil(piece.max(1)));
    let Some(team) = TEAM.get().filter(|_| count > 1) else { return job(0, values) };
    let span =
        |rank: usize| team.part(rank, count).start * piece..len.min(team.part(rank, count).end * piece);
    team.attempt(|| job(team.part(team.rank, count).start, &mut values[span(team.rank)]))?;
    (0..team.size).for_each(|rank| (team.broadcast)(rank, bytemuck::cast_slice_mut(&mut values[span(rank)])));
    Ok(())
}

/// The results of `count` jobs in order, where `jobs` does a run of them.
pub fn gather(count: usize, jobs: impl FnOnce(Range<usize>) -> Result<Vec<Block>>) -> Result<Vec<Block>> {
    let Some(team) = TEAM.get() else { return jobs(0..count) };
    let own = team.attempt(|| jobs(team.part(team.rank, count)))?;
    Ok((0..team.size).flat_map(|rank| team.spread_blocks(rank, &own.iter().collect::<Vec<_>>())).collect())
}
