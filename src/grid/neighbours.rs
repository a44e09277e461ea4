//! A spatial index over positions.

use rstar::primitives::GeomWithData;
use rstar::{AABB, RTree, SelectionFunction};

use super::{Metric, Position};

type Entry = GeomWithData<[f64; 4], usize>;

pub struct Neighbours {
    tree: RTree<Entry>,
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
        let ball = Ball { centre: self.metric.embed(centre), square: (radius * (1.0 + 1e-6)).powi(2) };
        self.tree.locate_with_selection_function(ball).map(|point| point.data)
    }

    /// All positions, the nearest first.
    pub fn nearest(&self, centre: Position) -> impl Iterator<Item = usize> {
        self.tree.nearest_neighbor_iter(self.metric.embed(centre)).map(|point| point.data)
    }
}

/// The tree's own search by distance spends most of its time building points.
struct Ball {
    centre: [f64; 4],
    square: f64,
}

impl Ball {
    fn meets(&self, lower: &[f64; 4], upper: &[f64; 4]) -> bool {
        let gap =
            |axis: usize| (lower[axis] - self.centre[axis]).max(self.centre[axis] - upper[axis]).max(0.0);
        (0..4).map(|axis| gap(axis).powi(2)).sum::<f64>() <= self.square
    }
}

impl SelectionFunction<Entry> for Ball {
    fn should_unpack_parent(&self, envelope: &AABB<[f64; 4]>) -> bool {
        self.meets(&envelope.lower(), &envelope.upper())
    }

    fn should_unpack_leaf(&self, entry: &Entry) -> bool {
        self.meets(entry.geom(), entry.geom())
    }
}
