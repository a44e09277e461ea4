//! Each limit, at it and just past it.

use tonic::Code;

use crate::harness::{Daemon, Folder, STILL, assert_mentions, hour, observations};
use crate::v1::{self, advance_request::Target, read_forecast_request::Lead};

async fn push(
    daemon: &Daemon<'_>,
    observations: Vec<v1::Observation>,
) -> Result<v1::PushObservationsResponse, Code> {
    let mut client = daemon.client().await.max_decoding_message_size(usize::MAX);
    let batch = tokio_stream::once(v1::PushObservationsRequest { system: String::new(), observations });
    let answer = async { client.push_observations(batch).await?.into_inner().message().await };
    answer.await.map(Option::unwrap).map_err(|status| status.code())
}

#[tokio::test]
async fn batches_names_and_times_have_limits() {
    let folder = Folder::with(&STILL.replace("window = 2", "window = 1"), "");
    let daemon = folder.serve("");
    let blank = |count: usize| vec![v1::Observation::default(); count];
    assert_eq!(push(&daemon, blank(200_000)).await.unwrap().refused_count, 200_000);
    for too_much in [
        blank(200_001),
        blank(1 << 20 | 1),
        vec![v1::Observation { source: "s".repeat(16 << 20), ..Default::default() }],
    ] {
        assert_eq!(push(&daemon, too_much).await.err(), Some(Code::OutOfRange));
    }
    let named =
        |bytes: usize| format!("time,index,source,value,sigma\n{},0,{},1,1", hour(1), "s".repeat(bytes));
    daemon.push(&named(128), "").ok();
    daemon.push(&named(129), "").fails(&["128 bytes"]);
    let far = daemon.push(&observations([(10_000_000, 0, 1.0, 1.0), (10_000_001, 0, 1.0, 1.0)]), "");
    assert_mentions(&far.fails(&["line 3", "10000000 windows ahead"]).stderr, &["1 accepted"]);

    let mut client = daemon.client().await;
    for (last, max_empty_windows) in [(10_000_000, Some(i64::MAX)), (10_001, None)] {
        let request = v1::AdvanceRequest {
            target: Some(Target::LastCycle(last)),
            max_empty_windows,
            ..Default::default()
        };
        assert_eq!(client.advance(request).await.unwrap_err().code(), Code::OutOfRange);
    }
    for (steps, expected) in [(100_000, None), (100_001, Some(Code::InvalidArgument))] {
        let request = v1::ReadForecastRequest { lead: Some(Lead::LeadSteps(steps)), ..Default::default() };
        let first = async { client.read_forecast(request).await?.into_inner().message().await };
        assert_eq!(first.await.err().map(|status| status.code()), expected);
    }
}

#[tokio::test]
async fn streams_have_limits_and_watchers_do_not_lock_out_pushes() {
    let folder = Folder::with(STILL, "");
    let daemon = folder.serve("");
    let (mut client, mut watchers, mut pushers) = (daemon.client().await, Vec::new(), Vec::new());
    for _ in 0..1024 {
        watchers.push(client.watch_cycles(v1::WatchCyclesRequest::default()).await.unwrap());
    }
    assert_eq!(
        client.watch_cycles(v1::WatchCyclesRequest::default()).await.unwrap_err().code(),
        Code::ResourceExhausted
    );
    for _ in 0..1024 {
        pushers.push(client.push_observations(tokio_stream::pending()).await.unwrap());
    }
    assert_eq!(
        client.push_observations(tokio_stream::pending()).await.unwrap_err().code(),
        Code::ResourceExhausted
    );
    drop(watchers);
    while let Err(status) = client.watch_cycles(v1::WatchCyclesRequest::default()).await {
        assert_eq!(status.code(), Code::ResourceExhausted);
    }
}

#[test]
fn statistics_by_station_have_a_limit() {
    let folder = Folder::with(
        &STILL.replace("'weak-4dvar'", "'etkf', members = 2 }").replace("method.kind", "method = { kind"),
        "",
    );
    let daemon = folder.serve("");
    let rows =
        (0..=200_000).map(|station| format!("{},s{station},0,1,1\n", hour(if station > 0 { 1 } else { 3 })));
    daemon.push(&format!("time,station,index,value,sigma\n{}", rows.collect::<String>()), "--advance").ok();
    assert!(daemon.varcast("statistics --by-station --last-cycle 0").ok().stdout.lines().count() > 200_000);
    daemon.varcast("statistics --by-station").fails(&["limit of 200000 stations"]);
}
