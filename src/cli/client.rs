//! The connection to a daemon.

use std::time::Duration;

use clap::Args;
use tonic::transport::{Channel, Endpoint};

use crate::daemon::settings::DEFAULT_ADDRESS;
use crate::error::{Result, error};
use crate::remote::v1::assimilation_service_client::AssimilationServiceClient;

pub type Client = AssimilationServiceClient<Channel>;

#[derive(Args)]
pub struct Target {
    /// The daemon's address
    #[arg(long, value_name = "HOST:PORT", env = "VARCAST_SERVER", default_value = DEFAULT_ADDRESS)]
    pub server: String,

    /// The system; needed only when the daemon runs several
    #[arg(long, value_name = "NAME", env = "VARCAST_SYSTEM", default_value = "", hide_default_value = true)]
    pub system: String,
}

impl Target {
    pub fn at(address: std::net::SocketAddr) -> Self {
        Self { server: address.to_string(), system: String::new() }
    }

    pub async fn connect(&self) -> Result<Client> {
        let server = &self.server;
        let address = format!("http://{}", server.strip_prefix("http://").unwrap_or(server));
        let endpoint = Endpoint::from_shared(address)
            .map_err(|_| error!(Invalid, "--server {server} is not HOST:PORT"))?;
        // Calls may take hours, so it is pings that notice a daemon that has stopped answering.
        let endpoint = endpoint
            .connect_timeout(Duration::from_secs(10))
            .http2_keep_alive_interval(Duration::from_secs(15));
        let channel = endpoint.connect().await.map_err(|cause| {
            let root =
                std::iter::successors(Some(&cause as &dyn std::error::Error), |cause| cause.source()).last();
            error!(
                Io,
                "no daemon answers at {server} ({}); start one with `varcast serve`",
                root.unwrap_or(&cause)
            )
        })?;
        Ok(Client::new(channel))
    }
}
