//! The HTTP routes: the status page, and metrics. They share the port with gRPC.

mod metrics;
mod view;

use axum::Router;
use axum::extract::{Query, State};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::{StatusCode, header};

use super::access::LIVENESS;
use super::blocking;
use super::service::{Service, describe};
use crate::error::{Kind, Result};
use crate::remote::json;

/// The page runs no script and loads nothing but its own.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

fn reply(kind: &'static str, body: Result<String>) -> Response {
    let (status, kind, body) = match body {
        Ok(body) => (StatusCode::OK, kind, body),
        Err(cause) => {
            let status = match cause.kind {
                Kind::Invalid | Kind::OutOfRange => StatusCode::BAD_REQUEST,
                Kind::NotFound => StatusCode::NOT_FOUND,
                _ => StatusCode::SERVICE_UNAVAILABLE,
            };
            (status, "text/plain; charset=utf-8", cause.to_string())
        }
    };
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (status, headers, body).into_response()
}

pub async fn unknown(method: http::Method) -> Response {
    match method {
        http::Method::POST => tonic::Status::unimplemented("there is no such call").into_http(),
        _ => StatusCode::NOT_FOUND.into_response(),
    }
}

/// The routes under `/page` are the page's own, and change with it.
pub fn routes(service: Service) -> Router {
    let file =
        |kind: &'static str, text: &'static str| get(move || async move { reply(kind, Ok(text.into())) });
    let scrape = |State(service): State<Service>| async move {
        reply("application/openmetrics-text; version=1.0.0; charset=utf-8", metrics::render(&service.runners))
    };
    let systems = |State(service): State<Service>| async move {
        let describe = |runner: &std::sync::Arc<_>| {
            let mut system = json("System", &describe(runner))?;
            system["runs"] = runner.monitor.lock().counters.cycles.into();
            Ok(system)
        };
        reply(
            "application/json",
            service
                .runners
                .iter()
                .map(describe)
                .collect::<Result<serde_json::Value>>()
                .map(|all| all.to_string()),
        )
    };
    let view = |State(service): State<Service>, Query(choice): Query<view::Choice>| async move {
        let Ok(permit) = service.computations.take() else {
            return StatusCode::TOO_MANY_REQUESTS.into_response();
        };
        let view = blocking(move || {
            let _held = permit;
            view::of(&*service.runner(&choice.system)?, &choice).map(|view| view.to_string())
        });
        reply("application/json", view.await)
    };
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/page/style.css", file("text/css", include_str!("style.css")))
        .route("/page/script.js", file("text/javascript; charset=utf-8", include_str!("script.js")))
        .route("/page/systems", get(systems))
        .route("/page/view", get(view))
        .route("/metrics", get(scrape))
        .route(LIVENESS, file("text/plain", "ok\n"))
        .with_state(service)
}
