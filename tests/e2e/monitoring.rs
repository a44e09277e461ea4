//! Alerts, statistics, health, metrics and the status page.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus};

use crate::harness::{Folder, Output, STILL, assert_mentions, eventually, hour, observations};

#[test]
fn desroziers_recovers_a_wrongly_stated_sigma() {
    // Twenty sensors with an error of 1 watch one random walk.
    let system = "cycle = { start = 2026-01-01, step = '1h', window = 4 }
        grid = { kind = 'line', size = 1 }
        model.kind = 'persistence'
        background.covariance = { kind = 'diagonal', sigma = 1 }
        model_error.covariance = { kind = 'diagonal', sigma = 0.2 }";
    for (method, stated) in [("kalman", 0.4), ("kalman", 3.0), ("weak-4dvar", 2.0)] {
        let (mut random, mut truth, mut rows) =
            (ChaCha8Rng::seed_from_u64(1), 0.0, String::from("time,source,value,sigma\n"));
        for step in 0..200 {
            truth += 0.2 * random.sample::<f64, _>(StandardNormal);
            rows.extend((0..20).map(|sensor| {
                format!(
                    "{},s{sensor},{},{stated}\n",
                    hour(step),
                    truth + random.sample::<f64, _>(StandardNormal)
                )
            }));
        }
        let folder = Folder::with(&format!("{system}\nmethod.kind = '{method}'"), &rows);
        let daemon = folder.serve("");
        daemon.varcast("push observations.csv --advance").ok();
        let estimate =
            daemon.varcast("statistics --json").json()["departures"][0]["estimated_sigma"].as_f64().unwrap();
        assert!((estimate - 1.0).abs() < 0.15, "{method} {stated}: {estimate}");
    }
}

#[test]
fn a_diverging_filter_and_a_silent_station_each_warn_once_and_clear() {
    let folder = Folder::with(&STILL.replace("window = 2", "window = 1").replace("weak-4dvar", "kalman"), "");
    let daemon = folder.serve("");
    let push = |steps: std::ops::Range<i64>, value: fn(i64) -> f64, stations: &[&str]| {
        let rows = steps.flat_map(|step| {
            stations.iter().map(move |station| format!("{},\"{station}\",0,{},1\n", hour(step), value(step)))
        });
        daemon
            .push(&format!("time,station,index,value,sigma\n{}", rows.collect::<String>()), "--advance")
            .ok();
        daemon.varcast("status --json").json()[0]["alerts"].as_array().unwrap().len()
    };
    assert_eq!(push(0..10, |_| 0.1, &["a", "b\nERROR forged"]), 0);
    assert_eq!(push(10..40, |step| 20.0 * (-1f64).powi(step as i32), &["a"]), 2);
    assert_eq!(push(40..50, |_| 0.1, &["a", "b\nERROR forged"]), 0);
    let log = daemon.log();
    let warnings: Vec<&str> =
        log.lines().filter(|line| line.contains("WARN") || line.starts_with("ERROR")).collect();
    assert!(
        matches!(warnings[..], [first, second] if first.contains("diverging") && second.contains("silent since cycle 8")),
        "{log}"
    );
}

#[test]
fn a_locked_out_station_warns_and_one_that_is_always_late_does_not() {
    let folder = Folder::with(&STILL.replace("window = 2", "window = 1, reanalysis = 1"), "");
    let daemon = folder.serve("--set quality.range=[0,1]");
    for step in 1..12 {
        let tardy = (step - i64::from(step > 2), "tardy", 0.5);
        let rows = [(step, "high", 5.0), tardy]
            .map(|(step, station, value)| format!("{},{station},0,{value},1\n", hour(step)));
        daemon.push(&format!("time,station,index,value,sigma\n{}", rows.concat()), "--advance").ok();
    }
    assert_eq!(
        daemon.varcast("status --json").json()[0]["alerts"],
        serde_json::json!(["quality control rejects all that station \"high\" sends"])
    );
}

#[test]
fn a_system_that_cannot_keep_up_warns_once() {
    let folder = Folder::with(&STILL.replace("'1h'", "'0.000001s'"), "");
    let daemon = folder.serve("");
    daemon.varcast("advance --to 2026-01-01T00:00:00.001Z").ok();
    assert_eq!(
        daemon.log().lines().filter(|line| line.contains("WARN") && line.contains("falling behind")).count(),
        1
    );
}

#[tokio::test]
async fn health_and_watchers_follow_a_failure() {
    let system =
        "name = 'l'\ncycle = { start = 2026-01-01, step = '1h', window = 4 }\nmodel.kind = 'lorenz96'
        background.covariance = { kind = 'diagonal', sigma = 1 }\nmethod.kind = '3dvar'";
    let folder = Folder::with(system, "");
    let daemon = folder.serve("");
    let mut health = HealthClient::new(daemon.channel().await)
        .watch(HealthCheckRequest { service: "systems/l".into() })
        .await
        .unwrap()
        .into_inner();
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::Serving);
    daemon.push(&observations([(5, 0, 1e30, 1.0)]), "--advance").fails(&["cycle 1"]);
    assert_eq!(health.message().await.unwrap().unwrap().status(), ServingStatus::NotServing);
    assert_mentions(&daemon.get("/metrics", "").1, &["varcast_failed{system=\"l\"} 1"]);

    for (flags, expected) in [
        ("", ["cycle 0, to 2026-01-01T04:00:00Z: 0 used", "failed in cycle 1"]),
        ("--json", ["\"number\":0", "\"failure\":\"cycle 1"]),
    ] {
        let mut watch = folder
            .command(&format!("watch --first-cycle 0 {flags} --server {}", daemon.address))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines: Vec<String> =
            BufReader::new(watch.stdout.take().unwrap()).lines().take(2).map(Result::unwrap).collect();
        watch.kill().and_then(|()| watch.wait()).unwrap();
        assert_eq!(lines.len(), expected.len());
        lines.iter().zip(expected).for_each(|(line, part)| assert_mentions(line, &[part]));
    }
}

/// A system whose names are markup.
fn hostile() -> Folder {
    let system =
        STILL.replace("'still'", "'<i>\"s\\'").replace("'line', size = 3", "'points', file = 'points.csv'");
    let folder = Folder::with(&system, &format!("time,station,value,sigma\n{},<img src=x>,2,1\n", hour(1)));
    folder.write("points.csv", "variable,station,x,y\n<b>v,<img src=x>,0,0\n<b>v,B,1,0\n<b>v,C,0,1\n");
    folder
}

#[test]
fn metrics_count_and_keep_names_as_text() {
    let folder = hostile();
    let daemon = folder.serve("");
    daemon.varcast("push observations.csv --advance").ok();
    assert_mentions(
        &daemon.get("/metrics", "").1,
        &[
            r#"varcast_cycles_total{system="<i>\"s\\"} 1"#,
            r#"varcast_judged_observations_total{system="<i>\"s\\",variable="<b>v",fate="used"} 1"#,
            "# EOF",
        ],
    );
    let (status, view) = daemon.get("/page/view?place=0.9,0.05", "");
    assert_mentions(&view, &["\"station\":\"B\"", "default-src 'none'"]);
    assert_eq!([status, daemon.get("/page/view?place=D", "").0, daemon.get("/other", "").0], [200, 400, 404]);
}

#[test]
#[ignore = "needs chromium"]
fn the_page_draws_in_a_browser_and_keeps_names_as_text() {
    let folder = hostile();
    let daemon = folder.serve("");
    daemon.varcast("push observations.csv --advance").ok();
    let page = eventually(|| {
        let mut browser = Command::new("chromium");
        browser.args("--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-background-networking".split(' '));
        browser.args([
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--virtual-time-budget=3000",
            "--dump-dom",
        ]);
        browser
            .arg(format!("--user-data-dir={}", folder.path("browser").display()))
            .arg(format!("http://{}/", daemon.address));
        Some(Output::of(&mut browser).ok().stdout).filter(|page| page.contains("<polyline"))
    });
    assert_mentions(
        &page,
        &["forecast at &lt;img src=x&gt;", "<td>&lt;b&gt;v</td>", "<title>2: used</title>", "idle, 1 cycles"],
    );
    assert!(
        ![">\n<img", "><img", "><b>", "><i>", "NaN", "<li>"].iter().any(|markup| page.contains(markup)),
        "{page}"
    );
}
