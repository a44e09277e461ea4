//! `varcast.v1.AssimilationService`.

mod cycles;
pub mod push;
mod states;

use std::sync::Arc;

use tokio::sync::{Semaphore, mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::blocking;
use super::runner::Runner;
use crate::error::{Result, bail, error};
use crate::remote::v1::advance_request::Target;
use crate::remote::v1::assimilation_service_server::AssimilationService;
use crate::remote::v1::system::State;
use crate::remote::{Wire, timestamp, v1};
use crate::store::cache::DiskCache;

/// A forecast holds a thread until its client has read it, and pushes need threads too.
const MAX_FORECASTS: usize = 64;
const PAGE: u64 = 1000;
const DEFAULT_MAX_EMPTY_WINDOWS: i64 = 10_000;

type Reply<T> = Result<Response<T>, Status>;
type Stream<T> = ReceiverStream<Result<T, Status>>;

#[derive(Clone)]
pub struct Service {
    runners: Arc<[Arc<Runner>]>,
    stopped: watch::Receiver<bool>,
    forecasts: Arc<Semaphore>,
    cache: DiskCache,
}

/// The sending end of a response stream. It waits while the client is behind.
struct Outbox<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Outbox<T> {
    async fn send(&self, message: T) -> Result<()> {
        self.0.send(Ok(message)).await.map_err(|_| error!(Cancelled, "the client left"))
    }

    fn send_blocking(&self, message: T) -> Result<()> {
        self.0.blocking_send(Ok(message)).map_err(|_| error!(Cancelled, "the client left"))
    }
}

impl Service {
    pub fn new(runners: Vec<Arc<Runner>>, cache: DiskCache, stopped: watch::Receiver<bool>) -> Self {
        Self { runners: runners.into(), cache, stopped, forecasts: Semaphore::new(MAX_FORECASTS).into() }
    }

    fn runner(&self, name: &str) -> Result<Arc<Runner>> {
        let names =
            || self.runners.iter().map(|runner| runner.system.name.as_str()).collect::<Vec<_>>().join(", ");
        match (name.strip_prefix("systems/").unwrap_or(name), &self.runners[..]) {
            ("", [only]) => Ok(only.clone()),
            ("", _) => bail!(Invalid, "name the system; this daemon has {}", names()),
            (name, runners) => {
                let found = runners.iter().find(|runner| runner.system.name == name);
                found.cloned().ok_or_else(|| {
                    error!(NotFound, "there is no system {name:?}; this daemon has {}", names())
                })
            }
        }
    }

    /// The cache entries of one system, or of all.
    async fn cache_entries(&self, system: &str, remove: bool) -> Result<Vec<v1::CacheEntry>> {
        let (cache, runner) =
            (self.cache.clone(), (!system.is_empty()).then(|| self.runner(system)).transpose()?);
        blocking(move || {
            let only = runner.as_ref().map(|runner| runner.system.name.as_str());
            let entries = cache.entries(only).into_iter().map(Wire::wire).collect();
            if remove { cache.clear(only).map(|()| entries) } else { Ok(entries) }
        })
        .await
    }

    /// Ends `work` early if the daemon stops, which would otherwise wait for it.
    async fn until_stopped<T>(&self, work: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        let mut stopped = self.stopped.clone();
        tokio::select! {
            outcome = work => outcome,
            _ = stopped.wait_for(|&stopped| stopped) => Err(Status::unavailable("the daemon is stopping")),
        }
    }

    /// A response stream that `producer` fills, until it ends, the client leaves or the daemon stops.
    fn stream<T, F>(&self, producer: impl FnOnce(Outbox<T>) -> F) -> Reply<Stream<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<(), Status>> + Send + 'static,
    {
        let (sender, receiver) = mpsc::channel(4);
        let (service, work) = (self.clone(), producer(Outbox(sender.clone())));
        tokio::spawn(async move {
            let outcome = tokio::select! {
                outcome = service.until_stopped(work) => outcome,
                () = sender.closed() => Ok(()),
            };
            if let Err(status) = outcome {
                let _client_may_have_left = sender.send(Err(status)).await;
            }
        });
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}

fn not_negative(number: i64, field: &str) -> Result<u64> {
    u64::try_from(number).map_err(|_| error!(Invalid, "{field} is {number}, and must not be negative"))
}

/// The items of one page out of `first..total`, and the next page's token.
fn page(first: u64, total: u64, size: i32, token: &str) -> Result<(std::ops::Range<u64>, String)> {
    let first = if token.is_empty() {
        first
    } else {
        token.parse().map_err(|_| error!(Invalid, "the page token is not one of this daemon's"))?
    };
    let size =
        Some(not_negative(size.into(), "page_size")?).filter(|size| (1..PAGE).contains(size)).unwrap_or(PAGE);
    let items = first.min(total)..first.saturating_add(size).min(total);
    let next = if items.end < total { items.end.to_string() } else { String::new() };
    Ok((items, next))
}

fn describe(runner: &Runner) -> v1::System {
    let (progress, system) = (runner.progress(), &runner.system);
    let state = match progress.failure {
        Some(_) => State::Failed,
        None if progress.finished < progress.closed => State::Cycling,
        None => State::Idle,
    };
    let analysis_time = system
        .schedule
        .time(progress.finished * system.schedule.window)
        .ok()
        .filter(|_| progress.finished > 0);
    v1::System {
        name: format!("systems/{}", system.name),
        state: state.into(),
        failure: progress.failure.map(|cause| cause.to_string()).unwrap_or_default(),
        start_time: Some(system.schedule.start.wire()),
        step: system.schedule.step.to_string(),
        window_steps: system.schedule.window as i64,
        state_size: system.problem.size() as i64,
        variables: system.problem.grid.variables().iter().filter(|name| !name.is_empty()).cloned().collect(),
        closed_window_count: progress.closed as i64,
        finished_cycle_count: progress.finished as i64,
        file_layout: toml::to_string(&system.files).unwrap_or_default(),
        analysis_time: analysis_time.map(Wire::wire),
    }
}

#[tonic::async_trait]
impl AssimilationService for Service {
    type PushObservationsStream = Stream<v1::PushObservationsResponse>;
    type ReadAnalysisStream = Stream<v1::ReadAnalysisResponse>;
    type ReadForecastStream = Stream<v1::ReadForecastResponse>;
    type WatchCyclesStream = Stream<v1::WatchCyclesResponse>;

    async fn list_systems(&self, request: Request<v1::ListSystemsRequest>) -> Reply<v1::ListSystemsResponse> {
        let request = request.into_inner();
        let (items, next_page_token) =
            page(0, self.runners.len() as u64, request.page_size, &request.page_token)?;
        Ok(Response::new(v1::ListSystemsResponse {
            systems: items.map(|i| describe(&self.runners[i as usize])).collect(),
            next_page_token,
        }))
    }

    async fn get_system(&self, request: Request<v1::GetSystemRequest>) -> Reply<v1::System> {
        Ok(Response::new(describe(&*self.runner(&request.get_ref().name)?)))
    }

    async fn push_observations(
        &self,
        request: Request<Streaming<v1::PushObservationsRequest>>,
    ) -> Reply<Self::PushObservationsStream> {
        let (service, mut batches) = (self.clone(), request.into_inner());
        self.stream(|outbox| async move {
            while let Some(batch) = batches.message().await? {
                let runner = service.runner(&batch.system)?;
                outbox.send(blocking(move || push::store(&runner, batch.observations)).await?).await?;
            }
            Ok(())
        })
    }

    async fn advance(&self, request: Request<v1::AdvanceRequest>) -> Reply<v1::AdvanceResponse> {
        let request = request.into_inner();
        let runner = self.runner(&request.system)?;
        let count = match request.target {
            Some(Target::EndTime(time)) => runner.system.schedule.windows_ended(timestamp(Some(time))?),
            Some(Target::LastCycle(cycle)) => not_negative(cycle, "last_cycle")? + 1,
            None => return Err(Status::invalid_argument("give end_time or last_cycle")),
        };
        let max_empty = not_negative(
            request.max_empty_windows.unwrap_or(DEFAULT_MAX_EMPTY_WINDOWS),
            "max_empty_windows",
        )?;
        let closer = runner.clone();
        blocking(move || closer.close(count, max_empty)).await?;
        self.until_stopped(async { Ok(runner.finished(count).await?) }).await?;
        Ok(Response::new(v1::AdvanceResponse { system: Some(describe(&runner)) }))
    }

    async fn read_analysis(
        &self,
        request: Request<v1::ReadAnalysisRequest>,
    ) -> Reply<Self::ReadAnalysisStream> {
        let runner = self.runner(&request.get_ref().system)?;
        self.stream(|outbox| async { Ok(states::analysis(runner, request.into_inner(), outbox).await?) })
    }

    async fn read_forecast(
        &self,
        request: Request<v1::ReadForecastRequest>,
    ) -> Reply<Self::ReadForecastStream> {
        let runner = self.runner(&request.get_ref().system)?;
        let busy = |_| {
            Status::resource_exhausted(format!(
                "{MAX_FORECASTS} forecasts are in progress, which is the limit"
            ))
        };
        let permit = self.forecasts.clone().try_acquire_owned().map_err(busy)?;
        self.stream(|outbox| async {
            let forecast = blocking(move || {
                let _held = permit;
                states::forecast(&runner, request.into_inner(), &outbox)
            });
            Ok(forecast.await?)
        })
    }

    async fn list_cycles(&self, request: Request<v1::ListCyclesRequest>) -> Reply<v1::ListCyclesResponse> {
        let request = request.into_inner();
        let (runner, first) =
            (self.runner(&request.parent)?, not_negative(request.start_cycle, "start_cycle")?);
        let (numbers, next_page_token) =
            page(first, runner.progress().finished, request.page_size, &request.page_token)?;
        Ok(Response::new(v1::ListCyclesResponse {
            cycles: cycles::read(runner, numbers).await?,
            next_page_token,
        }))
    }

    async fn watch_cycles(&self, request: Request<v1::WatchCyclesRequest>) -> Reply<Self::WatchCyclesStream> {
        let request = request.into_inner();
        let runner = self.runner(&request.system)?;
        let first = request
            .start_cycle
            .map_or_else(|| Ok(runner.progress().finished), |cycle| not_negative(cycle, "start_cycle"))?;
        self.stream(|outbox| async move { Ok(cycles::watch(runner, first, outbox).await?) })
    }

    async fn list_cache_entries(
        &self,
        request: Request<v1::ListCacheEntriesRequest>,
    ) -> Reply<v1::ListCacheEntriesResponse> {
        Ok(Response::new(v1::ListCacheEntriesResponse {
            cache_entries: self.cache_entries(&request.get_ref().system, false).await?,
        }))
    }

    async fn clear_cache(&self, request: Request<v1::ClearCacheRequest>) -> Reply<v1::ClearCacheResponse> {
        Ok(Response::new(v1::ClearCacheResponse {
            cache_entries: self.cache_entries(&request.get_ref().system, true).await?,
        }))
    }
}
