//! `varcast analysis` and `varcast forecast`.

use std::path::PathBuf;

use clap::Args;
use jiff::Timestamp;
use tonic::Streaming;

use super::client::Target;
use crate::cycle::Products;
use crate::error::{Result, error};
use crate::formats::states::{Format, StateWriter, Threshold};
use crate::formats::time::{self, Period};
use crate::remote::v1::read_analysis_request::Steps;
use crate::remote::{Wire, timestamp, v1};

#[derive(Args)]
#[command(next_help_heading = "Selection (each may be repeated; the default is the whole state)")]
struct Selection {
    /// Only this variable
    #[arg(long, value_name = "NAME")]
    variable: Vec<String>,

    /// Only this station
    #[arg(long, value_name = "NAME")]
    station: Vec<String>,

    /// Only this element of the state
    #[arg(long, value_name = "N")]
    index: Vec<i64>,

    /// Only the element nearest to these coordinates: x=3, x=3,y=4 or lat=51.4,lon=3.6
    #[arg(long, value_name = "PLACE", value_parser = coordinates)]
    at: Vec<v1::Place>,
}

fn coordinates(text: &str) -> Result<v1::Place> {
    let (mut place, unreadable) =
        (v1::Place::default(), || error!(Invalid, "write it like x=3, x=3,y=4 or lat=51.4,lon=3.6"));
    for part in text.split(',') {
        let (axis, value) = part.split_once('=').ok_or_else(unreadable)?;
        let slot = match axis.trim() {
            "x" => &mut place.x,
            "y" => &mut place.y,
            "lat" => &mut place.lat,
            "lon" => &mut place.lon,
            _ => return Err(unreadable()),
        };
        *slot = Some(value.trim().parse().map_err(|_| unreadable())?);
    }
    Ok(place)
}

impl Wire for Selection {
    type Message = v1::Selection;

    fn wire(self) -> v1::Selection {
        let stations = self.station.into_iter().map(|station| v1::Place { station, ..Default::default() });
        let indices =
            self.index.into_iter().map(|index| v1::Place { index: Some(index), ..Default::default() });
        v1::Selection { variables: self.variable, places: stations.chain(indices).chain(self.at).collect() }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
struct Output {
    /// Write to this file, and not to standard output
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,

    /// [default: netcdf for a file named *.nc, else csv]
    #[arg(long)]
    format: Option<Format>,
}

#[derive(Args)]
pub struct Analysis {
    #[command(flatten)]
    target: Target,

    /// Every stored step
    #[arg(long, conflicts_with_all = ["cycle", "from", "to"])]
    all: bool,

    /// The steps of one cycle
    #[arg(long, value_name = "N", conflicts_with_all = ["from", "to"])]
    cycle: Option<i64>,

    /// The steps from this time on
    #[arg(long, value_name = "TIME", value_parser = time::instant)]
    from: Option<Timestamp>,

    /// The steps up to and including this time
    #[arg(long, value_name = "TIME", value_parser = time::instant)]
    to: Option<Timestamp>,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    selection: Selection,
}

impl Analysis {
    pub async fn run(self) -> Result<()> {
        let range =
            v1::TimeRange { start_time: self.from.map(Wire::wire), end_time: self.to.map(Wire::wire) };
        let by_time = (self.all || self.from.or(self.to).is_some()).then_some(Steps::TimeRange(range));
        let (mut client, steps) = (self.target.connect().await?, self.cycle.map(Steps::Cycle).or(by_time));
        let request = v1::ReadAnalysisRequest {
            system: self.target.system,
            steps,
            selection: Some(self.selection.wire()),
        };
        print(client.read_analysis(request).await?.into_inner(), |response| response.chunk, self.output).await
    }
}

#[derive(Args)]
#[group(requires = "lead")]
#[command(next_help_heading = "More about the forecast")]
pub struct ProductFlags {
    /// Add these quantiles, such as 0.05,0.95
    #[arg(long, value_name = "LEVEL", value_delimiter = ',')]
    quantile: Vec<f64>,

    /// Add the chance of being above this value, at each step and at any so far
    #[arg(long, value_name = "VALUE", value_delimiter = ',', allow_hyphen_values = true)]
    above: Vec<f64>,

    /// The same for being below it
    #[arg(long, value_name = "VALUE", value_delimiter = ',', allow_hyphen_values = true)]
    below: Vec<f64>,

    /// Add a column for each member
    #[arg(long)]
    members: bool,

    /// The members to draw for these, unless the method has its own [default: 1000, or fewer for a large state]
    #[arg(long, value_name = "N")]
    samples: Option<usize>,
}

impl From<ProductFlags> for Products {
    fn from(flags: ProductFlags) -> Self {
        let sides = [(flags.above, false), (flags.below, true)].into_iter();
        let thresholds = sides
            .flat_map(|(values, below)| values.into_iter().map(move |value| Threshold { value, below }))
            .collect();
        Self { quantiles: flags.quantile, thresholds, members: flags.members, samples: flags.samples }
    }
}

#[derive(Args)]
pub struct Forecast {
    #[command(flatten)]
    target: Target,

    /// How far ahead, such as 90m, 6h or 3mo
    #[arg(long, value_name = "SPAN")]
    lead: Period,

    #[command(flatten)]
    products: ProductFlags,

    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    selection: Selection,
}

impl Forecast {
    pub async fn run(self) -> Result<()> {
        let mut client = self.target.connect().await?;
        let request = v1::ReadForecastRequest {
            system: self.target.system,
            lead: Some(self.lead.wire()),
            selection: Some(self.selection.wire()),
            ..Products::from(self.products).wire()
        };
        print(client.read_forecast(request).await?.into_inner(), |response| response.chunk, self.output).await
    }
}

async fn print<T>(
    mut responses: Streaming<T>,
    chunk_of: fn(T) -> Option<v1::StateChunk>,
    output: Output,
) -> Result<()> {
    // A refusal comes first, and must not cost the user an existing file.
    let mut next = responses.message().await?;
    let is_netcdf =
        output.out.as_ref().is_some_and(|path| path.extension().is_some_and(|extension| extension == "nc"));
    let mut writer = StateWriter::create(
        output.out.as_deref(),
        output.format.unwrap_or(if is_netcdf { Format::Netcdf } else { Format::Csv }),
    )?;
    while let Some(response) = next {
        let mut chunk = chunk_of(response).unwrap_or_default();
        let (time, mean, std) =
            (timestamp(chunk.time)?, std::mem::take(&mut chunk.mean), std::mem::take(&mut chunk.std));
        let columns = chunk.take_columns();
        writer.write(time, &chunk.into(), &mean, &std, &columns)?;
        next = responses.message().await?;
    }
    writer.finish()
}
