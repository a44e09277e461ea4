//! `varcast push` and `varcast advance`.

use std::time::Duration;

use clap::Args;
use jiff::Timestamp;
use tokio_stream::wrappers::ReceiverStream;

use super::client::{Client, Target};
use super::files::Files;
use super::terminal;
use crate::error::{Context, Kind, Result, error};
use crate::formats::layout::{Known, Layout};
use crate::formats::observations::Report;
use crate::formats::time;
use crate::remote::v1::advance_request;
use crate::remote::{Wire, timestamp, v1};

#[derive(Args)]
#[command(mut_arg("max_empty_windows", |argument| argument.requires("advance")))]
pub struct Push {
    #[command(flatten)]
    target: Target,

    /// Then close every window up to the latest row's, and wait for the analyses
    #[arg(long)]
    advance: bool,

    #[command(flatten)]
    files: Files,
}

pub fn request(system: &str, reports: Vec<Report>) -> v1::PushObservationsRequest {
    v1::PushObservationsRequest {
        system: system.into(),
        observations: reports.into_iter().map(Wire::wire).collect(),
    }
}

impl Push {
    pub async fn run(self) -> Result<()> {
        let described = async {
            let mut client = self.target.connect().await?;
            let system = client
                .get_system(v1::GetSystemRequest { name: self.target.system.clone() })
                .await?
                .into_inner();
            let layout = Layout::from_table(&system.file_layout.parse().unwrap_or_default())
                .at("the system's `files` table")?;
            let known = Known {
                variables: system.variables,
                quantities: system.quantities,
                size: system.state_size as usize,
            };
            Ok::<_, crate::error::Error>((
                client,
                Layout { system: Some(known), ..layout },
                system.closed_window_count as u64,
            ))
        };
        let described = described.await;
        if self.files.dry_run {
            let defaults = described.map(|(_, layout, _)| layout).inspect_err(|cause| {
                terminal::note(format_args!("note: without the system's `files` table, since {cause}"))
            });
            return self.files.open(defaults.unwrap_or_default(), true)?.show();
        }
        let (mut client, defaults, closed) = described?;
        // The files are read twice, so that nothing is sent if any row cannot be parsed.
        let (sources, mut intake) = (self.files.open(defaults, true)?, self.files.intake());
        let total = sources.read(true, &mut |_, _| Ok(()))?;
        let ((batches, to_send), (sent, origins)) =
            (tokio::sync::mpsc::channel(2), std::sync::mpsc::channel());
        let (bar, system) = (terminal::progress(total, "observations"), self.target.system.clone());
        let reader = tokio::task::spawn_blocking(move || {
            let ended = || error!(Io, "the call ended");
            sources.batches(false, &mut |lines, reports| {
                sent.send(lines)
                    .ok()
                    .and(batches.blocking_send(request(&system, reports)).ok())
                    .ok_or_else(ended)
            })
        });
        let mut answers = client.push_observations(ReceiverStream::new(to_send)).await?.into_inner();
        loop {
            let unfinished = format!(
                "{} of {total} rows were acknowledged, and it is safe to push all again",
                intake.judged
            );
            match answers.message().await.map_err(crate::error::Error::from) {
                Ok(Some(tally)) => intake.record(&origins.try_recv().unwrap_or_default(), &tally),
                Ok(None) => break reader.await.unwrap_or(Ok(())).at(unfinished)?,
                Err(cause) if cause.kind == Kind::Io => return Err(cause).at(unfinished),
                Err(cause) => return Err(cause),
            }
            bar.set_position(intake.judged);
        }
        drop(bar);
        intake.summarise();
        if let Some(cycle) = intake.last_cycle().filter(|_| self.advance) {
            let (target, limit) =
                (advance_request::Target::LastCycle(cycle as i64), Some(intake.max_empty_windows as i64));
            let request = v1::AdvanceRequest {
                system: self.target.system,
                target: Some(target),
                max_empty_windows: limit,
            };
            advance(client, request).await.map_err(|cause| intake.blame(cause, closed))?;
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
