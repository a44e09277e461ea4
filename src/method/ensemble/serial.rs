//! The ensemble adjustment Kalman filter: one observation at a time, each regressed onto the state
//! and onto the observations still to come. Localisation tapers the regressions.

use super::global::Departures;
use super::members;
use crate::grid::correlation::gaspari_cohn;
use crate::grid::{Grid, Neighbours, Position};
use crate::linalg::{Block, vector};

/// Returns which elements an observation reached.
pub fn update(members: &mut Block, departures: &Departures, grid: &Grid, radius: Option<f64>) -> Vec<bool> {
    let (size, count) = (members.rows(), members.columns());
    let scale = ((count - 1) as f64).sqrt();
    // The state and the predicted observations as one list, each with its mean and anomalies.
    let mut means = members::remove_mean(members);
    means.extend(departures.innovations.iter().map(|innovation| -innovation));
    let mut anomalies = Block::from_fn(count, means.len(), |member, i| {
        if i < size { members.at(i, member) / scale } else { departures.anomalies.at(member, i - size) }
    });
    let positions: Vec<Position> =
        (0..size).map(|element| grid.position(element)).chain(departures.positions.iter().copied()).collect();
    let (neighbours, mut reached) =
        (radius.map(|radius| (Neighbours::new(&positions, grid.metric()), radius)), vec![false; means.len()]);

    for observation in size..means.len() {
        let (seen, innovation) = (anomalies.column(observation).to_vec(), -means[observation]);
        let total = 1.0 + vector::dot(&seen, &seen);
        let mut adjust = |i: usize, weight: f64| {
            if weight > 0.0 && (i < size || i > observation) {
                let gain = weight * vector::dot(anomalies.column(i), &seen) / total;
                means[i] += gain * innovation;
                vector::add(anomalies.column_mut(i), -gain / (1.0 + total.sqrt().recip()), &seen);
                reached[i] = true;
            }
        };
        match &neighbours {
            Some((neighbours, radius)) => {
                let weight =
                    |i: usize| gaspari_cohn(grid.metric().arc(positions[i], positions[observation]) / radius);
                neighbours.candidates(positions[observation], *radius).for_each(|i| adjust(i, weight(i)));
            }
            None => (0..positions.len()).for_each(|i| adjust(i, 1.0)),
        }
    }
    *members = Block::from_fn(size, count, |i, member| means[i] + scale * anomalies.at(member, i));
    reached.truncate(size);
    reached
}
