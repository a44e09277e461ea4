//! The daemon: runs systems, and serves them over gRPC.

mod clock;
mod runner;
mod service;
pub mod settings;

pub use service::push::Tally;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::watch;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;

use crate::cycle::Trigger;
use crate::error::{Context, Result, bail, catching_panics, error};
use crate::remote::v1::assimilation_service_server::{AssimilationServiceServer, SERVICE_NAME};
use crate::remote::{DESCRIPTORS, MAX_REQUEST};
use crate::store::cache::{DiskCache, Shelf};
use crate::store::{Lock, Record, Registration};
use crate::system::System;
use runner::Runner;
use service::Service;
use settings::Settings;

/// How long calls in flight get to end, once the daemon is told to stop.
const DRAIN: Duration = Duration::from_secs(2);

pub struct Daemon {
    listener: TcpListener,
    runners: Vec<Arc<Runner>>,
    cache: DiskCache,
}

fn registration(system: &System) -> Registration<'_> {
    let structure = system.structure().into_iter().map(|(part, value)| (part.into(), value)).collect();
    Registration { name: &system.name, structure, settings: &system.settings }
}

/// Runs synchronous work away from the async runtime.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let outcome = tokio::task::spawn_blocking(|| catching_panics(work)).await;
    outcome.unwrap_or_else(|_| Err(error!(Io, "the daemon is stopping")))
}

impl Daemon {
    /// Takes the data directory and the address, and resumes every system.
    pub async fn start(systems: Vec<System>, settings: &Settings) -> Result<Self> {
        for (i, system) in systems.iter().enumerate() {
            if systems[..i].iter().any(|other| other.name == system.name) {
                bail!(Invalid, "two systems are named {:?}; give each its own `name`", system.name);
            }
        }
        let lock = Lock::take(&settings.data_dir)?;
        let listener = TcpListener::bind(&settings.listen)
            .await
            .at(format_args!("cannot listen on {}", settings.listen))?;
        let budget = settings::cache_budget(settings.cache_mb)?;
        let started = blocking(move || {
            let (record, ledgers) =
                Record::open(lock, &systems.iter().map(registration).collect::<Vec<_>>())?;
            let cache = DiskCache::open(record.lock(), budget).at("the cache")?;
            // All shelves first, so that no system's first cycle evicts what another is about to need.
            let shelves: Vec<_> = systems.iter().map(|system| Box::new(cache.shelf(&system.name))).collect();
            let start = |((system, ledger), shelf): (_, Box<Shelf>)| Runner::start(system, ledger, shelf);
            Ok((systems.into_iter().zip(ledgers).zip(shelves).map(start).collect::<Result<_>>()?, cache))
        });
        let (runners, cache) = started.await?;
        Ok(Self { listener, runners, cache })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Serves until `stop` completes.
    pub async fn serve(self, stop: impl Future<Output = ()>) -> Result<()> {
        let address = self.address()?;
        if !address.ip().is_loopback() {
            tracing::warn!("{address} is not a loopback address: whoever can reach it can push and read");
        }
        let mut clocks = tokio::task::JoinSet::new();
        for runner in &self.runners {
            if let Trigger::Clock { cutoff, grace } = runner.system.schedule.trigger {
                clocks.spawn(clock::close_windows(runner.clone(), cutoff, grace));
            }
        }
        let (health, health_service) = tonic_health::server::health_reporter();
        health.set_service_status(SERVICE_NAME, ServingStatus::Serving).await;
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let broken = |cause| error!(Io, "reflection: {cause}");
        let (stopping, mut stopped) = watch::channel(false);
        tracing::info!(%address, systems = self.runners.len(), "listening");
        let service = Service::new(self.runners, self.cache, stopped.clone());
        let server = Server::builder()
            .http2_keepalive_interval(Some(Duration::from_secs(60)))
            .add_service(AssimilationServiceServer::new(service).max_decoding_message_size(MAX_REQUEST))
            .add_service(health_service)
            .add_service(reflection().build_v1().map_err(broken)?)
            .add_service(reflection().build_v1alpha().map_err(broken)?)
            .serve_with_incoming_shutdown(
                TcpIncoming::from(self.listener).with_nodelay(Some(true)),
                async move {
                    let _sender_outlives_this = stopped.wait_for(|&stopped| stopped).await;
                },
            );
        let deadline = async {
            stop.await;
            tracing::info!("stopping");
            for service in ["", SERVICE_NAME] {
                health.set_service_status(service, ServingStatus::NotServing).await;
            }
            stopping.send_replace(true);
            tokio::time::sleep(DRAIN).await;
        };
        tokio::select! {
            served = server => served.map_err(|cause| error!(Io, "the server: {cause}")),
            () = deadline => Ok(()),
        }
    }
}
