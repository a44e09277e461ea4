//! Who may do what: TLS, and bearer tokens, for gRPC and HTTP alike.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use http::{Method, StatusCode, header};
use tonic::Status;
use tonic::transport::{Certificate, Identity, ServerTlsConfig};

use super::settings::Settings;
use crate::error::{Context, Result, bail};
use crate::formats::text;

/// Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Right {
    Read,
    Push,
    Admin,
}

const SHORTEST_TOKEN: usize = 16;
/// The one route that is open to all. It tells nothing but that the daemon is there.
pub const LIVENESS: &str = "/healthz";

/// A call that is not named here needs the highest right.
fn needed(request: &Request) -> Right {
    let call = request.uri().path().strip_prefix("/varcast.v1.AssimilationService/");
    match call {
        None => Right::Read,
        Some(call)
            if ["List", "Get", "Read", "Watch", "Compute"].iter().any(|verb| call.starts_with(verb)) =>
        {
            Right::Read
        }
        Some("PushObservations" | "Advance") => Right::Push,
        Some(_) => Right::Admin,
    }
}

pub struct Access {
    /// Hashes, which compare in constant time. Without any, every caller has every right.
    tokens: Vec<(blake3::Hash, Right)>,
    /// Nothing but the address keeps strangers out, so a page of another site must not get in by
    /// pointing its own name at that address.
    checks_host: bool,
    pub tls: Option<ServerTlsConfig>,
}

fn read_tokens(path: &Path) -> Result<Vec<(blake3::Hash, Right)>> {
    let mut tokens = Vec::new();
    for (number, line) in (1..).zip(text::read(path)?.lines()) {
        // No message may quote the line.
        let (right, token) =
            match line.split_whitespace().take_while(|word| !word.starts_with('#')).collect::<Vec<_>>()[..] {
                [] => continue,
                ["read", token] => (Right::Read, token),
                ["push", token] => (Right::Push, token),
                ["admin", token] => (Right::Admin, token),
                _ => bail!(
                    Invalid,
                    "{} line {number}: expected read, push or admin, and then a token",
                    path.display()
                ),
            };
        let hash = blake3::hash(token.as_bytes());
        if token.len() < SHORTEST_TOKEN
            || !token.bytes().all(|byte| byte.is_ascii_graphic())
            || tokens.iter().any(|(known, _)| *known == hash)
        {
            bail!(
                Invalid,
                "{} line {number}: a token must have at least {SHORTEST_TOKEN} ASCII characters, and stand once",
                path.display()
            );
        }
        tokens.push((hash, right));
    }
    if tokens.is_empty() {
        bail!(Invalid, "{} has no token", path.display());
    }
    Ok(tokens)
}

impl Access {
    pub fn new(settings: &Settings, addresses: &[SocketAddr]) -> Result<Self> {
        let read = |path: &Path| std::fs::read(path).at(path.display());
        let given = |path| Some(path).filter(|path: &&Path| !path.as_os_str().is_empty());
        let tls =
            match [&settings.tls_cert, &settings.tls_key, &settings.tls_client_ca].map(|path| given(path)) {
                [None, None, None] => None,
                [Some(certificate), Some(key), clients] => {
                    let tls = ServerTlsConfig::new()
                        .identity(Identity::from_pem(read(certificate)?, read(key)?))
                        .timeout(std::time::Duration::from_secs(10));
                    Some(
                        clients
                            .map(read)
                            .transpose()?
                            .into_iter()
                            .fold(tls, |tls, pem| tls.client_ca_root(Certificate::from_pem(pem))),
                    )
                }
                _ => bail!(Invalid, "TLS needs both --tls-cert and --tls-key"),
            };
        let tokens = given(&settings.token_file).map(read_tokens).transpose()?.unwrap_or_default();
        let is_guarded = !tokens.is_empty() || given(&settings.tls_client_ca).is_some();
        match (addresses.iter().all(|address| address.ip().to_canonical().is_loopback()), is_guarded) {
            (true, _) => {}
            (false, false) if !settings.allow_unauthenticated => bail!(
                Invalid,
                "{} is not a loopback address, and nothing would check who calls; give --token-file or --tls-client-ca, or else --allow-unauthenticated",
                settings.listen
            ),
            (false, false) => tracing::warn!(
                "{} is not a loopback address: whoever can reach it can do anything",
                settings.listen
            ),
            (false, true) if tls.is_none() => {
                tracing::warn!("without TLS, tokens cross the network in the clear")
            }
            (false, true) => {}
        }
        Ok(Self { tokens, checks_host: !is_guarded && !settings.allow_unauthenticated, tls })
    }

    fn granted(&self, request: &Request) -> Option<Right> {
        if self.tokens.is_empty() {
            return Some(Right::Admin);
        }
        let (scheme, credentials) =
            request.headers().get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let token = match scheme.to_ascii_lowercase().as_str() {
            "bearer" => credentials.trim().into(),
            // A browser asks for the token as a password. It then sends that unasked, so it may only look.
            "basic" if request.method() == Method::GET => base64::prelude::BASE64_STANDARD
                .decode(credentials.trim())
                .ok()?
                .splitn(2, |&byte| byte == b':')
                .nth(1)?
                .to_vec(),
            _ => return None,
        };
        let hash = blake3::hash(&token);
        self.tokens.iter().find(|(known, _)| *known == hash).map(|&(_, right)| right)
    }
}

/// Browsers speak HTTP/1 without TLS, and always send `Host` there.
fn names_another_site(request: &Request) -> bool {
    let host = request
        .headers()
        .get(header::HOST)
        .and_then(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| {
        host.host() != "localhost" && host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_err()
    })
}

pub async fn guard(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    let is_grpc = request
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
    let (needed, missing) = (needed(&request), "this needs a valid token");
    match (access.granted(&request), is_grpc) {
        _ if request.uri().path() == LIVENESS => next.run(request).await,
        _ if access.checks_host && names_another_site(&request) => {
            (StatusCode::FORBIDDEN, "use localhost or an IP address, or start the daemon with tokens")
                .into_response()
        }
        // A form on any site could send this.
        (_, false) if request.method() == Method::POST => StatusCode::UNSUPPORTED_MEDIA_TYPE.into_response(),
        (Some(right), _) if right >= needed => next.run(request).await,
        (Some(_), true) => {
            Status::permission_denied(format!("this needs a token with the {needed:?} right").to_lowercase())
                .into_http()
        }
        (Some(_), false) => StatusCode::FORBIDDEN.into_response(),
        (None, true) => Status::unauthenticated(missing).into_http(),
        (None, false) => {
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Basic realm=\"varcast\"")], missing)
                .into_response()
        }
    }
}
