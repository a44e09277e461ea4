//! Quality control: which of a window's observations are assimilated.

use std::collections::{BTreeMap, BTreeSet};

use super::Cycler;
use crate::error::{Error, Result};
use crate::formats::settings::{Table, nearest};
use crate::grid::{Grid, Neighbours, Position};
use crate::linalg::Block;
use crate::method::forecast::{self, Members, Outlook};
use crate::method::{Checkpoint, Estimate, Method, Problem};
use crate::observation::{Identity, Observation, Window};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Used,
    Evaluated,
    Blocked,
    OutOfRange,
    Frozen,
    FarFromBackground,
}

impl Verdict {
    pub fn is_rejection(self) -> bool {
        !matches!(self, Self::Used | Self::Evaluated)
    }
}

/// The checks of one variable.
#[derive(Clone, Default)]
struct Rules {
    range: Option<Vec<f64>>,
    /// In standard deviations of the expected departure.
    background: Option<f64>,
    /// The run of equal values from which a sensor counts as frozen.
    frozen: Option<usize>,
    /// In sigmas.
    huber: Option<f64>,
    block: BTreeSet<String>,
    evaluate: BTreeSet<String>,
}

pub struct Quality {
    common: Rules,
    by_variable: BTreeMap<String, Rules>,
}

/// The nearest sensors that can vouch for an observation.
const BUDDIES: usize = 4;
/// The median size of a standard normal number.
const NORMAL_MEDIAN: f64 = 0.674_489_750_196_081_7;
/// A sensor's run of values is forgotten after this many cycles without it.
const MEMORY: f64 = 100.0;

impl Rules {
    fn read(table: &Table, common: &Self, problem: &Problem, method: &dyn Method) -> Result<Self> {
        let grid = &problem.grid;
        let positive = |key: &str| table.checked(key, "positive", |&value: &f64| value > 0.0);
        let names = |key: &str, common: &BTreeSet<String>| {
            let mut all = common.clone();
            for name in table.get::<Vec<String>>(key)?.into_iter().flatten().filter(|name| !name.is_empty()) {
                let stations =
                    (0..grid.size()).map(|element| grid.station(element)).filter(|name| !name.is_empty());
                if let Some(spelling) = grid.spelling(&name) {
                    all.insert(spelling.into());
                } else if !name.starts_with('#')
                    && let Some(nearest) = nearest(&name, stations)
                {
                    tracing::warn!(
                        "{}: the grid has no station {name:?}, so it must be a source or a station off the grid; the nearest is {nearest:?}",
                        table.name(key)
                    );
                }
                all.insert(name);
            }
            Ok::<_, Error>(all)
        };
        let range = table.checked(
            "range",
            "[lowest, highest]",
            |range: &Vec<f64>| matches!(range[..], [low, high] if low <= high),
        )?;
        let huber = positive("huber")?;
        if huber.is_some() && !method.takes_huber_norm() {
            return Err(
                table.invalid("huber", "only the variational methods have a Huber norm; use `background`")
            );
        }
        if huber.is_some() && problem.instruments.correlation.is_some() {
            return Err(table.invalid(
                "huber",
                "it needs independent observation errors; use `background`, or remove `observation_error`",
            ));
        }
        Ok(Self {
            range: range.or(common.range.clone()),
            background: positive("background")?.or(common.background),
            frozen: table.checked("frozen", "at least 2", |&run: &usize| run >= 2)?.or(common.frozen),
            huber: huber.or(common.huber),
            block: names("block", &common.block)?,
            evaluate: names("evaluate", &common.evaluate)?,
        })
    }

    /// What the observation's name and value say by themselves.
    fn verdict(&self, observation: &Observation, grid: &Grid) -> Verdict {
        let names = [observation.station(grid), &observation.identity.place, &observation.identity.source];
        let is_in = |list: &BTreeSet<String>| names.iter().any(|name| list.contains(*name));
        if is_in(&self.block) {
            Verdict::Blocked
        } else if self.range.as_ref().is_some_and(|range| !(range[0]..=range[1]).contains(&observation.value))
        {
            Verdict::OutOfRange
        } else if is_in(&self.evaluate) {
            Verdict::Evaluated
        } else {
            Verdict::Used
        }
    }
}

impl Quality {
    pub fn read(table: &Table, problem: &Problem, method: &dyn Method) -> Result<Self> {
        let (common, variables) =
            (Rules::read(table, &Rules::default(), problem, method)?, table.table("variables")?);
        let own = |name: String| {
            if problem.instruments.site_variable(&problem.grid, &name).is_none() {
                let nearest =
                    nearest(&name, problem.grid.variables().iter().map(String::as_str)).unwrap_or_default();
                return Err(variables
                    .invalid(&name, format_args!("there is no such variable; the nearest is {nearest:?}")));
            }
            Rules::read(&variables.table(&name)?, &common, problem, method).map(|rules| (name, rules))
        };
        Ok(Self { by_variable: variables.keys().into_iter().map(own).collect::<Result<_>>()?, common })
    }

    fn rules(&self, observation: &Observation) -> &Rules {
        self.by_variable.get(&observation.identity.variable).unwrap_or(&self.common)
    }

    fn any(&self, has: impl Fn(&Rules) -> bool) -> bool {
        self.by_variable.values().chain([&self.common]).any(has)
    }

    /// Whether it can leave any observation out.
    pub fn screens(&self) -> bool {
        self.any(|rules| {
            rules.range.is_some()
                || rules.background.is_some()
                || rules.frozen.is_some()
                || rules.block.len() + rules.evaluate.len() > 0
        })
    }

    /// For [`Observed::huber`](crate::observation::Observed::huber).
    pub(super) fn huber_limits(&self, observations: &[Observation]) -> Vec<f64> {
        if !self.any(|rules| rules.huber.is_some()) {
            return Vec::new();
        }
        observations
            .iter()
            .map(|observation| self.rules(observation).huber.unwrap_or(f64::INFINITY))
            .collect()
    }

    /// A verdict for each of the window's observations, and what to remember of their sensors.
    pub(super) fn screen(
        &self,
        cycler: &Cycler,
        prior: &Checkpoint,
        window: &Window,
        observations: &[Observation],
    ) -> Result<(Vec<Verdict>, Option<Block>)> {
        if !self.screens() {
            return Ok((vec![Verdict::Used; observations.len()], None));
        }
        let mut verdicts: Vec<Verdict> = observations
            .iter()
            .map(|observation| self.rules(observation).verdict(observation, &cycler.problem.grid))
            .collect();
        let sensors = self
            .any(|rules| rules.frozen.is_some())
            .then(|| self.find_frozen(prior, window.cycle, observations, &mut verdicts));
        let mut by_variable: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for (i, observation) in observations.iter().enumerate() {
            if verdicts[i] == Verdict::Used && self.rules(observation).background.is_some() {
                by_variable.entry(&observation.identity.variable).or_default().push(i);
            }
        }
        if !by_variable.is_empty() {
            let surprises = surprises(cycler, prior, window, observations)?;
            let positions: Vec<Position> =
                window.steps.iter().flat_map(|step| step.positions()).copied().collect();
            for members in by_variable.values() {
                let limit = self.rules(&observations[members[0]]).background.unwrap_or(f64::INFINITY);
                for i in outliers(members, limit, observations, &surprises, &positions, &cycler.problem.grid)
                {
                    verdicts[i] = Verdict::FarFromBackground;
                }
            }
        }
        Ok((verdicts, sensors))
    }

    fn find_frozen(
        &self,
        prior: &Checkpoint,
        cycle: u64,
        observations: &[Observation],
        verdicts: &mut [Verdict],
    ) -> Block {
        let known = prior.get(Checkpoint::SENSORS).into_iter().flat_map(Block::each_column);
        let mut runs: BTreeMap<u64, [f64; 3]> = known
            .filter(|sensor| sensor[3] + MEMORY > cycle as f64)
            .map(|sensor| (sensor[0] as u64, [sensor[1], sensor[2], sensor[3]]))
            .collect();
        for (observation, verdict) in observations.iter().zip(verdicts) {
            let Some(limit) = self.rules(observation).frozen else { continue };
            let Identity { variable, place, source, .. } = &observation.identity;
            // Six bytes are exact in a float.
            let hash = blake3::hash([variable, place, source].map(String::as_str).join("\0").as_bytes());
            let key = hash.as_bytes()[..6].iter().fold(0, |key, &byte| key << 8 | u64::from(byte));
            let run = runs.entry(key).or_default();
            *run = [
                observation.value,
                if run[0] == observation.value { run[1] + 1.0 } else { 1.0 },
                cycle as f64,
            ];
            if run[1] >= limit as f64 && !verdict.is_rejection() {
                *verdict = Verdict::Frozen;
            }
        }
        Block::new(
            4,
            runs.len(),
            runs.iter().flat_map(|(&key, run)| [key as f64, run[0], run[1], run[2]]).collect(),
        )
    }
}

/// Each observation's departure from the forecast through the window, over the standard deviation
/// that their two errors give it.
fn surprises(
    cycler: &Cycler,
    prior: &Checkpoint,
    window: &Window,
    observations: &[Observation],
) -> Result<Vec<f64>> {
    let (problem, mut surprises) = (&cycler.problem, Vec::new());
    let mut outlook = if cycler.method.has_fixed_background() {
        Outlook::Normal { root: None, is_dense: false, with_std: true }
    } else {
        cycler.method.outlook(problem, prior, window.cycle)?
    };
    if let Outlook::Normal { with_std, .. } = &mut outlook {
        *with_std = true;
    }
    let mut compare = |estimate: Estimate| {
        let observed = &window.steps[(estimate.step - window.first_step) as usize];
        let (mut predicted, spread) =
            (vec![0.0; observed.len()], observed.spread(&estimate.mean, &estimate.std)?);
        observed.predict(&estimate.mean, &mut predicted)?;
        let own = observations[surprises.len()..].iter().zip(predicted.into_iter().zip(spread));
        surprises.extend(own.map(|(observation, (predicted, spread))| {
            (observation.value - predicted) / observation.sigma.hypot(spread)
        }));
        Ok(())
    };
    if !window.steps[0].is_empty() {
        compare(outlook.at_start(problem, window.first_step, prior.state()))?;
    }
    let observed_steps = window.steps.iter().rposition(|step| !step.is_empty()).unwrap_or(0) as u64;
    let steps = window.first_step..window.first_step + observed_steps;
    forecast::run(
        problem,
        outlook,
        prior.state(),
        window.cycle,
        steps,
        Members::None,
        &mut |estimate, _| compare(estimate),
    )?;
    Ok(surprises)
}

/// Those of one variable's observations that are beyond `limit`, with nothing to vouch for them.
///
/// Where most sensors are far from the background, it is the background that is wrong, and the
/// limit widens. A local event is kept if half the nearest sensors see it too: beyond half the
/// limit, and at least a fifth as large.
fn outliers(
    members: &[usize],
    limit: f64,
    observations: &[Observation],
    surprises: &[f64],
    positions: &[Position],
    grid: &Grid,
) -> Vec<usize> {
    if members.iter().all(|&i| surprises[i].abs() <= limit) {
        return Vec::new();
    }
    let mut sensors: BTreeMap<[&str; 2], Vec<usize>> = BTreeMap::new();
    for &i in members {
        sensors
            .entry([&observations[i].identity.place, &observations[i].identity.source])
            .or_default()
            .push(i);
    }
    let sensors: Vec<Vec<usize>> = sensors.into_values().collect();
    let median = |mut sizes: Vec<f64>| {
        let middle = (sizes.len() - 1) / 2;
        *sizes.select_nth_unstable_by(middle, f64::total_cmp).1
    };
    let typical =
        median(sensors.iter().map(|own| median(own.iter().map(|&i| surprises[i].abs()).collect())).collect());
    let limit = limit * if sensors.len() > 2 { (typical / NORMAL_MEDIAN).max(1.0) } else { 1.0 };

    let places: Vec<Position> =
        sensors.iter().map(|own| positions[own[0]].map(|at| if at.is_nan() { 0.0 } else { at })).collect();
    let (neighbours, needed) =
        (Neighbours::new(&places, grid.metric()), (sensors.len() - 1).min(BUDDIES).div_ceil(2).max(1));
    let is_vouched_for = |sensor: usize, i: usize| {
        let agrees = |&other: &usize| {
            let closest =
                sensors[other].iter().min_by_key(|&&j| observations[j].step.abs_diff(observations[i].step));
            closest.is_some_and(|&j| surprises[j] / surprises[i] > 0.2 && surprises[j].abs() > limit / 2.0)
        };
        neighbours
            .nearest(places[sensor])
            .filter(|&other| other != sensor)
            .take(BUDDIES)
            .filter(agrees)
            .count()
            >= needed
    };
    let all = sensors.iter().enumerate().flat_map(|(sensor, own)| own.iter().map(move |&i| (sensor, i)));
    all.filter(|&(sensor, i)| surprises[i].abs() > limit && !is_vouched_for(sensor, i))
        .map(|(_, i)| i)
        .collect()
}
