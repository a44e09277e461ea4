//! Between messages and the crate's own types.

use jiff::{SignedDuration, Timestamp};
use tonic::{Code, Status};

use super::v1::{self, read_forecast_request};
use crate::cycle::{Lead, Products};
use crate::error::{Error, Kind, Result, bail, error};
use crate::formats::observations::{Place, Report};
use crate::formats::states::{Column, Exceedance, Labels, Threshold};
use crate::formats::time::Period;
use crate::grid::Selection;
use crate::method::Diagnostics;

/// A type that has a message, and cannot fail to become one.
pub trait Wire {
    type Message;

    fn wire(self) -> Self::Message;
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error.kind {
            Kind::Invalid => Code::InvalidArgument,
            Kind::NotFound => Code::NotFound,
            Kind::OutOfRange => Code::OutOfRange,
            Kind::Conflict | Kind::Numerical => Code::FailedPrecondition,
            Kind::Io => Code::Unavailable,
            Kind::Cancelled => Code::Cancelled,
        };
        // The message travels in a header, and clients drop the connection over a large one.
        Self::new(code, format!("{:.1000}", error.to_string()))
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        match status.code() {
            Code::InvalidArgument => Self::new(Kind::Invalid, status.message()),
            Code::NotFound => Self::new(Kind::NotFound, status.message()),
            Code::OutOfRange => Self::new(Kind::OutOfRange, status.message()),
            Code::FailedPrecondition => Self::new(Kind::Conflict, status.message()),
            Code::Unauthenticated | Code::PermissionDenied => {
                error!(Conflict, "{}; give one with --token or VARCAST_TOKEN", status.message())
            }
            code => error!(Io, "the call to the daemon failed ({code:?}): {}", status.message()),
        }
    }
}

impl Wire for Timestamp {
    type Message = prost_types::Timestamp;

    fn wire(self) -> Self::Message {
        let nanos = self.as_nanosecond();
        Self::Message {
            seconds: nanos.div_euclid(1_000_000_000) as i64,
            nanos: nanos.rem_euclid(1_000_000_000) as i32,
        }
    }
}

pub fn timestamp(time: Option<prost_types::Timestamp>) -> Result<Timestamp> {
    let Some(prost_types::Timestamp { seconds, nanos }) = time else { bail!(Invalid, "the time is missing") };
    let valid = Timestamp::new(seconds, nanos).ok().filter(|_| (0..1_000_000_000).contains(&nanos));
    valid.ok_or_else(|| error!(Invalid, "{seconds} seconds and {nanos} nanoseconds is not a valid time"))
}

impl Wire for SignedDuration {
    type Message = prost_types::Duration;

    fn wire(self) -> Self::Message {
        Self::Message { seconds: self.as_secs(), nanos: self.subsec_nanos() }
    }
}

impl Wire for Place {
    type Message = v1::Place;

    fn wire(self) -> v1::Place {
        let Self { station, index, x, y, lat, lon } = self;
        v1::Place { station, index, x, y, lat, lon }
    }
}

impl From<v1::Place> for Place {
    fn from(v1::Place { station, index, x, y, lat, lon }: v1::Place) -> Self {
        Self { station, index, x, y, lat, lon }
    }
}

impl From<v1::Selection> for Selection {
    fn from(selection: v1::Selection) -> Self {
        Self {
            variables: selection.variables,
            places: selection.places.into_iter().map(Place::from).collect(),
        }
    }
}

impl Wire for Report {
    type Message = v1::Observation;

    fn wire(self) -> v1::Observation {
        let Self { time, variable, place, source, value, sigma } = self;
        v1::Observation {
            time: Some(time.wire()),
            variable,
            place: Some(place.wire()),
            value: Some(value),
            sigma,
            source,
        }
    }
}

impl TryFrom<v1::Observation> for Report {
    type Error = Error;

    fn try_from(
        v1::Observation { time, variable, place, value, sigma, source }: v1::Observation,
    ) -> Result<Self> {
        Ok(Self {
            time: timestamp(time)?,
            variable,
            place: place.unwrap_or_default().into(),
            source,
            value: value.unwrap_or(f64::NAN),
            sigma,
        })
    }
}

impl Wire for Period {
    type Message = read_forecast_request::Lead;

    fn wire(self) -> Self::Message {
        match self {
            Self::Fixed(duration) => Self::Message::LeadDuration(duration.wire()),
            Self::Months(months) => Self::Message::LeadMonths(months as i32),
        }
    }
}

impl TryFrom<read_forecast_request::Lead> for Lead {
    type Error = Error;

    fn try_from(lead: read_forecast_request::Lead) -> Result<Self> {
        use read_forecast_request::Lead::{LeadDuration, LeadMonths, LeadSteps};
        Ok(match lead {
            LeadDuration(prost_types::Duration {
                seconds: seconds @ 0..,
                nanos: nanos @ 0..1_000_000_000,
            }) => Self::Period(Period::Fixed(SignedDuration::new(seconds, nanos))),
            LeadMonths(months @ 0..) => Self::Period(Period::Months(months.into())),
            LeadSteps(steps @ 0..) => Self::Steps(steps as u64),
            _ => bail!(Invalid, "the lead must be positive"),
        })
    }
}

impl Wire for Labels {
    type Message = v1::StateChunk;

    fn wire(self) -> v1::StateChunk {
        let Self { indices, variables, stations, x, y, lat, lon } = self;
        v1::StateChunk { indices, variables, stations, x, y, lat, lon, ..Default::default() }
    }
}

impl From<v1::StateChunk> for Labels {
    fn from(v1::StateChunk { indices, variables, stations, x, y, lat, lon, .. }: v1::StateChunk) -> Self {
        Self { indices, variables, stations, x, y, lat, lon }
    }
}

impl Wire for Threshold {
    type Message = v1::Threshold;

    fn wire(self) -> v1::Threshold {
        v1::Threshold { value: self.value, below: self.below }
    }
}

impl From<v1::Threshold> for Threshold {
    fn from(v1::Threshold { value, below }: v1::Threshold) -> Self {
        Self { value, below }
    }
}

impl Wire for Products {
    type Message = v1::ReadForecastRequest;

    fn wire(self) -> v1::ReadForecastRequest {
        let (thresholds, sample_count) = (
            self.thresholds.into_iter().map(Wire::wire).collect(),
            self.samples.map(|count| count.try_into().unwrap_or(i32::MAX)),
        );
        v1::ReadForecastRequest {
            quantiles: self.quantiles,
            thresholds,
            include_members: self.members,
            sample_count,
            ..Default::default()
        }
    }
}

impl From<&v1::ReadForecastRequest> for Products {
    fn from(request: &v1::ReadForecastRequest) -> Self {
        let (thresholds, samples) = (
            request.thresholds.iter().copied().map(Threshold::from).collect(),
            request.sample_count.map(|count| count.max(0) as usize),
        );
        Self { quantiles: request.quantiles.clone(), thresholds, members: request.include_members, samples }
    }
}

impl v1::StateChunk {
    /// Adds a run of each column's values.
    pub fn add_columns(&mut self, columns: &[Column], run: std::ops::Range<usize>) {
        let cut = |values: &[f64]| values[run.clone()].to_vec();
        for column in columns {
            match column {
                Column::Quantile(level, values) => {
                    self.quantiles.push(v1::Quantile { level: *level, values: cut(values) })
                }
                Column::Member(_, values) => self.members.push(v1::Member { values: cut(values) }),
                Column::Exceedance(Exceedance { threshold, now, so_far }) => {
                    self.exceedances.push(v1::Exceedance {
                        threshold: Some(threshold.wire()),
                        probability: cut(now),
                        probability_so_far: cut(so_far),
                    });
                }
            }
        }
    }

    pub fn take_columns(&mut self) -> Vec<Column> {
        let exceedance = |v1::Exceedance { threshold, probability, probability_so_far }| {
            Column::Exceedance(Exceedance {
                threshold: threshold.unwrap_or_default().into(),
                now: probability,
                so_far: probability_so_far,
            })
        };
        let quantiles =
            self.quantiles.drain(..).map(|quantile| Column::Quantile(quantile.level, quantile.values));
        let members =
            self.members.drain(..).enumerate().map(|(number, member)| Column::Member(number, member.values));
        quantiles.chain(self.exceedances.drain(..).map(exceedance)).chain(members).collect()
    }
}

impl Wire for Diagnostics {
    type Message = v1::Diagnostics;

    fn wire(self) -> v1::Diagnostics {
        let duration = |seconds: f64| SignedDuration::try_from_secs_f64(seconds).ok().map(Wire::wire);
        v1::Diagnostics {
            observation_count: self.observations as i64,
            duration: duration(self.seconds),
            cost_before: self.cost_before,
            cost_after: self.cost_after,
            solver: self.solver,
            outer_loop_count: self.outer_loops as i64,
            iteration_count: self.iterations as i64,
            hessian_product_count: self.hessian_products as i64,
            hessian_duration: duration(self.hessian_seconds),
            stopped_short: self.stopped_short,
            cache_hit_count: self.cache_hits as i64,
            cache_miss_count: self.cache_misses as i64,
            cache_refresh_count: self.cache_refreshes as i64,
            cache_bytes: self.cache_bytes as i64,
            solver_duration: duration(self.solver_seconds),
            solver_bytes: self.solver_bytes as i64,
            residual: self.residual,
            solution_value_count: self.solution_values as i64,
            inflation: self.inflation,
            projection_rank: self.projection_rank as i64,
            projection_error: self.projection_error,
            hankel_singular_values: self.hankel_values,
            warnings: self.warnings,
            rejected_count: self.rejected as i64,
            background_misfit: self.background_misfit,
            analysis_misfit: self.analysis_misfit,
            chi_squared: self.chi_squared,
        }
    }
}
