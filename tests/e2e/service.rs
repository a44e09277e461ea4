//! The gRPC service, through a stock client.

use tokio_stream::StreamExt;
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1 as reflection;

use crate::harness::*;
use crate::reference::lorenz96;
use crate::v1::{self, advance_request::Target, read_forecast_request::Lead, watch_cycles_response::Event};

pub fn observation((step, index, value, sigma): (i64, usize, f64, f64)) -> v1::Observation {
    let time = Some(prost_types::Timestamp { seconds: hour(step).as_second(), nanos: 0 });
    v1::Observation {
        time,
        place: Some(v1::Place { index: Some(index as i64), ..Default::default() }),
        value: Some(value),
        sigma,
        ..Default::default()
    }
}

pub fn batch(observations: impl IntoIterator<Item = v1::Observation>) -> v1::PushObservationsRequest {
    v1::PushObservationsRequest { observations: observations.into_iter().collect(), ..Default::default() }
}

pub fn through(cycle: i64) -> v1::AdvanceRequest {
    v1::AdvanceRequest { target: Some(Target::LastCycle(cycle)), ..Default::default() }
}

async fn all<T>(
    response: Result<tonic::Response<tonic::Streaming<T>>, tonic::Status>,
) -> Result<Vec<T>, tonic::Status> {
    response?.into_inner().collect().await
}

#[tokio::test]
async fn each_batch_is_answered_with_its_counts_and_reasons() {
    let folder = Folder::with(STILL, "");
    let daemon = folder.serve("");
    let mut client = daemon.client().await;
    client.advance(through(0)).await.unwrap();
    let good = observation((3, 0, 1.0, 1.0));
    let mixed = [
        good.clone(),
        v1::Observation { source: "spare".into(), ..good.clone() },
        v1::Observation { value: None, ..good.clone() },
        observation((2, 0, 1.0, 1.0)),
        v1::Observation { time: None, ..good.clone() },
        v1::Observation {
            time: Some(prost_types::Timestamp { seconds: i64::MAX, nanos: -1 }),
            ..good.clone()
        },
        v1::Observation { source: "x".repeat(1 << 20), ..good.clone() },
        observation((5, 1, 1.0, 1.0)),
        observation((99, usize::MAX, 1.0, 1.0)),
    ];
    let answers =
        all(client.push_observations(tokio_stream::iter([batch([good]), batch([]), batch(mixed)])).await)
            .await
            .unwrap();
    let counts: Vec<_> = answers
        .iter()
        .map(|a| [a.accepted_count, a.duplicate_count, a.missing_count, a.late_count, a.refused_count])
        .collect();
    assert_eq!(counts, [[1, 0, 0, 0, 0], [0; 5], [2, 1, 1, 1, 4]]);
    assert_eq!(answers[2].refusals.iter().map(|refusal| refusal.position).collect::<Vec<_>>(), [4, 5, 6, 8]);
    assert_mentions(&answers[2].refusals[3].reason, &["index -1 is outside"]);
    assert_eq!(
        answers[2].windows.iter().map(|window| (window.cycle, window.position)).collect::<Vec<_>>(),
        [(0, 3), (1, 0), (2, 7)]
    );
}

#[tokio::test]
async fn extreme_requests_get_the_right_code() {
    let folder = Folder::with(STILL, "");
    let daemon = folder.serve("");
    let mut client = daemon.client().await;
    for (request, code) in [
        (v1::AdvanceRequest::default(), Code::InvalidArgument),
        (through(-1), Code::InvalidArgument),
        (through(i64::MAX), Code::InvalidArgument),
        (through(10_000), Code::OutOfRange),
        (v1::AdvanceRequest { system: "n".repeat(1 << 20), ..through(0) }, Code::NotFound),
    ] {
        assert_eq!(client.advance(request).await.unwrap_err().code(), code);
    }
    let longest = Lead::LeadDuration(prost_types::Duration { seconds: i64::MAX, nanos: 999_999_999 });
    for lead in [
        None,
        Some(Lead::LeadSteps(0)),
        Some(Lead::LeadSteps(i64::MAX)),
        Some(Lead::LeadMonths(i32::MAX)),
        Some(Lead::LeadMonths(-1)),
        Some(longest),
    ] {
        let refusal = all(client.read_forecast(v1::ReadForecastRequest { lead, ..Default::default() }).await)
            .await
            .unwrap_err();
        assert_eq!(refusal.code(), Code::InvalidArgument, "{lead:?}");
    }
    let request =
        v1::ListCyclesRequest { page_token: u64::MAX.to_string(), page_size: i32::MAX, ..Default::default() };
    assert!(client.list_cycles(request).await.unwrap().into_inner().cycles.is_empty());
    assert!(!daemon.log().contains("panic"));
}

#[tokio::test]
async fn a_state_over_four_mebibytes_reaches_a_stock_client() {
    let folder = Folder::with(STILL, &observations([(1, 599_999, 2.0, 1.0)]));
    folder.serve("--set grid.size=600000").varcast("push observations.csv --advance").ok();
    let daemon = folder.serve("--set grid.size=600000");
    let mut client = daemon.client().await;
    let analysis = all(client.read_analysis(v1::ReadAnalysisRequest::default()).await).await.unwrap();
    let forecast = all(client
        .read_forecast(v1::ReadForecastRequest { lead: Some(Lead::LeadSteps(1)), ..Default::default() })
        .await)
    .await
    .unwrap();
    let analysis: Vec<_> = analysis.into_iter().flat_map(|response| response.chunk).collect();
    for chunks in [analysis, forecast.into_iter().flat_map(|response| response.chunk).collect()] {
        assert!(chunks.iter().flat_map(|chunk| &chunk.indices).copied().eq(0..600_000));
        let mean: Vec<f64> = chunks.into_iter().flat_map(|chunk| chunk.mean).collect();
        assert_close(&mean[599_998..], &[0.0, 1.0], 1e-12);
    }
}

#[tokio::test]
async fn cycles_are_listed_in_pages_and_watched_from_any_number() {
    let folder = Folder::with(STILL, &observations([(5, 0, 2.0, 1.0), (6, 1, 2.0, 1.0)]));
    let daemon = folder.serve("");
    daemon.varcast("push observations.csv --advance").ok();
    let mut client = daemon.client().await;
    let request =
        v1::ListCyclesRequest { parent: "systems/still".into(), page_size: 2, ..Default::default() };
    let first = client.list_cycles(request.clone()).await.unwrap().into_inner();
    let second = client
        .list_cycles(v1::ListCyclesRequest { page_token: first.next_page_token, ..request })
        .await
        .unwrap()
        .into_inner();
    assert_eq!(
        (first.cycles.len(), second.cycles[0].name.as_str(), second.next_page_token.as_str()),
        (2, "systems/still/cycles/2", "")
    );
    assert_eq!(
        second.cycles[0].diagnostics.as_ref().map(|d| (d.observation_count, d.cost_before)),
        Some((2, 4.0))
    );

    let mut watchers = Vec::new();
    for (first_cycle, expected) in [(Some(1), 1..5), (None, 3..5)] {
        watchers.push((
            client
                .watch_cycles(v1::WatchCyclesRequest { first_cycle, ..Default::default() })
                .await
                .unwrap()
                .into_inner(),
            expected,
        ));
    }
    client.advance(through(4)).await.unwrap();
    for (mut watcher, expected) in watchers {
        for number in expected {
            assert!(
                matches!(watcher.message().await.unwrap().unwrap().event, Some(Event::Cycle(cycle)) if cycle.number == number)
            );
        }
    }
}

#[tokio::test]
async fn clients_that_never_read_cannot_hold_up_a_push() {
    let folder = Folder::with(STILL, &observations([(1, 0, 2.0, 1.0)]));
    let daemon = folder.serve("--set grid.size=20000");
    let (mut client, mut unread) = (daemon.client().await, Vec::new());
    let request = v1::ReadForecastRequest { lead: Some(Lead::LeadSteps(100_000)), ..Default::default() };
    for _ in 0..64 {
        unread.push(daemon.client().await.read_forecast(request.clone()).await.unwrap());
    }
    assert_eq!(client.read_forecast(request).await.unwrap_err().code(), Code::ResourceExhausted);
    daemon.varcast("push observations.csv --advance").ok();
    drop(unread);
    while daemon.varcast("forecast --lead 1h --index 0").code != Some(0) {
        tokio::task::yield_now().await;
    }
}

#[tokio::test]
async fn health_and_reflection_answer() {
    let folder = Folder::with(STILL, "");
    let daemon = folder.serve("");
    for service in ["", "varcast.v1.AssimilationService"] {
        let health = HealthClient::new(daemon.channel().await)
            .check(HealthCheckRequest { service: service.into() })
            .await
            .unwrap();
        assert_eq!(health.into_inner().status(), ServingStatus::Serving);
    }
    let symbol = reflection::server_reflection_request::MessageRequest::FileContainingSymbol(
        "varcast.v1.AssimilationService".into(),
    );
    let request = reflection::ServerReflectionRequest { message_request: Some(symbol), ..Default::default() };
    let mut client =
        reflection::server_reflection_client::ServerReflectionClient::new(daemon.channel().await);
    let answers = all(client.server_reflection_info(tokio_stream::iter([request])).await).await.unwrap();
    let Some(reflection::server_reflection_response::MessageResponse::FileDescriptorResponse(files)) =
        &answers[0].message_response
    else {
        panic!()
    };
    assert_mentions(&String::from_utf8_lossy(&files.file_descriptor_proto[0]), &["PushObservations"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_solve_holds_up_neither_pushes_nor_queries_nor_sigterm() {
    // A chaotic window this long takes hours to converge, if it ever does.
    let (system, rows) = lorenz96(3000, 200);
    let folder = Folder::with(&system, &observations(rows.into_iter().step_by(50)));
    let mut daemon = folder.serve("--set cycle.window=200 --set model.dt=0.05 --set method.max_iterations=1e9 --set method.outer_loops=1e9");
    daemon.varcast("push observations.csv").ok();
    let mut client = daemon.client().await;
    let mut watcher = client.watch_cycles(v1::WatchCyclesRequest::default()).await.unwrap().into_inner();
    let advance = tokio::spawn({
        let mut client = client.clone();
        async move { client.advance(through(0)).await }
    });
    let is_cycling = || daemon.varcast("status").ok().stdout.contains("cycling");
    eventually(|| is_cycling().then_some(()));
    assert_mentions(
        &daemon.push(&observations([(201, 0, 1.0, 1.0), (7, 0, 1.0, 1.0)]), "").ok().stderr,
        &["1 accepted", "1 late"],
    );
    assert_eq!(daemon.varcast("forecast --lead 3h --index 0").ok().csv().0.len(), 3);
    assert!(is_cycling());

    // A client that never reads its stream must not keep the daemon alive either.
    let lead = Some(Lead::LeadSteps(100_000));
    let _unread = daemon
        .client()
        .await
        .read_forecast(v1::ReadForecastRequest { lead, ..Default::default() })
        .await
        .unwrap();
    daemon.signal("TERM");
    assert_eq!(watcher.message().await.unwrap_err().code(), Code::Unavailable);
    assert_eq!(advance.await.unwrap().unwrap_err().code(), Code::Unavailable);
    assert!(eventually(|| daemon.exit_status()).success());
}
