//! A model in other processes, reached through the `Model` service.
//!
//! The methods are synchronous, so the calls run on a small runtime of their own.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, mpsc};
use std::time::{Duration, Instant};

use tonic::transport::Channel;
use tonic::{Code, Status};

use super::v1::model_client::ModelClient;
use super::{Wire, v1};
use crate::error::{Context, Result, bail, error};
use crate::formats::floats::{from_bytes, to_bytes};
use crate::formats::settings::Table;
use crate::formats::time::Period;
use crate::linalg::vector;
use crate::model::{Clock, Derivative, Dynamics, Model};
use crate::observation::Operator;

/// Bytes of each of a message's two arrays.
const PIECE: usize = 1 << 19;
/// How long a system file waits for its model server to come up.
const PATIENCE_AT_LOAD: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

static RUNTIME: LazyLock<std::io::Result<tokio::runtime::Runtime>> = LazyLock::new(|| {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("remote-model")
        .enable_all()
        .build()
});

fn runtime() -> Result<&'static tokio::runtime::Runtime> {
    RUNTIME.as_ref().map_err(|cause| error!(Io, "starting threads: {cause}"))
}

/// Starts `work`, and returns a way to wait for it.
fn start<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<impl FnOnce() -> Result<T>> {
    let (sender, receiver) = mpsc::sync_channel(1);
    runtime()?.spawn(async move { sender.send(work.await) });
    Ok(move || receiver.recv().unwrap_or_else(|_| Err(error!(Io, "a call to the model was dropped"))))
}

#[derive(Clone, Copy, Debug)]
enum Call {
    Step,
    Tangent,
    Adjoint,
    Observe,
    ObserveAdjoint,
}

struct Servers {
    endpoints: Vec<(String, ModelClient<Channel>)>,
    /// Where the next piece of work goes first.
    turn: AtomicUsize,
    timeout: Duration,
    clock: Clock,
    size: usize,
}

/// Whether the model itself said no, so that asking again is of no use.
fn is_refusal(status: &Status) -> bool {
    let is_own = std::error::Error::source(status).is_none();
    is_own
        && matches!(
            status.code(),
            Code::FailedPrecondition
                | Code::InvalidArgument
                | Code::Unimplemented
                | Code::OutOfRange
                | Code::Unknown
        )
}

impl Servers {
    /// Tries the endpoints in turn, with growing pauses, until one answers or `deadline` passes.
    async fn retry<T, F>(
        &self,
        deadline: Option<Instant>,
        attempt: impl Fn(ModelClient<Channel>) -> F,
    ) -> Result<(&str, T)>
    where
        F: Future<Output = Result<T, Status>>,
    {
        let (mut pause, mut timeout) = (Duration::from_millis(50), self.timeout);
        for (tries, turn) in (1..).zip(self.turn.fetch_add(1, Ordering::Relaxed)..) {
            let (address, client) = &self.endpoints[turn % self.endpoints.len()];
            let allowed = deadline.map_or(timeout, |deadline| {
                timeout.min(deadline.saturating_duration_since(Instant::now()) + LONGEST_PAUSE)
            });
            let cause = match tokio::time::timeout(allowed, attempt(client.clone())).await {
                Ok(Ok(answer)) => return Ok((address, answer)),
                Ok(Err(status)) if is_refusal(&status) => {
                    bail!(Conflict, "the model at {address}: {}", status.message())
                }
                Ok(Err(status)) => status.message().into(),
                Err(_) => {
                    // A model that is only slow gets there in the end.
                    timeout = timeout.saturating_mul(2);
                    format!("no answer within {allowed:?}")
                }
            };
            if deadline.is_some_and(|deadline| Instant::now() > deadline) {
                bail!(Io, "no model server answers at {address} ({cause}); start it first");
            }
            if usize::is_power_of_two(tries) || tries % 64 == 0 {
                tracing::warn!("the model at {address} did not answer, and will be tried again: {cause}");
            }
            if tries % self.endpoints.len() == 0 {
                tokio::time::sleep(pause).await;
                pause = (2 * pause).min(LONGEST_PAUSE);
            }
        }
        unreachable!("the tries never run out")
    }

    /// Shares a block among the endpoints. Each vector of the result has `outputs` values.
    fn call(
        self: &Arc<Self>,
        call: Call,
        header: v1::BlockRequest,
        about: &[f64],
        [inputs, outputs]: [usize; 2],
        block: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        let (share, about) = ((block.len() / inputs).div_ceil(self.endpoints.len()).max(1), to_bytes(about));
        let step = header.step as u64;
        let header = v1::BlockRequest {
            time: Some((self.clock)(step)?.wire()),
            end_time: Some((self.clock)(step + 1)?.wire()),
            ..header
        };
        let send = |vectors: &[f64]| {
            let (values, count) = (to_bytes(vectors), vectors.len() / inputs);
            let piece = |bytes: &[u8], i: usize| bytes.chunks(PIECE).nth(i).unwrap_or_default().to_vec();
            let message = |i: usize| {
                let first = if i == 0 {
                    v1::BlockRequest { count: count as i64, ..header.clone() }
                } else {
                    Default::default()
                };
                v1::BlockRequest { about: piece(&about, i), values: piece(&values, i), ..first }
            };
            let (messages, servers, expected) = (
                (0..values.len().max(about.len()).div_ceil(PIECE)).map(message).collect::<Vec<_>>(),
                self.clone(),
                8 * count * outputs,
            );
            start(async move {
                let (address, answer) =
                    servers.retry(None, |client| exchange(client, call, messages.clone(), expected)).await?;
                if answer.len() != expected {
                    let more = if answer.len() > expected { "at least " } else { "" };
                    bail!(
                        Conflict,
                        "the model at {address} answered {call:?} with the wrong length: {more}{} values for {count} vectors of {outputs}",
                        answer.len() / 8
                    );
                }
                let values: Vec<f64> = from_bytes(&answer).collect();
                if !vector::is_finite(&values) {
                    bail!(
                        Numerical,
                        "the model at {address} answered {call:?} from step {step} with a value that is NaN or not finite"
                    );
                }
                Ok(values)
            })
        };
        let waiting = block.chunks(share * inputs).map(send).collect::<Result<Vec<_>>>()?;
        waiting
            .into_iter()
            .zip(out.chunks_mut(share * outputs))
            .try_for_each(|(wait, out)| wait().map(|values| out.copy_from_slice(&values)))
    }
}

async fn exchange(
    mut client: ModelClient<Channel>,
    call: Call,
    messages: Vec<v1::BlockRequest>,
    expected: usize,
) -> Result<Vec<u8>, Status> {
    let messages = tokio_stream::iter(messages);
    let response = match call {
        Call::Step => client.step(messages).await,
        Call::Tangent => client.tangent(messages).await,
        Call::Adjoint => client.adjoint(messages).await,
        Call::Observe => client.observe(messages).await,
        Call::ObserveAdjoint => client.observe_adjoint(messages).await,
    };
    let (mut pieces, mut answer) = (response?.into_inner(), Vec::with_capacity(expected));
    while let Some(piece) = pieces.message().await?.filter(|_| answer.len() <= expected) {
        answer.extend(piece.values);
    }
    Ok(answer)
}

fn at(step: u64) -> v1::BlockRequest {
    v1::BlockRequest { step: step as i64, ..Default::default() }
}

struct Remote(Arc<Servers>, Derivative);

impl Model for Remote {
    fn step(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        self.0.call(Call::Step, at(step), &[], [self.0.size; 2], states, out)
    }

    fn tangent(&self, step: u64, about: &[f64], increments: &[f64], out: &mut [f64]) -> Result<()> {
        self.0.call(Call::Tangent, at(step), about, [self.0.size; 2], increments, out)
    }

    fn adjoint(&self, step: u64, about: &[f64], gradients: &[f64], out: &mut [f64]) -> Result<()> {
        self.0.call(Call::Adjoint, at(step), about, [self.0.size; 2], gradients, out)
    }

    fn derivative(&self) -> Derivative {
        self.1
    }

    fn shares_out_blocks(&self) -> bool {
        true
    }
}

struct RemoteOperator(Arc<Servers>, v1::describe_response::Operator);

impl Operator for RemoteOperator {
    fn size(&self) -> usize {
        self.1.size as usize
    }

    fn has_adjoint(&self) -> bool {
        self.1.has_adjoint
    }

    fn apply(&self, step: u64, states: &[f64], out: &mut [f64]) -> Result<()> {
        self.0.call(
            Call::Observe,
            v1::BlockRequest { operator: self.1.name.clone(), ..at(step) },
            &[],
            [self.0.size, self.size()],
            states,
            out,
        )
    }

    fn adjoint(&self, step: u64, about: &[f64], weights: &[f64], out: &mut [f64]) -> Result<()> {
        self.0.call(
            Call::ObserveAdjoint,
            v1::BlockRequest { operator: self.1.name.clone(), ..at(step) },
            about,
            [self.size(), self.0.size],
            weights,
            out,
        )
    }
}

pub type Operators = Vec<(String, Arc<dyn Operator>)>;

pub fn read(table: &Table, grid: &Table, clock: &Clock) -> Result<(Dynamics, Operators)> {
    let addresses = table
        .checked("endpoints", "a list of HOST:PORT", |list: &Vec<String>| !list.is_empty())?
        .ok_or_else(|| table.missing("endpoints"))?;
    let timeout = table.parsed("timeout", |text| match text.parse()? {
        Period::Fixed(duration) if duration.is_positive() => Ok(duration.unsigned_abs()),
        _ => bail!(Invalid, "it must be positive, and not in months"),
    })?;
    let connect = |address: String| {
        let _inside = runtime()?.enter();
        if address.starts_with("https://") {
            return Err(table.invalid("endpoints", "the connection to a model server has no TLS"));
        }
        let endpoint = super::endpoint(&address, false).at(table.name("endpoints"))?;
        Ok((address, ModelClient::new(endpoint.connect_timeout(LONGEST_PAUSE).connect_lazy())))
    };
    let endpoints = addresses.into_iter().map(connect).collect::<Result<_>>()?;
    let mut servers = Servers {
        endpoints,
        turn: AtomicUsize::new(0),
        timeout: timeout.unwrap_or(Duration::from_secs(60)),
        clock: clock.clone(),
        size: 0,
    };
    let (servers, description) = start(async move {
        let describe =
            |mut client: ModelClient<Channel>| async move { client.describe(v1::DescribeRequest {}).await };
        let description =
            servers.retry(Some(Instant::now() + PATIENCE_AT_LOAD), describe).await?.1.into_inner();
        // One that is down now cannot be asked.
        for (address, client) in &servers.endpoints {
            if let Ok(Ok(other)) = tokio::time::timeout(LONGEST_PAUSE, describe(client.clone())).await
                && *other.get_ref() != description
            {
                bail!(Invalid, "the model at {address} describes itself differently from another endpoint's");
            }
        }
        servers.size = description.state_size.max(0) as usize;
        Ok((Arc::new(servers), description))
    })?()
    .at(table.name("endpoints"))?;
    if let Some(operator) =
        description.operators.iter().find(|operator| !(1..1 << 28).contains(&operator.size))
    {
        bail!(Invalid, "the model's operator {:?} has {} values", operator.name, operator.size);
    }

    let derivative = match (description.has_adjoint, description.is_linear) {
        (false, _) => Derivative::None,
        (true, false) => Derivative::Varying,
        (true, true) => Derivative::Constant,
    };
    let dynamics = Dynamics::of_size(Box::new(Remote(servers.clone(), derivative)), servers.size, grid)?;
    let operator = |operator: v1::describe_response::Operator| {
        (operator.name.clone(), Arc::new(RemoteOperator(servers.clone(), operator)) as Arc<dyn Operator>)
    };
    Ok((
        Dynamics { version: description.version, ..dynamics },
        description.operators.into_iter().map(operator).collect(),
    ))
}
