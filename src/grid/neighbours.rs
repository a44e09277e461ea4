//! A spatial index over positions.

use rstar::RTree;
use rstar::primitives::GeomWithData;

use super::{Metric, Position};

pub struct Neighbours {
    tree: RTree<GeomWithData<[f64; 4], usize>>,
    metric: Metric,
}

impl Neighbours {
    pub fn new(positions: &[Position], metric: Metric) -> Self {
        let points =
            positions.iter().enumerate().map(|(i, &position)| GeomWithData::new(metric.embed(position), i));
        Self { tree: RTree::bulk_load(points.collect()), metric }
    }

    /// Every position within `radius` of `centre` along the surface, and perhaps a few beyond.
    pub fn candidates(&self, centre: Position, radius: f64) -> impl Iterator<Item = usize> {
        // A chord is never longer than its arc; the margin is for round-off in the embedding.
        let found =
            self.tree.locate_within_distance(self.metric.embed(centre), (radius * (1.0 + 1e-6)).powi(2));
        found.map(|point| point.data)
    }

    /// All positions, the nearest first.
    pub fn nearest(&self, centre: Position) -> impl Iterator<Item = usize> {
        self.tree.nearest_neighbor_iter(self.metric.embed(centre)).map(|point| point.data)
    }
}
