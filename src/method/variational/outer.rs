//! The Gauss-Newton outer loop, with a line search on the true cost.

use super::cost::{Cost, Point};
use super::linearised::Linearised;
use crate::error::{Kind, Result, bail};
use crate::formats::settings::Table;
use crate::linalg::cg::Stop;
use crate::linalg::vector;
use crate::method::Diagnostics;

#[derive(Clone, Copy)]
pub struct Limits {
    /// The gradient's norm over the control's. No eigenvalue of the Hessian is below one, so this
    /// bounds the relative error of the control, however badly the problem is conditioned.
    pub tolerance: f64,
    pub max_iterations: usize,
    pub outer_loops: usize,
}

impl Limits {
    pub fn read(table: &Table) -> Result<Self> {
        let tolerance =
            table.checked("tolerance", "between 0 and 1", |&tolerance| tolerance > 0.0 && tolerance < 1.0)?;
        Ok(Self {
            tolerance: tolerance.unwrap_or(1e-6),
            max_iterations: table.at_least("max_iterations", 1, Some(1000))?,
            outer_loops: table.at_least("outer_loops", 1, Some(50))?,
        })
    }

    /// The residual at which an inner loop may stop, given the norms of the control and of its
    /// increment. The margin spares a linear problem a second outer loop.
    pub fn inner_target(&self, control: f64, increment: f64) -> f64 {
        0.9 * self.tolerance * control.max(increment)
    }
}

/// An increment of the control, from an inner loop.
pub struct Step {
    pub increment: Vec<f64>,
    pub iterations: usize,
    pub stop: Stop,
}

/// Changes in the cost below this part of it are round-off.
const ROUND_OFF: f64 = 1e-11;

pub fn minimise(
    cost: &Cost,
    limits: Limits,
    diagnostics: &mut Diagnostics,
    inner: &mut dyn FnMut(&Linearised) -> Result<Step>,
) -> Result<Point> {
    let mut point = cost.evaluate(vec![0.0; cost.controls()])?;
    (diagnostics.cost_before, diagnostics.cost_after) = (point.cost, point.cost);
    if cost.observations() == 0 {
        return Ok(point);
    }
    let (mut first_gradient, mut last_stop, mut cut_off) = (None, Stop::MaxIterations, 0);
    for outer_loop in 0.. {
        let linearised = Linearised::new(cost, &point)?;
        let (gradient, control) = (vector::norm(&linearised.gradient), vector::norm(&point.control));
        if !(gradient.is_finite() && point.cost.is_finite()) {
            bail!(Numerical, "the cost or its gradient overflowed; check the scale of the values and sigmas");
        }
        let noise = 1e-14 * *first_gradient.get_or_insert(gradient);
        if gradient <= limits.tolerance * control || gradient <= noise && last_stop == Stop::Converged {
            break;
        }
        let mut stop_short = |cause: &str| {
            let reached = if control > 0.0 { gradient / control } else { 1.0 };
            diagnostics.stopped_short = true;
            diagnostics.warnings.push(format!(
                "the solve stopped short of its tolerance, at {reached:.1e} for {:e}: {cause}",
                limits.tolerance
            ));
        };
        if outer_loop == limits.outer_loops {
            stop_short(&format!("method.outer_loops = {outer_loop} was reached"));
            break;
        }

        let step = inner(&linearised)?;
        let (slope, products) = (-vector::dot(&linearised.gradient, &step.increment), linearised.products());
        let next = line_search(cost, &point, &step.increment, slope)?;
        // No step can gain more than `gradient²`, and a finished inner loop's gains `slope`.
        let at_stake = if step.stop == Stop::MaxIterations { gradient * gradient } else { slope.abs() };
        let stalled = next.as_ref().is_none_or(|next| next.cost == point.cost);
        if stalled && at_stake > ROUND_OFF * (1.0 + point.cost) {
            stop_short("no step along the inner loop's increment lowers the cost");
        }
        (last_stop, cut_off) = (step.stop, cut_off + usize::from(step.stop == Stop::MaxIterations));
        diagnostics.outer_loops += 1;
        diagnostics.iterations += step.iterations as u64;
        diagnostics.hessian_products += products.count;
        diagnostics.hessian_seconds += products.seconds;
        point = next.unwrap_or(point);
        if stalled {
            break;
        }
    }
    if cut_off > 0 {
        diagnostics
            .warnings
            .push(format!("{cut_off} inner loops reached method.max_iterations = {}", limits.max_iterations));
    }
    diagnostics.cost_after = point.cost;
    Ok(point)
}

/// Halves the step until the cost falls by a part of what its slope promises (Armijo's rule).
fn line_search(cost: &Cost, from: &Point, increment: &[f64], slope: f64) -> Result<Option<Point>> {
    let mut length = 1.0;
    for _ in 0..40 {
        let mut control = from.control.clone();
        vector::add(&mut control, length, increment);
        match cost.evaluate(control) {
            Ok(trial) if trial.cost <= from.cost - 1e-4 * length * slope.max(0.0) => return Ok(Some(trial)),
            // A step that makes the model blow up is just too long.
            Err(cause) if cause.kind != Kind::Numerical => return Err(cause),
            _ => length /= 2.0,
        }
        if length * slope <= f64::EPSILON * from.cost {
            break;
        }
    }
    Ok(None)
}
