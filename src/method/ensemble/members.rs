//! An ensemble, with a member in each column: its statistics, its origin and its forecast.

use crate::covariance::Covariance;
use crate::error::{Result, bail};
use crate::linalg::random::{self, Purpose, Stream};
use crate::linalg::simd::kernel;
use crate::linalg::{Block, dense, parallel, scratch, team, vector};
use crate::method::{Checkpoint, Estimate, Problem};
use crate::model;

/// Elements whose sums stay in the cache while the members go by.
const BAND: usize = 2048;

/// A value for each element: `add` takes in each member's part of a band, given by its first
/// element, and `finish` ends the sum.
fn by_element(
    members: &Block,
    add: impl Fn(usize, &[f64], &mut [f64]) + Sync,
    finish: impl Fn(f64) -> f64 + Sync,
) -> Vec<f64> {
    let mut sums = vec![0.0; members.rows()];
    parallel::each((0..).step_by(BAND).zip(sums.chunks_mut(BAND)), members.len() / 4, |(first, sums)| {
        members.each_column().for_each(|member| add(first, &member[first..][..sums.len()], sums));
        sums.iter_mut().for_each(|sum| *sum = finish(*sum));
    });
    sums
}

pub fn mean(members: &Block) -> Vec<f64> {
    by_element(
        members,
        |_, values, sums| vector::add(sums, 1.0, values),
        |sum| sum / members.columns() as f64,
    )
}

/// Leaves the anomalies, and returns the mean.
pub fn remove_mean(members: &mut Block) -> Vec<f64> {
    let mean = mean(members);
    members.add_to_columns(-1.0, &mean);
    mean
}

/// A root of the members' sample covariance.
pub fn root(members: &Block) -> Block {
    let mut root = members.clone();
    remove_mean(&mut root);
    vector::scale(&mut root, ((members.columns() - 1) as f64).sqrt().recip());
    root
}

/// For each element, the norm of its members' departures from `centre`.
pub fn norms_about(members: &Block, centre: &[f64]) -> Vec<f64> {
    by_element(members, |first, values, sums| add_squares(sums, values, &centre[first..]), f64::sqrt)
}

kernel! {
    fn add_squares(_, sums: &'a mut [f64], values: &'a [f64], centre: &'a [f64]) {
        for ((sum, value), centre) in sums.iter_mut().zip(values).zip(centre) {
            *sum += (value - centre) * (value - centre);
        }
    }
}

pub fn anomaly_norms(members: &Block) -> Vec<f64> {
    norms_about(members, &mean(members))
}

pub fn estimate(step: u64, members: &Block) -> Estimate {
    let (mean, scale) = (mean(members), ((members.columns() - 1) as f64).sqrt());
    Estimate { step, std: norms_about(members, &mean).iter().map(|norm| norm / scale).collect(), mean }
}

/// Turns the members in one random plane that keeps their mean, the same for each ensemble. That is
/// enough to stop outliers forming, and a filter that is mixed fully at each step diverges more often.
pub fn rotate(ensembles: &mut [Block], seed: u64, step: u64) {
    let (count, stream) = (ensembles[0].columns(), &mut random::stream(seed, step, 0, Purpose::Rotation));
    // Two reflections make a rotation.
    for _ in 0..2 {
        let mut normal = Block::new(1, count, random::normal(stream, count));
        remove_mean(&mut normal);
        let factor = -2.0 / vector::dot(&normal, &normal).max(f64::MIN_POSITIVE);
        for members in &mut *ensembles {
            let mean = remove_mean(members);
            let along = dense::product(members.view(), normal.t());
            for (member, weight) in members.each_column_mut().zip(normal.iter()) {
                vector::add(member, factor * weight, &along);
                vector::add(member, 1.0, &mean);
            }
        }
    }
}

pub fn centre_on(members: &mut Block, centre: &[f64]) {
    let shift = vector::difference(centre, &mean(members));
    members.add_to_columns(1.0, &shift);
}

/// The checkpoint's ensemble, if it has one of this size. Otherwise `count` members about its
/// state: from the covariance or ensemble that it has, or else from the background's.
pub fn resume(problem: &Problem, prior: &Checkpoint, count: usize, cycle: u64) -> Result<Block> {
    let (background, drawn) = (&problem.background, |covariance: &Covariance| {
        draw(problem, covariance, count, cycle, Purpose::InitialMembers)
    });
    let carried = prior.get(Checkpoint::CARRIED).filter(|_| prior.get(Checkpoint::CARRIED_BASIS).is_none());
    let mut members =
        match (prior.get(Checkpoint::MEMBERS), carried, &background.ensemble, &background.covariance) {
            (Some(members), ..) if members.columns() == count => return Ok(members.clone()),
            (Some(old), ..) => drawn(&Covariance::of_root(root(old))),
            (None, Some(root), ..) => drawn(&Covariance::of_root(root.clone())),
            (None, None, Some(members), _) => members.clone(),
            (None, None, None, Some(covariance)) => drawn(covariance),
            (None, None, None, None) => bail!(Invalid, "there is nothing to draw members from"),
        };
    centre_on(&mut members, prior.state());
    problem.bounds.clamp(&mut members);
    Ok(members)
}

/// Draws with a mean of zero.
pub fn draw(problem: &Problem, covariance: &Covariance, count: usize, cycle: u64, purpose: Purpose) -> Block {
    let (mut members, mut streams) =
        (Block::zeros(problem.size(), count), streams(problem, count, cycle, purpose));
    let (work, group) = grouping(&members);
    parallel::each(
        members.chunks_mut(group * problem.size()).zip(streams.chunks_mut(group)),
        work,
        |(members, streams)| covariance.sample(streams, members),
    );
    members
}

fn streams(problem: &Problem, count: usize, cycle: u64, purpose: Purpose) -> Vec<Stream> {
    (0..count).map(|member| random::stream(problem.seed, cycle, member, purpose)).collect()
}

/// The work of a step, and how many members go through the model or a covariance together.
fn grouping(members: &Block) -> (usize, usize) {
    let work = 5 * members.len();
    (work, if parallel::worthwhile(work) { (4096 / members.rows()).max(4) } else { members.columns().max(1) })
}

/// Steps members forward, adding model noise from each member's own stream.
pub struct Propagator<'a> {
    problem: &'a Problem,
    streams: Vec<Stream>,
}

impl<'a> Propagator<'a> {
    pub fn new(problem: &'a Problem, count: usize, cycle: u64, purpose: Purpose) -> Self {
        Self { problem, streams: streams(problem, count, cycle, purpose) }
    }

    /// One step's model noise, where there is any.
    pub fn noise(&mut self) -> Option<Block> {
        let (covariance, mut noise) =
            (self.problem.model_error.as_ref()?, Block::zeros(self.problem.size(), self.streams.len()));
        covariance.sample(&mut self.streams, &mut noise);
        Some(noise)
    }

    pub fn advance(&mut self, step: u64, members: &mut Block) -> Result<()> {
        let (problem, size, (work, group)) = (self.problem, members.rows(), grouping(members));
        let group = if problem.model.shares_out_blocks() { members.columns() } else { group };
        let job = |(members, streams): (&mut [f64], &mut [Stream])| {
            let mut stepped = scratch::take(members.len());
            model::advance(&*problem.model, step, members, &mut stepped)?;
            match &problem.model_error {
                Some(noise) => {
                    noise.sample(streams, members);
                    vector::add(members, 1.0, &stepped);
                }
                None => members.copy_from_slice(&stepped),
            }
            problem.bounds.clamp(members);
            Ok(())
        };
        // A member stays with one process, so only that one's copy of its stream need move on.
        team::share(members, group * size, |first, members| {
            parallel::try_each(
                members.chunks_mut(group * size).zip(self.streams.chunks_mut(group).skip(first)),
                work,
                job,
            )
        })
    }
}
