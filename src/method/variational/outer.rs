//! The Gauss-Newton outer loop. A line search or Levenberg-Marquardt damping keeps the true cost
//! from rising.

use super::cost::{Cost, Point};
use super::linearised::Linearised;
use super::solver::best_step;
use crate::error::{Kind, Result, bail};
use crate::formats::settings::Table;
use crate::linalg::cg::Stop;
use crate::linalg::vector;

#[derive(Clone, Copy)]
pub struct Limits {
    /// The gradient's norm over the control's. No eigenvalue of the Hessian is below one, so this
    /// bounds the relative error of the control, however badly the problem is conditioned.
    pub tolerance: f64,
    pub max_iterations: usize,
    pub outer_loops: usize,
    damped: bool,
}

impl Limits {
    pub fn read(table: &Table) -> Result<Self> {
        let tolerance =
            table.checked("tolerance", "between 0 and 1", |&tolerance| tolerance > 0.0 && tolerance < 1.0)?;
        Ok(Self {
            tolerance: tolerance.unwrap_or(1e-6),
            max_iterations: table.at_least("max_iterations", 1, Some(1000))?,
            outer_loops: table.at_least("outer_loops", 1, Some(50))?,
            damped: table.choice(
                "safeguard",
                &[("line-search", false), ("levenberg-marquardt", true)],
                Some(false),
            )?,
        })
    }

    /// The gradient at which an inner loop may stop, given the norm of its increment. The margin
    /// spares a linear problem a second outer loop.
    pub fn inner_target(&self, window: &Linearised, increment: f64) -> f64 {
        0.9 * self.tolerance * window.control_norm.max(increment)
    }

    /// The same for a solver whose residual is not the gradient: the factor to reduce it by.
    pub fn inner_reduction(&self, window: &Linearised) -> f64 {
        (0.01 * self.inner_target(window, 0.0) / vector::norm(&window.gradient))
            .max(self.tolerance)
            .max(1e-15)
    }
}

/// An increment of the control, from an inner loop.
pub struct Step {
    pub increment: Vec<f64>,
    pub stop: Stop,
}

pub type InnerLoop<'a> = &'a mut dyn FnMut(&Linearised) -> Result<Step>;

/// Changes in the cost below this part of it are round-off.
const ROUND_OFF: f64 = 1e-11;

/// Minimises the cost from `point`. `is_exact` says that the inner loop needs no checking.
pub fn minimise(
    cost: &Cost,
    mut point: Point,
    limits: Limits,
    is_exact: bool,
    inner: InnerLoop,
) -> Result<Point> {
    let (mut damping, mut cut_off) = (0.0, 0);
    for outer_loop in 0.. {
        let window = Linearised::new(cost, &point)?;
        let (gradient, control) = (vector::norm(&window.gradient), window.control_norm);
        if !(gradient.is_finite() && point.cost.is_finite()) {
            bail!(Numerical, "the cost or its gradient overflowed; check the scale of the values and sigmas");
        }
        if gradient <= limits.tolerance * control {
            break;
        }
        let stop_short = |cause: &str| {
            let reached = if control > 0.0 { gradient / control } else { 1.0 };
            cost.meter.stop_short(format!("{cause} (at {reached:.1e}, for {:e})", limits.tolerance));
        };
        // No step can gain more than half the gradient's square.
        let negligible = ROUND_OFF * (1.0 + point.cost);
        if outer_loop == limits.outer_loops {
            if gradient * gradient > 1e-4 * negligible && !(is_exact && cost.is_quadratic()) {
                stop_short(&format!("method.outer_loops = {outer_loop} was reached"));
            }
            break;
        }

        let (step, next) = safeguarded(&window, limits, &mut damping, inner)?;
        cut_off += usize::from(step.stop == Stop::MaxIterations);
        // With very precise observations, the gradient is mostly round-off and so are the
        // iterative solvers' steps: a small step then proves nothing.
        let is_reliable = is_exact || step.stop != Stop::MaxIterations && gradient <= 0.01 * control.max(1.0);
        let at_stake = if is_reliable {
            vector::dot(&window.gradient, &step.increment).abs()
        } else {
            gradient * gradient
        };
        let stalled = next.as_ref().is_none_or(|next| next.cost == point.cost);
        if stalled && at_stake > negligible {
            stop_short(
                "no step lowers the cost; if some observations are very precise, use solver \"direct\"",
            );
        }
        point = next.unwrap_or(point);
        cost.meter.note(|diagnostics| diagnostics.outer_loops += 1);
        cost.meter.trace(false, || Ok(point.cost));
        if stalled {
            break;
        }
    }
    if cut_off > 0 {
        let warning =
            format!("{cut_off} inner loops reached method.max_iterations = {}", limits.max_iterations);
        cost.meter.note(|diagnostics| diagnostics.warnings.push(warning));
    }
    Ok(point)
}

/// The same loop for an inner one that only approximates the step, and so leaves a gradient. It ends
/// when the cost stops falling. Such a step misjudges how far to go, and even which way.
pub fn descend(cost: &Cost, mut point: Point, limits: Limits, inner: InnerLoop) -> Result<Point> {
    let mut damping = 0.0;
    for _ in 0..if cost.is_quadratic() { 1 } else { limits.outer_loops } {
        let before = point.cost;
        let stop;
        if cost.is_quadratic() {
            let step = inner(&Linearised::without_gradient(cost, &point)?)?;
            (stop, point) = (step.stop, lowest_along(cost, point, &step.increment)?);
        } else {
            let mut scaled = |window: &Linearised| {
                inner(window)
                    .and_then(|step| Ok(Step { increment: best_step(window, [step.increment])?, ..step }))
            };
            let (step, next) =
                safeguarded(&Linearised::new(cost, &point)?, limits, &mut damping, &mut scaled)?;
            (stop, point) = (step.stop, next.unwrap_or(point));
        }
        if stop == Stop::MaxIterations {
            cost.meter.stop_short(format!(
                "the reduced solve reached method.max_iterations = {}",
                limits.max_iterations
            ));
        }
        cost.meter.note(|diagnostics| diagnostics.outer_loops += 1);
        cost.meter.trace(false, || Ok(point.cost));
        if before - point.cost <= limits.tolerance * before {
            break;
        }
    }
    Ok(point)
}

/// The minimum of a quadratic cost along a direction, from one run of the model.
fn lowest_along(cost: &Cost, mut point: Point, direction: &[f64]) -> Result<Point> {
    let (states, mut seen) =
        (Linearised::without_gradient(cost, &point)?.increments(direction)?, vec![0.0; cost.observations()]);
    cost.steps
        .iter()
        .enumerate()
        .for_each(|(k, observed)| observed.tangent(states.column(k), &mut seen[cost.observed_at(k)]));
    let slope = vector::dot(&seen, &point.innovations) - vector::dot(direction, &point.control);
    let length = slope / (vector::dot(direction, direction) + vector::dot(&seen, &seen));
    if length.is_finite() {
        vector::add(&mut point.control, length, direction);
        vector::add(&mut point.trajectory, length, &states);
        vector::add(&mut point.innovations, -length, &seen);
        point.cost = (vector::dot(&point.control, &point.control)
            + vector::dot(&point.innovations, &point.innovations))
            / 2.0;
    }
    Ok(point)
}

/// An inner loop, and a point with a lower cost if it leads to one.
fn safeguarded(
    window: &Linearised,
    limits: Limits,
    damping: &mut f64,
    inner: InnerLoop,
) -> Result<(Step, Option<Point>)> {
    if limits.damped {
        return damped_step(window, damping, inner);
    }
    let step = inner(window)?;
    let next = line_search(window, &step.increment)?;
    Ok((step, next))
}

/// The point `length` along an increment; `None` where the model blows up, which is just too far.
fn trial(window: &Linearised, increment: &[f64], length: f64) -> Result<Option<Point>> {
    let mut control = window.point.control.clone();
    vector::add(&mut control, length, increment);
    match window.evaluate(control) {
        Err(cause) if cause.kind == Kind::Numerical => Ok(None),
        evaluated => evaluated.map(Some),
    }
}

/// Halves the step until the cost falls by a part of what its slope promises (Armijo's rule).
fn line_search(window: &Linearised, increment: &[f64]) -> Result<Option<Point>> {
    let (cost, slope) = (window.point.cost, -vector::dot(&window.gradient, increment));
    for length in (0..40).map(|halvings| 0.5f64.powi(halvings)) {
        let accepted = trial(window, increment, length)?
            .filter(|trial| trial.cost <= cost - 1e-4 * length * slope.max(0.0));
        if accepted.is_some() || length * slope <= f64::EPSILON * cost {
            return Ok(accepted);
        }
    }
    Ok(None)
}

/// Levenberg-Marquardt: solves with `A + damping I`, and damps more until the cost falls by a part
/// of what the linearisation predicts, and less when it falls by most of it.
fn damped_step(window: &Linearised, damping: &mut f64, inner: InnerLoop) -> Result<(Step, Option<Point>)> {
    let (cost, mut growth) = (window.point.cost, 4.0);
    loop {
        let damped = window.damped(*damping);
        let mut step = inner(&damped)?;
        vector::scale(&mut step.increment, damped.scale);
        let predicted = cost - window.quadratic_cost(&step.increment)?;
        let next =
            trial(window, &step.increment, 1.0)?.filter(|next| next.cost <= cost - 1e-4 * predicted.max(0.0));
        let achieved = next.as_ref().map_or(0.0, |next| (cost - next.cost) / predicted);
        if achieved > 0.75 {
            *damping = if *damping > 0.1 { *damping / 4.0 } else { 0.0 };
        } else if achieved < 0.25 {
            *damping = (*damping * growth).max(1.0);
            growth *= 2.0;
        }
        if next.is_some() || predicted.is_nan() || predicted <= 4.0 * f64::EPSILON * cost || *damping > 1e30 {
            return Ok((step, next));
        }
    }
}
