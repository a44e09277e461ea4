//! The connection to a daemon.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};

use crate::daemon::settings::DEFAULT_ADDRESS;
use crate::error::{Context, Result, bail, error, root_cause};
use crate::remote::v1::assimilation_service_client::AssimilationServiceClient;

pub type Client = AssimilationServiceClient<InterceptedService<Channel, Bearer>>;

/// The answer to a batch gives a reason for each refusal.
const MAX_RESPONSE: usize = 64 << 20;

#[derive(Clone)]
pub struct Bearer(Option<MetadataValue<Ascii>>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: tonic::Request<()>) -> Result<tonic::Request<()>, tonic::Status> {
        self.0.iter().for_each(|value| drop(request.metadata_mut().insert("authorization", value.clone())));
        Ok(request)
    }
}

#[derive(Args, Default)]
pub struct Target {
    /// The daemon's address
    #[arg(long, value_name = "HOST:PORT", env = "VARCAST_SERVER", default_value = DEFAULT_ADDRESS)]
    pub server: String,

    /// The system; needed only when the daemon runs several
    #[arg(long, value_name = "NAME", env = "VARCAST_SYSTEM", default_value = "", hide_default_value = true)]
    pub system: String,

    /// A token that the daemon knows; other users of a machine can see a flag, and not the environment
    #[arg(long, env = "VARCAST_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,

    /// Use TLS, and trust these PEM certificates
    #[arg(long, value_name = "FILE", env = "VARCAST_CA_FILE")]
    ca_file: Option<PathBuf>,

    /// This client's certificate, for mutual TLS
    #[arg(long, value_name = "FILE", env = "VARCAST_CERT_FILE", requires_all = ["ca_file", "key_file"])]
    cert_file: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "FILE", env = "VARCAST_KEY_FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
}

impl Target {
    pub fn at(address: std::net::SocketAddr) -> Self {
        Self { server: address.to_string(), ..Self::default() }
    }

    pub fn endpoint(&self) -> Result<Endpoint> {
        if self.server.starts_with("https://") && self.ca_file.is_none() {
            bail!(Invalid, "TLS needs --ca-file, the certificates to trust");
        }
        let endpoint = crate::remote::endpoint(&self.server, self.ca_file.is_some()).at("--server")?;
        // Calls may take hours, so it is pings that notice a daemon that has stopped answering.
        let endpoint = endpoint
            .connect_timeout(Duration::from_secs(10))
            .http2_keep_alive_interval(Duration::from_secs(15));
        let [trusted, certificate, key] = [&self.ca_file, &self.cert_file, &self.key_file]
            .map(|path| path.as_ref().map(|path| std::fs::read(path).at(path.display())).transpose());
        let Some(trusted) = trusted? else { return Ok(endpoint) };
        let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(trusted));
        if let Some((certificate, key)) = certificate?.zip(key?) {
            tls = tls.identity(Identity::from_pem(certificate, key));
        }
        endpoint
            .tls_config(tls)
            .map_err(|cause| error!(Invalid, "the TLS files are not usable: {}", root_cause(&cause)))
    }

    pub async fn connect(&self) -> Result<Client> {
        let bearer = self
            .token
            .as_deref()
            .map(str::trim)
            .filter(|token| !token.is_empty())
            .map(|token| format!("Bearer {token}").parse());
        let mut bearer: Option<MetadataValue<Ascii>> =
            bearer.transpose().map_err(|_| error!(Invalid, "the token must be plain ASCII"))?;
        bearer.iter_mut().for_each(|value| value.set_sensitive(true));
        let channel = self.endpoint()?.connect().await.map_err(|cause| {
            let advice = if self.ca_file.is_some() {
                "check that it serves TLS, and its certificate"
            } else {
                "start one with `varcast serve`"
            };
            error!(Io, "no daemon answers at {} ({}); {advice}", self.server, root_cause(&cause))
        })?;
        Ok(AssimilationServiceClient::with_interceptor(channel, Bearer(bearer))
            .max_decoding_message_size(MAX_RESPONSE))
    }
}
