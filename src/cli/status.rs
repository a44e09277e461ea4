//! `varcast status`, `watch` and `tunings`.

use std::time::{Duration, Instant};

use clap::Args;

use super::client::Target;
use super::terminal;
use crate::error::{Kind, Result};
use crate::formats::time::Period;
use crate::remote::v1::watch_cycles_response::Event;
use crate::remote::{json, timestamp, v1};

#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    target: Target,

    /// Print JSON, with the fields of the service's `System`
    #[arg(long)]
    json: bool,

    /// Wait this long for a daemon that is starting, such as 30s
    #[arg(long, value_name = "SPAN")]
    wait: Option<Period>,
}

impl Status {
    pub async fn run(self) -> Result<()> {
        // Waiting would not mend these flags.
        self.target.endpoint()?;
        let (began, patience) = (Instant::now(), self.wait.map_or(0.0, Period::seconds));
        let (mut client, mut systems) = loop {
            match self.target.connect().await {
                Err(cause) if cause.kind == Kind::Io && began.elapsed().as_secs_f64() < patience => {
                    tokio::time::sleep(Duration::from_millis(100)).await
                }
                client => break (client?, Vec::new()),
            }
        };
        if self.target.system.is_empty() {
            let mut page_token = String::new();
            while systems.is_empty() || !page_token.is_empty() {
                let page = client
                    .list_systems(v1::ListSystemsRequest { page_size: 0, page_token })
                    .await?
                    .into_inner();
                systems.extend(page.systems);
                page_token = page.next_page_token;
            }
        } else {
            systems.push(
                client.get_system(v1::GetSystemRequest { name: self.target.system }).await?.into_inner(),
            );
        }
        if self.json {
            return terminal::print_json(
                &systems.iter().map(|system| json("System", system)).collect::<Result<Vec<_>>>()?,
            );
        }
        let row = |system: &v1::System| {
            vec![
                system.name.trim_start_matches("systems/").into(),
                system.state().as_str_name().to_lowercase(),
                system.finished_cycle_count.to_string(),
                (system.closed_window_count - system.finished_cycle_count).to_string(),
                timestamp(system.analysis_time).map_or("-".into(), |time| time.to_string()),
                system.failure.clone(),
            ]
        };
        let failure = if systems.iter().any(|system| !system.failure.is_empty()) { "failure" } else { "" };
        terminal::print_table(
            &["system", "state", "cycles", "waiting", "latest analysis", failure],
            &systems.iter().map(row).collect::<Vec<_>>(),
        )?;
        let mut alerts =
            systems.iter().flat_map(|system| system.alerts.iter().map(move |alert| (&system.name, alert)));
        alerts.try_for_each(|(name, alert)| {
            terminal::print(format_args!("alert: {}: {alert}", name.trim_start_matches("systems/")))
        })
    }
}

#[derive(Args)]
pub struct Watch {
    #[command(flatten)]
    target: Target,

    /// Start at this cycle [default: the next to finish]
    #[arg(long, value_name = "N")]
    first_cycle: Option<i64>,

    /// Print a line of JSON for each event, with the fields of the service's `WatchCyclesResponse`
    #[arg(long)]
    json: bool,
}

impl Watch {
    pub async fn run(self) -> Result<()> {
        let mut client = self.target.connect().await?;
        let mut events = client
            .watch_cycles(v1::WatchCyclesRequest {
                system: self.target.system,
                first_cycle: self.first_cycle,
            })
            .await?
            .into_inner();
        while let Some(message) = events.message().await? {
            match message.event {
                _ if self.json => terminal::print(json("WatchCyclesResponse", &message)?)?,
                Some(Event::Failure(cause)) => terminal::print(format_args!("failed in {cause}"))?,
                Some(Event::Cycle(cycle) | Event::Revision(cycle)) => {
                    let v1::Diagnostics {
                        observation_count,
                        rejected_count,
                        iteration_count,
                        chi_squared,
                        ..
                    } = cycle.diagnostics.unwrap_or_default();
                    let revision = if cycle.revision > 0 {
                        format!(", revision {}", cycle.revision)
                    } else {
                        String::new()
                    };
                    terminal::print(format_args!(
                        "cycle {}{revision}, to {}: {observation_count} used, {rejected_count} rejected, chi-squared {chi_squared:.2}, {iteration_count} iterations",
                        cycle.number,
                        timestamp(cycle.end_time)?
                    ))?;
                }
                None => {}
            }
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct Tunings {
    #[command(flatten)]
    target: Target,
}

impl Tunings {
    pub async fn run(self) -> Result<()> {
        let (mut client, mut page_token) = (self.target.connect().await?, Some(String::new()));
        while let Some(token) = page_token {
            let request = v1::ListTuningsRequest {
                parent: self.target.system.clone(),
                page_size: 20,
                page_token: token,
            };
            let page = client.list_tunings(request).await?.into_inner();
            for v1::Tuning { number, create_time, settings } in page.tunings {
                terminal::print(format_args!(
                    "# Tuning {number}, from {:.0}\n{settings}",
                    timestamp(create_time)?
                ))?;
            }
            page_token = Some(page.next_page_token).filter(|token| !token.is_empty());
        }
        Ok(())
    }
}
