//! Linear interpolation between scattered points, on Delaunay triangles.

use spade::{
    DelaunayTriangulation, FloatTriangulation, HasPosition, HierarchyHintGenerator, Point2, Triangulation,
};

use super::{Metric, Position, Stencil};

/// One chart, or two opposite ones for points that go round the sphere.
pub struct Mesh(Vec<Chart>);

impl Mesh {
    /// From elements and their positions.
    pub fn new(points: &[(usize, Position)], metric: Metric) -> Self {
        if metric != Metric::Sphere {
            return Self(vec![Chart::new(points, None)]);
        }
        let [x, y, z] =
            [0, 1, 2].map(|axis| points.iter().map(|point| metric.embed(point.1)[axis]).sum::<f64>());
        let centre = [z.atan2(x.hypot(y)), y.atan2(x)].map(f64::to_degrees);
        let opposite = [-centre[0], centre[1] + 180.0];
        let goes_round =
            points.iter().any(|point| 2.0 * metric.arc(point.1, opposite) < metric.arc(point.1, centre));
        Self(
            [centre]
                .into_iter()
                .chain(goes_round.then_some(opposite))
                .map(|centre| Chart::new(points, Some(centre)))
                .collect(),
        )
    }

    pub fn interpolate(&self, position: Position) -> Option<Stencil> {
        let distance =
            |chart: &&Chart| chart.centre.map_or(0.0, |centre| Metric::Sphere.chord(centre, position));
        let chart = self.0.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)))?;
        let point = chart.flatten(position)?;
        let mut stencil = chart.inside(point).or_else(|| chart.on_edge(point))?;
        stencil.retain(|&(_, weight)| weight > 1e-12);
        Some(if let [(element, _)] = stencil[..] { vec![(element, 1.0)] } else { stencil })
    }
}

struct Vertex {
    point: Point2<f64>,
    element: usize,
}

impl HasPosition for Vertex {
    type Scalar = f64;

    fn position(&self) -> Point2<f64> {
        self.point
    }
}

/// Triangles in a plane, or segments where the points lie on a line.
struct Chart {
    triangles: DelaunayTriangulation<Vertex, (), (), (), HierarchyHintGenerator<f64>>,
    /// On the sphere, the position about which it is projected.
    centre: Option<Position>,
}

impl Chart {
    fn new(points: &[(usize, Position)], centre: Option<Position>) -> Self {
        let mut chart = Self { triangles: Triangulation::new(), centre };
        // A later vertex replaces an earlier one at the same place, and the first should stand.
        for &(element, position) in points.iter().rev() {
            if let Some(point) = chart.flatten(position) {
                let _in_range = chart.triangles.insert(Vertex { point, element });
            }
        }
        chart
    }

    fn inside(&self, point: Point2<f64>) -> Option<Stencil> {
        let mut weights = Vec::new();
        self.triangles.barycentric().get_weights(point, &mut weights);
        // A sliver between points that are nearly on a line has no usable weights.
        let is_sound = weights.iter().all(|(_, weight)| (-1e-9..=1.0 + 1e-9).contains(weight))
            && !self.is_sliver(&weights);
        let stencil: Stencil = weights
            .iter()
            .map(|&(vertex, weight)| (self.triangles.vertex(vertex).data().element, weight))
            .collect();
        (is_sound && !stencil.is_empty()).then_some(stencil)
    }

    fn is_sliver(&self, corners: &[(spade::handles::FixedVertexHandle, f64)]) -> bool {
        let [a, b, c] = corners else { return false };
        let [a, b, c] = [a, b, c].map(|corner| self.triangles.vertex(corner.0).position());
        ((b.x - a.x) * (c.y - a.y) - (b.y - a.y) * (c.x - a.x)).abs()
            < 1e-9 * a.distance_2(b).max(a.distance_2(c))
    }

    /// A point on the boundary may miss it by round-off, and on the sphere by more, since meridians
    /// and parallels are curved in the chart.
    fn on_edge(&self, point: Point2<f64>) -> Option<Stencil> {
        let margin: f64 = if self.centre.is_some() { 0.05 } else { 1e-9 };
        let edges = self.triangles.nearest_neighbor(point)?.out_edges().filter_map(|edge| {
            let (along, square) = (edge.project_point(point).relative_position(), edge.length_2());
            let is_near =
                (-1e-9..=1.0 + 1e-9).contains(&along) && edge.distance_2(point) <= margin.powi(2) * square;
            is_near.then(|| {
                (square, vec![(edge.from().data().element, 1.0 - along), (edge.to().data().element, along)])
            })
        });
        edges.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, stencil)| stencil)
    }

    /// The stereographic projection keeps circles, and so the sphere's own Delaunay triangles.
    fn flatten(&self, position: Position) -> Option<Point2<f64>> {
        let point = self.centre.map_or(position, |centre| {
            let (lat, lon, lat0) =
                (position[0].to_radians(), (position[1] - centre[1]).to_radians(), centre[0].to_radians());
            let scale = 1.0 + lat0.sin() * lat.sin() + lat0.cos() * lat.cos() * lon.cos();
            [
                lat.cos() * lon.sin() / scale,
                (lat0.cos() * lat.sin() - lat0.sin() * lat.cos() * lon.cos()) / scale,
            ]
        });
        let point = spade::mitigate_underflow(Point2::from(point));
        (spade::validate_coordinate(point.x).is_ok() && spade::validate_coordinate(point.y).is_ok())
            .then_some(point)
    }
}
