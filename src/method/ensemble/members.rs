//! An ensemble, with a member in each column: its statistics, its origin and its forecast.

use crate::error::{Result, bail};
use crate::linalg::random::{self, Purpose, Stream};
use crate::linalg::{Block, parallel, scratch, vector};
use crate::method::{Checkpoint, Estimate, Problem};
use crate::model;

pub fn mean(members: &Block) -> Vec<f64> {
    let mut sum = vec![0.0; members.rows()];
    members.each_column().for_each(|member| vector::add(&mut sum, 1.0, member));
    sum.iter_mut().for_each(|sum| *sum /= members.columns() as f64);
    sum
}

pub fn estimate(step: u64, members: &Block) -> Estimate {
    let (mean, mut std) = (mean(members), vec![0.0; members.rows()]);
    for member in members.each_column() {
        for ((squares, value), mean) in std.iter_mut().zip(member).zip(&mean) {
            *squares += (value - mean).powi(2);
        }
    }
    std.iter_mut().for_each(|squares| *squares = (*squares / (members.columns() - 1) as f64).sqrt());
    Estimate { step, mean, std }
}

pub fn centre_on(members: &mut Block, centre: &[f64]) {
    let shift = vector::difference(centre, &mean(members));
    members.each_column_mut().for_each(|member| vector::add(member, 1.0, &shift));
}

/// The checkpoint's ensemble, if it has one of this size. Otherwise `count` members about its
/// state: from the old ensemble's spread if there is one, else from the background's.
pub fn resume(problem: &Problem, prior: &Checkpoint, count: usize, cycle: u64) -> Result<Block> {
    let mut streams = streams(problem, count, cycle, Purpose::InitialMembers);
    let background = &problem.background;
    let mut members = match (prior.get(Checkpoint::MEMBERS), &background.ensemble, &background.covariance) {
        (Some(members), ..) if members.columns() == count => return Ok(members.clone()),
        (None, Some(members), _) if cycle == 0 => return Ok(members.clone()),
        (None, Some(members), _) => members.clone(),
        (Some(old), ..) => {
            let (mut anomalies, mut weights) = (old.clone(), Block::zeros(old.columns(), count));
            centre_on(&mut anomalies, &vec![0.0; old.rows()]);
            streams
                .iter_mut()
                .zip(weights.each_column_mut())
                .for_each(|(stream, weights)| random::fill_normal(stream, weights));
            vector::scale(&mut weights, ((old.columns() - 1) as f64).sqrt().recip());
            crate::linalg::dense::product(anomalies.view(), weights.view())
        }
        (None, None, Some(covariance)) => {
            let mut members = Block::zeros(problem.size(), count);
            let groups = members.chunks_mut(GROUP * problem.size()).zip(streams.chunks_mut(GROUP));
            parallel::each(groups, 5 * count * problem.size(), |(members, streams)| {
                covariance.sample(streams, members)
            });
            members
        }
        (None, None, None) => bail!(Invalid, "there is nothing to draw members from"),
    };
    centre_on(&mut members, prior.state());
    Ok(members)
}

fn streams(problem: &Problem, count: usize, cycle: u64, purpose: Purpose) -> Vec<Stream> {
    (0..count).map(|member| random::stream(problem.seed, cycle, member, purpose)).collect()
}

/// Members that go through the model or a covariance together, in a large system.
const GROUP: usize = 4;

/// Steps members forward, adding model noise from each member's own stream.
pub struct Propagator<'a> {
    problem: &'a Problem,
    streams: Vec<Stream>,
}

impl<'a> Propagator<'a> {
    pub fn new(problem: &'a Problem, count: usize, cycle: u64, purpose: Purpose) -> Self {
        Self { problem, streams: streams(problem, count, cycle, purpose) }
    }

    pub fn advance(&mut self, step: u64, members: &mut Block) -> Result<()> {
        let (problem, size, work) = (self.problem, members.rows(), 5 * members.len());
        let group = if parallel::worthwhile(work) { GROUP } else { members.columns() };
        let groups = members.chunks_mut(group * size).zip(self.streams.chunks_mut(group));
        parallel::try_each(groups, work, |(members, streams)| {
            let mut stepped = scratch::take(members.len());
            model::advance(&*problem.model, step, members, &mut stepped)?;
            match &problem.model_error {
                Some(noise) => {
                    noise.sample(streams, members);
                    vector::add(members, 1.0, &stepped);
                }
                None => members.copy_from_slice(&stepped),
            }
            Ok(())
        })
    }
}
