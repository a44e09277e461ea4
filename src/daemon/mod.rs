//! The daemon: runs systems, and serves them over gRPC and HTTP.

mod access;
mod clock;
mod monitor;
mod runner;
mod service;
pub mod settings;
mod web;
mod worker;

pub use service::push::Tally;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::watch;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;

use crate::cycle::Trigger;
use crate::error::{Context, Result, bail, catching_panics, error, root_cause};
use crate::remote::v1::assimilation_service_server::{AssimilationServiceServer, SERVICE_NAME};
use crate::remote::{DESCRIPTORS, MAX_REQUEST};
use crate::store::cache::{DiskCache, Shelf};
use crate::store::{Lock, Record, Registration};
use crate::system::System;
use access::Access;
use runner::Runner;
use service::Service;
use settings::Settings;

/// How long calls in flight get to end, once the daemon is told to stop.
const DRAIN: Duration = Duration::from_secs(2);

pub struct Daemon {
    listener: TcpListener,
    server: Server,
    access: Access,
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
        let cannot_listen = format!("cannot listen on {}", settings.listen);
        let addresses: Vec<SocketAddr> =
            tokio::net::lookup_host(&settings.listen).await.at(&cannot_listen)?.collect();
        let mut access = Access::new(settings, &addresses)?;
        let mut server =
            Server::builder().accept_http1(true).http2_keepalive_interval(Some(Duration::from_secs(60)));
        if let Some(tls) = access.tls.take() {
            server = server
                .tls_config(tls)
                .map_err(|cause| error!(Invalid, "the TLS files are not usable: {}", root_cause(&cause)))?;
        }
        let lock = Lock::take(&settings.data_dir)?;
        let listener = TcpListener::bind(&addresses[..]).await.at(&cannot_listen)?;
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
        Ok(Self { listener, server, access, runners, cache })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Serves until `stop` completes.
    pub async fn serve(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let address = self.address()?;
        let ((health, health_service), mut tasks) =
            (tonic_health::server::health_reporter(), tokio::task::JoinSet::new());
        let mut services = vec![String::new(), SERVICE_NAME.into()];
        for runner in &self.runners {
            if let Trigger::Clock { cutoff, grace } = runner.system.schedule.trigger {
                tasks.spawn(clock::close_windows(runner.clone(), cutoff, grace));
            }
            services.push(format!("systems/{}", runner.system.name));
        }
        for service in &services {
            health.set_service_status(service, ServingStatus::Serving).await;
        }
        self.runners
            .iter()
            .for_each(|runner| drop(tasks.spawn(monitor::keep_watch(runner.clone(), health.clone()))));
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS);
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let broken = |cause| error!(Io, "reflection: {cause}");
        let (stopping, mut stopped) = watch::channel(false);
        tracing::info!(%address, systems = self.runners.len(), "listening");
        let service = Service::new(self.runners, self.cache, stopped.clone());
        let grpc = Routes::new(
            AssimilationServiceServer::new(service.clone()).max_decoding_message_size(MAX_REQUEST),
        )
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(broken)?)
        .add_service(reflection().build_v1alpha().map_err(broken)?);
        let guard = axum::middleware::from_fn_with_state(Arc::new(self.access), access::guard);
        let server = self
            .server
            .add_routes(
                grpc.into_axum_router()
                    .merge(web::routes(service))
                    .fallback(web::unknown)
                    .layer(guard)
                    .into(),
            )
            .serve_with_incoming_shutdown(
                TcpIncoming::from(self.listener).with_nodelay(Some(true)),
                async move {
                    let _sender_outlives_this = stopped.wait_for(|&stopped| stopped).await;
                },
            );
        let deadline = async {
            stop.await;
            tracing::info!("stopping");
            tasks.abort_all();
            for service in services {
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
