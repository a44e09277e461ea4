//! `varcast.v1.AssimilationService`.

pub mod cycles;
mod flow;
pub mod outcomes;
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
use flow::{Limit, Outbox};

/// Each holds a thread until its client has read it, and pushes need threads too.
const MAX_COMPUTATIONS: usize = 64;
/// Of pushes, and again of all other calls that stay open.
const MAX_STREAMS: usize = 1024;
const MAX_BATCH: usize = 200_000;
/// Batches that are judged and stored at once. The rest wait, and so do their senders.
const BATCHES_AT_ONCE: usize = 8;
const MAX_ALERTS: usize = 100;
const PAGE: u64 = 1000;
const DEFAULT_MAX_EMPTY_WINDOWS: i64 = 10_000;

type Reply<T> = Result<Response<T>, Status>;
type Stream<T> = ReceiverStream<Result<T, Status>>;

#[derive(Clone)]
pub struct Service {
    pub runners: Arc<[Arc<Runner>]>,
    stopped: watch::Receiver<bool>,
    pub computations: Limit,
    pushes: Limit,
    streams: Limit,
    batches: Arc<Semaphore>,
    cache: DiskCache,
}

impl Service {
    pub fn new(runners: Vec<Arc<Runner>>, cache: DiskCache, stopped: watch::Receiver<bool>) -> Self {
        Self {
            runners: runners.into(),
            cache,
            stopped,
            computations: Limit::new(MAX_COMPUTATIONS, "forecasts and queries of observations"),
            pushes: Limit::new(MAX_STREAMS, "pushes"),
            streams: Limit::new(MAX_STREAMS, "streams and waiting calls"),
            batches: Semaphore::new(BATCHES_AT_ONCE).into(),
        }
    }

    pub fn runner(&self, name: &str) -> Result<Arc<Runner>> {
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
    fn stream<T, F>(&self, limit: &Limit, producer: impl FnOnce(Outbox<T>) -> F) -> Reply<Stream<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<(), Status>> + Send + 'static,
    {
        let ((sender, receiver), permit) = (mpsc::channel(4), limit.take()?);
        let (service, work) = (self.clone(), producer(Outbox(sender.clone())));
        tokio::spawn(async move {
            let _held = permit;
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

    /// A response stream that synchronous work on one system fills.
    fn computed<T: Send + 'static>(
        &self,
        system: &str,
        work: impl FnOnce(&Runner, &Outbox<T>) -> Result<()> + Send + 'static,
    ) -> Reply<Stream<T>> {
        let (runner, permit) = (self.runner(system)?, self.computations.take()?);
        self.stream(&self.streams, |outbox| async {
            let computation = blocking(move || {
                let _held = permit;
                work(&runner, &outbox)
            });
            Ok(computation.await?)
        })
    }

    /// Moves a system. If that returns a number of cycles, waits for them.
    async fn steer(
        &self,
        system: &str,
        work: impl FnOnce(&Runner) -> Result<Option<u64>> + Send + 'static,
    ) -> Result<v1::System, Status> {
        let (runner, _held) = (self.runner(system)?, self.streams.take()?);
        let moved = runner.clone();
        if let Some(count) = blocking(move || work(&moved)).await? {
            self.until_stopped(async { Ok(runner.finished(count).await?) }).await?;
        }
        Ok(describe(&runner))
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

pub fn describe(runner: &Runner) -> v1::System {
    let (progress, system) = (runner.progress(), &runner.system);
    let state = match progress.failure {
        Some(_) => State::Failed,
        None if progress.has_work() => State::Cycling,
        None => State::Idle,
    };
    let analysis_time = system
        .schedule
        .time(progress.at.finished * system.schedule.window)
        .ok()
        .filter(|_| progress.at.finished > 0);
    v1::System {
        name: format!("systems/{}", system.name),
        state: state.into(),
        failure: progress.failure.map(|cause| cause.to_string()).unwrap_or_default(),
        start_time: Some(system.schedule.start.wire()),
        step: system.schedule.step.to_string(),
        window_steps: system.schedule.window as i64,
        state_size: system.problem.size() as i64,
        variables: system.problem.grid.named_variables(),
        quantities: system.problem.instruments.names(),
        closed_window_count: progress.at.closed as i64,
        finished_cycle_count: progress.at.finished as i64,
        file_layout: toml::to_string(&system.files).unwrap_or_default(),
        analysis_time: analysis_time.map(Wire::wire),
        oldest_cycle: progress.at.oldest as i64,
        oldest_rewind_cycle: progress.at.earliest as i64,
        alerts: runner.monitor.lock().alerts.values().take(MAX_ALERTS).cloned().collect(),
    }
}

#[tonic::async_trait]
impl AssimilationService for Service {
    type PushObservationsStream = Stream<v1::PushObservationsResponse>;
    type ReadAnalysisStream = Stream<v1::ReadAnalysisResponse>;
    type ReadForecastStream = Stream<v1::ReadForecastResponse>;
    type ReadOutcomesStream = Stream<v1::ReadOutcomesResponse>;
    type ComputeStatisticsStream = Stream<v1::ComputeStatisticsResponse>;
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
        self.stream(&self.pushes, |outbox| async move {
            while let Some(batch) = batches.message().await? {
                let runner = service.runner(&batch.system)?;
                if batch.observations.len() > MAX_BATCH {
                    return Err(Status::out_of_range(format!(
                        "a batch may have at most {MAX_BATCH} observations"
                    )));
                }
                let turn = service.batches.acquire().await;
                let tally = blocking(move || push::store(&runner, batch.observations)).await?;
                drop(turn);
                outbox.send(tally).await?;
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
        let system =
            self.steer(&request.system, move |runner| runner.close(count, max_empty).map(|()| Some(count)));
        Ok(Response::new(v1::AdvanceResponse { system: Some(system.await?) }))
    }

    async fn retry_system(&self, request: Request<v1::RetrySystemRequest>) -> Reply<v1::System> {
        self.steer(&request.get_ref().name, |runner| runner.retry().map(Some)).await.map(Response::new)
    }

    async fn rewind_system(&self, request: Request<v1::RewindSystemRequest>) -> Reply<v1::System> {
        let cycle =
            not_negative(request.get_ref().cycle.ok_or_else(|| error!(Invalid, "give a cycle"))?, "cycle")?;
        self.steer(&request.get_ref().name, move |runner| runner.rewind(cycle).map(|()| None))
            .await
            .map(Response::new)
    }

    async fn restart_system(&self, request: Request<v1::RestartSystemRequest>) -> Reply<v1::System> {
        let v1::RestartSystemRequest { name, state } = request.into_inner();
        self.steer(&name, |runner| runner.restart(state).map(|()| None)).await.map(Response::new)
    }

    async fn read_outcomes(
        &self,
        request: Request<v1::ReadOutcomesRequest>,
    ) -> Reply<Self::ReadOutcomesStream> {
        let v1::ReadOutcomesRequest { system, filter } = request.into_inner();
        self.computed(&system, |runner, outbox| {
            outcomes::read(runner, &outcomes::Filter::new(runner, filter)?, &mut |outcomes| {
                outbox.send_blocking(v1::ReadOutcomesResponse { outcomes })
            })
        })
    }

    async fn compute_statistics(
        &self,
        request: Request<v1::ComputeStatisticsRequest>,
    ) -> Reply<Self::ComputeStatisticsStream> {
        self.computed(&request.get_ref().system.clone(), |runner, outbox| {
            outcomes::statistics(runner, request.into_inner(), &mut |message| outbox.send_blocking(message))
        })
    }

    async fn list_tunings(&self, request: Request<v1::ListTuningsRequest>) -> Reply<v1::ListTuningsResponse> {
        let (request, runner) = (request.get_ref(), self.runner(&request.get_ref().parent)?);
        let mut all = blocking(move || runner.ledger.tunings()).await?;
        let (items, next_page_token) = page(0, all.len() as u64, request.page_size, &request.page_token)?;
        let tunings =
            all.drain(items.start as usize..items.end as usize).map(|(number, created, settings)| {
                v1::Tuning { number, create_time: Some(created.wire()), settings }
            });
        Ok(Response::new(v1::ListTuningsResponse { tunings: tunings.collect(), next_page_token }))
    }

    async fn read_analysis(
        &self,
        request: Request<v1::ReadAnalysisRequest>,
    ) -> Reply<Self::ReadAnalysisStream> {
        let runner = self.runner(&request.get_ref().system)?;
        self.stream(&self.streams, |outbox| async {
            Ok(states::analysis(runner, request.into_inner(), outbox).await?)
        })
    }

    async fn read_forecast(
        &self,
        request: Request<v1::ReadForecastRequest>,
    ) -> Reply<Self::ReadForecastStream> {
        self.computed(&request.get_ref().system.clone(), |runner, outbox| {
            states::forecast(runner, request.into_inner(), outbox)
        })
    }

    async fn list_cycles(&self, request: Request<v1::ListCyclesRequest>) -> Reply<v1::ListCyclesResponse> {
        let request = request.into_inner();
        let (runner, first) =
            (self.runner(&request.parent)?, not_negative(request.first_cycle, "first_cycle")?);
        let (numbers, next_page_token) = page(
            first.max(runner.progress().at.oldest),
            runner.progress().at.finished,
            request.page_size,
            &request.page_token,
        )?;
        Ok(Response::new(v1::ListCyclesResponse {
            cycles: blocking(move || cycles::read(&runner, numbers)).await?,
            next_page_token,
        }))
    }

    async fn watch_cycles(&self, request: Request<v1::WatchCyclesRequest>) -> Reply<Self::WatchCyclesStream> {
        let request = request.into_inner();
        let runner = self.runner(&request.system)?;
        let first = request
            .first_cycle
            .map_or_else(|| Ok(runner.progress().at.finished), |cycle| not_negative(cycle, "first_cycle"))?;
        let reader = runner.clone();
        let (_, mark) = blocking(move || reader.ledger.stored_since(None, 0)).await?;
        self.stream(
            &self.streams,
            |outbox| async move { Ok(cycles::watch(runner, first, mark, outbox).await?) },
        )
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
