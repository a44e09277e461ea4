//! Streams analyses and forecasts, in chunks.

use std::ops::Range;
use std::sync::Arc;

use super::{Outbox, not_negative};
use crate::cycle::{Products, Tracker};
use crate::daemon::blocking;
use crate::daemon::runner::{Progress, Runner};
use crate::error::{Result, bail, error};
use crate::remote::v1::read_analysis_request::Steps;
use crate::remote::{CHUNK, Wire, timestamp, v1};
use crate::store::{Position, StoredAnalysis};
use crate::system::System;

fn chunk(
    system: &System,
    step: u64,
    elements: &[usize],
    [mean, std]: [Vec<f64>; 2],
) -> Result<Option<v1::StateChunk>> {
    let time = Some(system.schedule.time(step)?.wire());
    Ok(Some(v1::StateChunk {
        time,
        step: step as i64,
        mean,
        std,
        ..system.problem.grid.labels(elements).wire()
    }))
}

fn stored_steps(runner: &Runner, wanted: Option<Steps>) -> Result<Range<u64>> {
    let (Position { finished, oldest, .. }, schedule) = (runner.progress().at, &runner.system.schedule);
    let end = if finished == 0 { 0 } else { finished * schedule.window + 1 };
    Ok(match wanted {
        None if finished == 0 => bail!(
            NotFound,
            "system {:?} has no analysis yet; close a window with `advance`",
            runner.system.name
        ),
        None => end - 1..end,
        Some(Steps::Cycle(cycle)) => match not_negative(cycle, "cycle")? {
            cycle if cycle < oldest => bail!(NotFound, "retention has removed the cycles before {oldest}"),
            cycle if cycle < finished => {
                *schedule.steps_of(cycle).start()..schedule.steps_of(cycle).end() + 1
            }
            _ => bail!(NotFound, "cycle {cycle} has not finished; {finished} cycles have"),
        },
        Some(Steps::TimeRange(range)) => {
            let [from, to] = [range.start_time, range.end_time]
                .map(|time| time.map(|time| timestamp(Some(time))).transpose());
            let (from, to) = (from?, to?);
            if from.zip(to).is_some_and(|(from, to)| from > to) {
                bail!(Invalid, "the time range ends before it starts");
            }
            if oldest > 0 && to.is_some_and(|to| schedule.floor(to) <= (oldest * schedule.window) as i64) {
                bail!(NotFound, "retention has removed that range, with the cycles before {oldest}");
            }
            from.map_or(0, |time| schedule.ceiling(time)).max(*schedule.steps_of(oldest).start())
                ..to.map_or(end, |time| end.min((schedule.floor(time) + 1).max(0) as u64))
        }
    })
}

/// What is left of a query of analyses.
struct Cursor {
    runner: Arc<Runner>,
    steps: Range<u64>,
    elements: Vec<usize>,
    /// Where to go on among the elements, at the first of the steps.
    first: usize,
}

impl Cursor {
    /// The most steps in a turn.
    const STEPS: usize = 64;

    /// About a chunk of values, and the cursor again unless that was all.
    fn read(mut self) -> Result<(Vec<v1::ReadAnalysisResponse>, Option<Self>)> {
        let (Runner { system, ledger, .. }, mut messages) = (&*self.runner, Vec::new());
        for _ in 0..(CHUNK / self.elements.len().max(1)).clamp(1, Self::STEPS).min(self.steps.clone().count())
        {
            let (step, end) = (self.steps.start, self.elements.len().min(self.first + CHUNK));
            let cycle = system.schedule.cycle_of(step);
            let StoredAnalysis { elements, mean, std, revision } =
                ledger.analysis(cycle, step, &self.elements[self.first..end])?;
            if !elements.is_empty() {
                let chunk = chunk(system, step, &elements, [mean, std])?;
                messages.push(v1::ReadAnalysisResponse {
                    chunk,
                    cycle: cycle as i64,
                    revision: revision as i64,
                });
            }
            (self.steps.start, self.first) =
                if end < self.elements.len() { (step, end) } else { (step + 1, 0) };
        }
        Ok((messages, Some(self).filter(|cursor| !cursor.steps.is_empty())))
    }
}

pub(super) async fn analysis(
    runner: Arc<Runner>,
    request: v1::ReadAnalysisRequest,
    outbox: Outbox<v1::ReadAnalysisResponse>,
) -> Result<()> {
    let mut is_owed = !matches!(request.steps, Some(Steps::TimeRange(_)));
    let steps = stored_steps(&runner, request.steps)?;
    let selection = request.selection.unwrap_or_default().into();
    // No thread waits for a slow client: each turn is its own small job. A short query takes one,
    // since waking threads is most of its time.
    let mut turn = blocking(move || {
        let elements = runner.system.problem.grid.select(&selection)?;
        Cursor { runner, steps, elements, first: 0 }.read()
    })
    .await?;
    loop {
        let (messages, rest) = turn;
        for message in messages {
            outbox.send(message).await?;
            is_owed = false;
        }
        let Some(cursor) = rest else { break };
        turn = blocking(|| cursor.read()).await?;
    }
    if is_owed {
        bail!(NotFound, "none of that is stored; see the system's `output` table");
    }
    Ok(())
}

pub(super) fn forecast(
    runner: &Runner,
    request: v1::ReadForecastRequest,
    outbox: &Outbox<v1::ReadForecastResponse>,
) -> Result<()> {
    let (system, Progress { at: Position { finished, .. }, checkpoint, .. }) =
        (&runner.system, runner.progress());
    let (lead, products) =
        (request.lead.ok_or_else(|| error!(Invalid, "give a lead"))?.try_into()?, Products::from(&request));
    let elements = system.problem.grid.select(&request.selection.unwrap_or_default().into())?;
    let (base_time, mut tracker) = (
        Some(system.schedule.time(finished * system.schedule.window)?.wire()),
        Tracker::new(&products, &elements),
    );
    system.forecast(finished, &checkpoint, lead, products.members_needed()?, &mut |estimate, members| {
        let columns = tracker.columns(members);
        // The more columns, the fewer elements keep a message small.
        let length = (32 * CHUNK / (1 + columns.len() + products.thresholds.len())).clamp(1, CHUNK);
        (0..).step_by(length).zip(elements.chunks(length)).try_for_each(|(first, elements)| {
            let values = [&estimate.mean, &estimate.std]
                .map(|values| elements.iter().filter_map(|&element| values.get(element).copied()).collect());
            let mut chunk = chunk(system, estimate.step, elements, values)?;
            chunk.iter_mut().for_each(|chunk| chunk.add_columns(&columns, first..first + elements.len()));
            outbox.send_blocking(v1::ReadForecastResponse { chunk, base_time })
        })
    })
}
