//! `varcast outcomes` and `varcast statistics`.

use clap::Args;

use super::client::Target;
use super::terminal::{self, figure};
use crate::error::Result;
use crate::formats::states::{Format, as_text};
use crate::remote::{json, timestamp, v1};

#[derive(Args)]
struct Filter {
    /// From this cycle on
    #[arg(long, value_name = "N")]
    first_cycle: Option<i64>,

    /// Up to and including this cycle
    #[arg(long, value_name = "N")]
    last_cycle: Option<i64>,

    /// Only this variable; may be repeated
    #[arg(long, value_name = "NAME")]
    variable: Vec<String>,

    /// Only this station, or '#3' for an element without one; may be repeated
    #[arg(long, value_name = "NAME")]
    station: Vec<String>,
}

impl From<Filter> for Option<v1::ObservationFilter> {
    fn from(Filter { first_cycle, last_cycle, variable, station }: Filter) -> Self {
        Some(v1::ObservationFilter { first_cycle, last_cycle, variables: variable, stations: station })
    }
}

#[derive(Args)]
pub struct Outcomes {
    #[command(flatten)]
    target: Target,

    #[command(flatten)]
    filter: Filter,
}

impl Outcomes {
    pub async fn run(self) -> Result<()> {
        let (mut client, mut out) =
            (self.target.connect().await?, csv::Writer::from_writer(std::io::stdout()));
        let mut chunks = client
            .read_outcomes(v1::ReadOutcomesRequest { system: self.target.system, filter: self.filter.into() })
            .await?
            .into_inner();
        let mut chunk = chunks.message().await?;
        out.write_record(
            "time,cycle,fate,variable,station,source,index,x,y,lat,lon,value,sigma,background_departure,analysis_departure,influence".split(','),
        )?;
        while let Some(v1::ReadOutcomesResponse { outcomes }) = chunk {
            for outcome in outcomes {
                let (fate, observation) =
                    (outcome.fate().as_str_name().to_lowercase(), outcome.observation.unwrap_or_default());
                let place = observation.place.unwrap_or_default();
                let names = [&observation.variable, &place.station, &observation.source]
                    .map(|name| as_text(name, Format::Csv).into_owned());
                let numbers = [
                    place.index.map(|index| index as f64),
                    place.x,
                    place.y,
                    place.lat,
                    place.lon,
                    observation.value,
                    Some(observation.sigma),
                    outcome.background_departure,
                    outcome.analysis_departure,
                    outcome.influence,
                ];
                let first = [timestamp(observation.time)?.to_string(), outcome.cycle.to_string(), fate];
                out.write_record(first.into_iter().chain(names).chain(
                    numbers.map(|number| number.map(|number| number.to_string()).unwrap_or_default()),
                ))?;
            }
            chunk = chunks.message().await?;
        }
        Ok(out.flush()?)
    }
}

#[derive(Args)]
pub struct Statistics {
    #[command(flatten)]
    target: Target,

    #[command(flatten)]
    filter: Filter,

    /// A row for each station
    #[arg(long)]
    by_station: bool,

    /// A row for each cycle
    #[arg(long)]
    by_cycle: bool,

    /// Print JSON, with the fields of the service's `ComputeStatisticsResponse`
    #[arg(long)]
    json: bool,
}

impl Statistics {
    pub async fn run(self) -> Result<()> {
        let (mut client, mut all) = (self.target.connect().await?, v1::ComputeStatisticsResponse::default());
        let request = v1::ComputeStatisticsRequest {
            system: self.target.system,
            filter: self.filter.into(),
            by_station: self.by_station,
            by_cycle: self.by_cycle,
        };
        let mut messages = client.compute_statistics(request).await?.into_inner();
        while let Some(message) = messages.message().await? {
            all.departures.extend(message.departures);
            all.forecast_scores.extend(message.forecast_scores);
        }
        if self.json {
            return terminal::print_json(&json("ComputeStatisticsResponse", &all)?);
        }
        let name = |name: &String| if name.is_empty() { "-".into() } else { name.clone() };
        let departures = |group: &v1::Departures| {
            let counts = [group.used_count, group.evaluated_count, group.rejected_count]
                .map(|count| count.to_string());
            let figures = [
                group.background_bias,
                group.background_rms,
                group.analysis_bias,
                group.analysis_rms,
                group.chi_squared,
                group.stated_sigma,
                group.estimated_sigma,
                group.estimated_background_sigma,
                group.influence,
            ];
            [figure(group.cycle.map(|cycle| cycle as f64)), name(&group.variable), name(&group.station)]
                .into_iter()
                .chain(counts)
                .chain(figures.map(figure))
                .collect()
        };
        let header = "cycle,variable,station,used,evaluated,rejected,bias O-B,RMS O-B,bias O-A,RMS O-A,chi2,sigma,est. sigma,est. B,influence";
        terminal::print_table(
            &header.split(',').collect::<Vec<_>>(),
            &all.departures.iter().map(departures).collect::<Vec<_>>(),
        )?;
        let score = |score: &v1::ForecastScore| {
            let figures =
                [score.lead_steps as f64, score.count as f64, score.forecast_rms, score.persistence_rms];
            [name(&score.variable)].into_iter().chain(figures.map(|value| figure(Some(value)))).collect()
        };
        terminal::print("")?;
        terminal::print_table(
            &["variable", "lead, steps", "observations", "forecast RMS", "persistence RMS"],
            &all.forecast_scores.iter().map(score).collect::<Vec<_>>(),
        )
    }
}
