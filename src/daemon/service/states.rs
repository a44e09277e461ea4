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
            from.map_or(0, |time| schedule.ceiling(time)).max(*schedule.steps_of(oldest).start())
                ..to.map_or(end, |time| end.min((schedule.floor(time) + 1).max(0) as u64))
        }
    })
}

pub(super) async fn analysis(
    runner: Arc<Runner>,
    request: v1::ReadAnalysisRequest,
    outbox: Outbox<v1::ReadAnalysisResponse>,
) -> Result<()> {
    let mut is_owed = !matches!(request.steps, Some(Steps::TimeRange(_)));
    let steps = stored_steps(&runner, request.steps)?;
    let (selector, selection) = (runner.clone(), request.selection.unwrap_or_default().into());
    let elements: Arc<[usize]> =
        blocking(move || selector.system.problem.grid.select(&selection)).await?.into();
    // No thread waits for a slow client: each read is its own small job.
    for (step, first) in
        steps.flat_map(|step| (0..elements.len()).step_by(CHUNK).map(move |first| (step, first)))
    {
        let (runner, elements) = (runner.clone(), elements.clone());
        let read = blocking(move || {
            let (cycle, elements) =
                (runner.system.schedule.cycle_of(step), &elements[first..elements.len().min(first + CHUNK)]);
            let StoredAnalysis { elements, mean, std, revision } =
                runner.ledger.analysis(cycle, step, elements)?;
            let chunk = chunk(&runner.system, step, &elements, [mean, std])?;
            Ok((!elements.is_empty()).then_some(v1::ReadAnalysisResponse {
                chunk,
                cycle: cycle as i64,
                revision: revision as i64,
            }))
        });
        if let Some(message) = read.await? {
            outbox.send(message).await?;
            is_owed = false;
        }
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
