//! `varcast push` and `varcast advance`.

use std::time::Duration;

use clap::Args;
use jiff::Timestamp;

use super::client::{Client, Target};
use super::intake::{BATCH, Files};
use super::terminal;
use crate::error::{Context, Kind, Result, bail, error};
use crate::formats::observations::Report;
use crate::formats::time;
use crate::remote::v1::advance_request;
use crate::remote::{Wire, timestamp, v1};

#[derive(Args)]
#[command(mut_arg("max_empty_windows", |argument| argument.requires("advance")))]
pub struct Push {
    #[command(flatten)]
    target: Target,

    #[command(flatten)]
    files: Files,

    /// Then close every window up to the latest row's, and wait for the analyses
    #[arg(long)]
    advance: bool,
}

/// The reports as a stream of requests. There is always one, so that the system's name is checked.
pub fn batches(
    system: &str,
    reports: Vec<Report>,
) -> impl tokio_stream::Stream<Item = v1::PushObservationsRequest> + use<> {
    let (system, count, mut reports) =
        (system.to_string(), reports.len().div_ceil(BATCH).max(1), reports.into_iter());
    tokio_stream::iter((0..count).map(move |_| v1::PushObservationsRequest {
        system: system.clone(),
        observations: reports.by_ref().take(BATCH).map(Wire::wire).collect(),
    }))
}

impl Push {
    pub async fn run(self) -> Result<()> {
        let (mut intake, reports) = self.files.read()?;
        let (mut client, total) = (self.target.connect().await?, reports.len());
        let bar = terminal::progress(total as u64, "observations");
        let mut answers = client.push_observations(batches(&self.target.system, reports)).await?.into_inner();
        loop {
            let judged = intake.judged();
            let unfinished =
                format_args!("{judged} of {total} rows were acknowledged, and it is safe to push all again")
                    .to_string();
            match answers.message().await.map_err(crate::error::Error::from) {
                Ok(Some(tally)) => intake.record(&tally),
                Ok(None) if judged == total => break,
                Ok(None) => bail!(Io, "{unfinished}: the daemon ended the call"),
                Err(cause) if cause.kind == Kind::Io => return Err(cause).at(unfinished),
                Err(cause) => return Err(cause),
            }
            bar.set_position(intake.judged() as u64);
        }
        drop(bar);
        intake.summarise();
        if let Some(cycle) = intake.last_cycle().filter(|_| self.advance) {
            let (target, limit) =
                (advance_request::Target::LastCycle(cycle as i64), Some(intake.max_empty_windows() as i64));
            let request = v1::AdvanceRequest {
                system: self.target.system,
                target: Some(target),
                max_empty_windows: limit,
            };
            let closed = client
                .get_system(v1::GetSystemRequest { name: request.system.clone() })
                .await?
                .into_inner()
                .closed_window_count;
            advance(client, request).await.map_err(|cause| intake.blame(cause, closed as u64))?;
        }
        intake.verdict()
    }
}

#[derive(Args)]
pub struct Advance {
    #[command(flatten)]
    target: Target,

    /// Close the windows that end at or before this time
    #[arg(long, value_name = "TIME", value_parser = time::instant)]
    to: Timestamp,

    /// The longest run of empty windows to close [default: 10000]
    #[arg(long, value_name = "N")]
    max_empty_windows: Option<u32>,
}

impl Advance {
    pub async fn run(self) -> Result<()> {
        let (client, target) =
            (self.target.connect().await?, Some(advance_request::Target::EndTime(self.to.wire())));
        let request = v1::AdvanceRequest {
            system: self.target.system,
            target,
            max_empty_windows: self.max_empty_windows.map(i64::from),
        };
        advance(client, request).await.map_err(|cause| match cause.kind {
            Kind::OutOfRange => error!(OutOfRange, "{cause}; check --to, or raise --max-empty-windows"),
            _ => cause,
        })
    }
}

/// Makes the call, and shows the cycles as they finish.
async fn advance(mut client: Client, request: v1::AdvanceRequest) -> Result<()> {
    let (mut watcher, name) = (client.clone(), request.system.clone());
    let show = async {
        let mut bar = None;
        loop {
            tokio::time::sleep(Duration::from_millis(250)).await;
            if let Ok(system) = watcher
                .get_system(v1::GetSystemRequest { name: name.clone() })
                .await
                .map(tonic::Response::into_inner)
            {
                let bar = bar
                    .get_or_insert_with(|| terminal::progress(system.closed_window_count as u64, "cycles"));
                bar.set_position(system.finished_cycle_count as u64);
            }
        }
    };
    let system = tokio::select! {
        response = client.advance(request) => response?.into_inner().system.unwrap_or_default(),
        never = show => never,
    };
    match timestamp(system.analysis_time) {
        Ok(time) => terminal::note(format_args!(
            "{} cycles finished; the latest analysis is for {time}",
            system.finished_cycle_count
        )),
        Err(_) => terminal::note("no window ends by then"),
    }
    Ok(())
}
