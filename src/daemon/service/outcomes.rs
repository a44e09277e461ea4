//! What became of observations: one by one, and summed up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use prost::Message;

use super::not_negative;
use crate::cycle::Score;
use crate::daemon::runner::Runner;
use crate::error::{Result, bail};
use crate::remote::v1::outcome::Fate;
use crate::remote::{CHUNK, outcomes, v1};

/// The most groups that are summed at once. Moving sensors make one for each place.
const MOST_GROUPS: usize = 200_000;

pub struct Filter {
    cycles: Range<u64>,
    variables: BTreeSet<String>,
    stations: BTreeSet<String>,
}

impl Filter {
    pub fn new(runner: &Runner, filter: Option<v1::ObservationFilter>) -> Result<Self> {
        let (v1::ObservationFilter { first_cycle, last_cycle, variables, stations }, problem) =
            (filter.unwrap_or_default(), &runner.system.problem);
        let own_name = |name: String| match problem.instruments.find(&name) {
            Some(_) => Ok(name),
            None => {
                problem.grid.find_variable(&name).map(|variable| problem.grid.variables()[variable].clone())
            }
        };
        let first = not_negative(first_cycle.unwrap_or(0), "first_cycle")?.max(runner.progress().at.oldest);
        let end = not_negative(last_cycle.unwrap_or(i64::MAX), "last_cycle")? + 1;
        Ok(Self {
            cycles: first..end,
            variables: variables.into_iter().map(own_name).collect::<Result<_>>()?,
            stations: stations
                .iter()
                .map(|name| problem.grid.spelling(name).unwrap_or(name).into())
                .collect(),
        })
    }

    fn has_variable(&self, variable: &str) -> bool {
        self.variables.is_empty() || self.variables.contains(variable)
    }

    fn admits(&self, outcome: &v1::Outcome) -> bool {
        outcome.observation.as_ref().is_some_and(|observation| {
            self.has_variable(&observation.variable)
                && (self.stations.is_empty()
                    || observation.place.as_ref().is_some_and(|place| self.stations.contains(&place.label())))
        })
    }
}

/// Hands `send` the outcomes in chunks, which may be empty.
pub fn read(
    runner: &Runner,
    filter: &Filter,
    send: &mut dyn FnMut(Vec<v1::Outcome>) -> Result<()>,
) -> Result<()> {
    let (Runner { system, ledger, .. }, mut first) = (runner, filter.cycles.start);
    let mut send = |mut outcomes: Vec<v1::Outcome>| {
        outcomes.retain(|outcome| filter.admits(outcome));
        send(outcomes)
    };
    while let Some(step) =
        ledger.next_observed_step((*system.schedule.steps_of(first).start()).min(i64::MAX as u64))?
    {
        let cycle = system.schedule.cycle_of(step);
        if !filter.cycles.contains(&cycle) {
            break;
        }
        // While a reanalysis is due, what the review lacks is waiting for it.
        let (progress, mut reviewed) = (runner.progress(), BTreeSet::new());
        let is_due = cycle >= progress.at.next || progress.heeded_batches < progress.late_batches;
        let key = |outcome: &v1::Outcome| outcome.observation.as_ref().map(Message::encode_to_vec);
        for chunk in ledger.outcomes(cycle).take_while(|_| cycle < progress.at.finished) {
            let chunk = chunk?;
            reviewed.extend(chunk.iter().filter(|_| is_due).map(key));
            send(chunk)?;
        }
        for fate in [Fate::Waiting, Fate::Late].into_iter().skip(usize::from(!is_due)) {
            for chunk in ledger
                .observations(system.schedule.steps_of(cycle), fate == Fate::Late, &system.problem)?
                .chunks(CHUNK)
            {
                let unjudged = chunk
                    .iter()
                    .map(|observation| outcomes::unjudged(&system.problem.grid, cycle, observation, fate));
                send(
                    unjudged
                        .filter(|outcome| fate == Fate::Late || !reviewed.contains(&key(outcome)))
                        .collect(),
                )?;
            }
        }
        first = cycle + 1;
    }
    Ok(())
}

/// A mean of the terms that could be computed.
#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: f64,
}

impl Mean {
    fn get(self) -> Option<f64> {
        Some(self.sum / self.count).filter(|mean| mean.is_finite())
    }

    fn root(self) -> Option<f64> {
        self.get().filter(|&mean| mean >= 0.0).map(f64::sqrt)
    }
}

#[derive(Default)]
struct Group {
    /// Used, evaluated and rejected.
    counts: [i64; 3],
    /// Of the used and of the evaluated.
    means: [[Mean; 9]; 2],
}

impl Group {
    fn add(&mut self, outcome: &v1::Outcome, sigma: f64) {
        let kind = [Fate::Used, Fate::Evaluated].iter().position(|&fate| fate == outcome.fate()).unwrap_or(2);
        self.counts[kind] += 1;
        let [before, after, influence] =
            [outcome.background_departure, outcome.analysis_departure, outcome.influence]
                .map(|value| value.unwrap_or(f64::NAN));
        // The products of Desroziers et al. (2005) hold only for what was assimilated.
        let product = if kind == 0 { before * after } else { f64::NAN };
        let terms = [
            before,
            before * before,
            after,
            after * after,
            product / sigma / sigma,
            sigma * sigma,
            product,
            before * before - product,
            influence,
        ];
        for (mean, term) in
            self.means.get_mut(kind).into_iter().flatten().zip(terms).filter(|(_, term)| term.is_finite())
        {
            *mean = Mean { sum: mean.sum + term, count: mean.count + 1.0 };
        }
    }

    fn finish(self, cycle: Option<i64>, [variable, station]: [String; 2]) -> v1::Departures {
        let ([used_count, evaluated_count, rejected_count], means) =
            (self.counts, self.means[usize::from(self.counts[0] == 0)]);
        let [
            before,
            before_squared,
            after,
            after_squared,
            chi_squared,
            variance,
            product,
            background,
            influence,
        ] = means;
        v1::Departures {
            cycle,
            variable,
            station,
            used_count,
            evaluated_count,
            rejected_count,
            background_bias: before.get(),
            background_rms: before_squared.root(),
            analysis_bias: after.get(),
            analysis_rms: after_squared.root(),
            chi_squared: chi_squared.get(),
            stated_sigma: variance.root(),
            estimated_sigma: product.root(),
            estimated_background_sigma: background.root(),
            influence: influence.get(),
        }
    }
}

/// Hands `send` a message, which may be empty, at least once for each cycle.
pub fn statistics(
    runner: &Runner,
    request: v1::ComputeStatisticsRequest,
    send: &mut dyn FnMut(v1::ComputeStatisticsResponse) -> Result<()>,
) -> Result<()> {
    let (filter, mut groups) = (Filter::new(runner, request.filter)?, BTreeMap::<[String; 2], Group>::new());
    let (cycles, mut scores) = (
        filter.cycles.start..filter.cycles.end.min(runner.progress().at.finished),
        BTreeMap::<String, BTreeMap<u64, Score>>::new(),
    );
    for cycle in cycles.clone() {
        for chunk in runner.ledger.outcomes(cycle) {
            for outcome in chunk?.iter().filter(|outcome| filter.admits(outcome)) {
                let Some(observation) = &outcome.observation else { continue };
                let station = observation
                    .place
                    .as_ref()
                    .filter(|_| request.by_station)
                    .map(v1::Place::label)
                    .unwrap_or_default();
                groups
                    .entry([observation.variable.clone(), station])
                    .or_default()
                    .add(outcome, observation.sigma);
            }
            if groups.len() > MOST_GROUPS {
                bail!(
                    OutOfRange,
                    "there are more than the limit of {MOST_GROUPS} stations; name some, or ask for fewer cycles"
                );
            }
        }
        for score in runner
            .ledger
            .scores(cycle)?
            .into_iter()
            .filter(|score| filter.stations.is_empty() && filter.has_variable(&score.variable))
        {
            let sum = scores.entry(score.variable).or_default().entry(score.lead_steps as u64).or_default();
            sum.count += score.count as u64;
            sum.forecast += score.count as f64 * score.forecast_rms.powi(2);
            sum.persistence += score.count as f64 * score.persistence_rms.powi(2);
        }
        let done = if request.by_cycle || cycle + 1 == cycles.end {
            std::mem::take(&mut groups)
        } else {
            BTreeMap::new()
        };
        let mut done = done
            .into_iter()
            .map(|(key, group)| group.finish(request.by_cycle.then_some(cycle as i64), key))
            .peekable();
        loop {
            send(v1::ComputeStatisticsResponse {
                departures: done.by_ref().take(CHUNK).collect(),
                ..Default::default()
            })?;
            if done.peek().is_none() {
                break;
            }
        }
    }
    outcomes::scores(&scores).chunks(CHUNK).try_for_each(|chunk| {
        send(v1::ComputeStatisticsResponse { forecast_scores: chunk.into(), ..Default::default() })
    })
}
