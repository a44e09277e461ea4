//! `varcast demo`: a real daemon, fed over gRPC from a simulated Lorenz-96 truth.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Duration;

use clap::Args;

use super::client::{Client, Target};
use super::{push, serve, terminal};
use crate::daemon::Daemon;
use crate::daemon::settings::{DEFAULT_ADDRESS, Settings};
use crate::error::{Result, bail};
use crate::experiment::nature::Nature;
use crate::formats::observations::{Place, Report};
use crate::formats::settings::Document;
use crate::linalg::vector::rms_difference;
use crate::model;
use crate::observation::Observation;
use crate::remote::v1;
use crate::system::System;

const SYSTEM: &str = include_str!("../../config/lorenz96.toml");
const CYCLES: i64 = 60;
/// The run without assimilation starts near the truth, and takes this long to lose it.
const SPIN_UP: usize = 10;

#[derive(Args)]
pub struct Demo {
    /// Keep running, a cycle a second, for the status page and for other commands
    #[arg(long)]
    live: bool,

    /// The address to serve on [default: a free port; with --live, 127.0.0.1:7457]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
}

fn system() -> Result<System> {
    System::build(&Document::parse(SYSTEM, Path::new(""))?, "demo")
}

impl Demo {
    pub async fn run(self) -> Result<()> {
        let (folder, stop) = (tempfile::tempdir()?, serve::termination()?);
        let listen =
            self.listen.unwrap_or_else(|| if self.live { DEFAULT_ADDRESS } else { "127.0.0.1:0" }.into());
        let daemon = Daemon::start(vec![system()?], &Settings::on(listen, folder.path())?).await?;
        let target = Target::at(daemon.address()?);
        terminal::note(format_args!(
            "A daemon at {} runs weak-constraint 4D-Var on Lorenz-96, a day to a cycle.",
            target.server
        ));
        terminal::note(format_args!("All 40 variables are observed every 6 hours, with an error of 1."));
        if self.live {
            terminal::note(format_args!(
                "Open http://{0}/, or try `varcast forecast --server {0} --lead 2d`. Ctrl-C ends the demo.",
                target.server
            ));
        }
        tokio::select! {
            served = daemon.serve(stop) => served,
            fed = async { feed(target.connect().await?, self.live).await } => fed,
        }
    }
}

/// The root mean square error of one cycle's analysis, of the forecast that preceded it, and of
/// the model left to itself.
type Errors = [f64; 3];

async fn feed(mut client: Client, live: bool) -> Result<()> {
    // The daemon has logged what loading it says.
    let system = tracing::subscriber::with_default(tracing::subscriber::NoSubscriber::new(), system)?;
    let (mut nature, mut free_run) = (Nature::new(&system), system.problem.background.state.clone());
    nature.advance()?;
    let mut history = VecDeque::new();
    terminal::print(format_args!(
        "\n{:>7}  {:>14}  {:>14}  {:>15}",
        "cycle", "analysis error", "1-day forecast", "no assimilation"
    ))?;
    let show = |label: &str, [analysis, forecast, free]: Errors| {
        terminal::print(format_args!("{label:>7}  {analysis:14.2}  {forecast:14.2}  {free:15.2}"))
    };
    for cycle in 0..if live { i64::MAX } else { CYCLES } {
        let mut reports = Vec::new();
        for step in system.schedule.steps_of(cycle as u64).filter(|&step| step > 0) {
            model::advance(&*system.problem.model, step - 1, &free_run.clone(), &mut free_run)?;
            reports.extend((0..).zip(nature.advance()?).map(
                |(index, Observation { identity, value, sigma, .. })| Report {
                    time: identity.time,
                    place: Place { index: Some(index), ..Place::default() },
                    value,
                    sigma,
                    ..Report::default()
                },
            ));
        }
        let lead = Some(v1::read_forecast_request::Lead::LeadSteps(system.schedule.window as i64));
        let forecast =
            last(client.read_forecast(v1::ReadForecastRequest { lead, ..Default::default() }).await?)
                .await?
                .chunk;
        last(client.push_observations(tokio_stream::once(push::request("", reports))).await?).await?;
        client
            .advance(v1::AdvanceRequest {
                target: Some(v1::advance_request::Target::LastCycle(cycle)),
                ..Default::default()
            })
            .await?;
        let analysis = last(client.read_analysis(v1::ReadAnalysisRequest::default()).await?).await?.chunk;

        let errors = [&analysis.unwrap_or_default().mean, &forecast.unwrap_or_default().mean, &free_run]
            .map(|state| rms_difference(state, &nature.truth));
        if live || cycle % 5 == 4 {
            show(&cycle.to_string(), errors)?;
        }
        if live {
            // The first cycles go quickly, so that the page has something to show.
            tokio::time::sleep(Duration::from_secs((cycle >= CYCLES / 2).into())).await;
        } else {
            history.push_back(errors);
        }
    }
    history.drain(..SPIN_UP);
    show(
        "mean",
        [0, 1, 2]
            .map(|column| history.iter().map(|errors| errors[column]).sum::<f64>() / history.len() as f64),
    )?;
    terminal::note(format_args!(
        "\nErrors are root mean squares against the truth; the mean leaves out the first {SPIN_UP} cycles."
    ));
    Ok(())
}

async fn last<T>(response: tonic::Response<tonic::Streaming<T>>) -> Result<T> {
    let (mut stream, mut last) = (response.into_inner(), None);
    while let Some(message) = stream.message().await? {
        last = Some(message);
    }
    last.map_or_else(|| bail!(Io, "the daemon sent nothing"), Ok)
}
