//! The address of a daemon or of a model server.

use tonic::transport::Endpoint;

use crate::error::{Result, error};

/// From `HOST:PORT`, or a URL. A bare number is refused, since a resolver would take it for a host.
pub fn endpoint(address: &str, is_secure: bool) -> Result<Endpoint> {
    let bare = address.trim_start_matches("http://").trim_start_matches("https://");
    let endpoint =
        Endpoint::from_shared(format!("{}://{bare}", if is_secure { "https" } else { "http" })).ok();
    let is_complete = |endpoint: &Endpoint| {
        let host = endpoint.uri().host().unwrap_or_default();
        !host.bytes().all(|byte| byte.is_ascii_digit())
            && (bare != address || endpoint.uri().port().is_some())
    };
    endpoint
        .filter(is_complete)
        .ok_or_else(|| error!(Invalid, "{address:?} is not HOST:PORT, such as 127.0.0.1:7457"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_needs_a_host_and_a_port() {
        for address in ["7457", ":7457", "localhost", "http://7457", "127.0.0.1:99999", "", "a b:1"] {
            assert!(endpoint(address, false).is_err(), "{address}");
        }
        for (address, is_secure, uri) in [
            ("127.0.0.1:7457", false, "http://127.0.0.1:7457/"),
            ("http://[::1]:7457", true, "https://[::1]:7457/"),
            ("https://localhost", true, "https://localhost/"),
        ] {
            assert_eq!(endpoint(address, is_secure).unwrap().uri().to_string(), uri);
        }
    }
}
