//! Users' own files, in and out, and a system fitted to them.

use std::fmt::Write;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::harness::{Csv, Folder, Output, STILL, assert_close, assert_mentions, hour};

const STATIONS: &str = "cycle = { start = 2026-01-01, step = '1h' }
grid = { kind = 'points', file = 'points.csv' }
model.kind = 'persistence'
background.covariance = { kind = 'diagonal', sigma = 1 }
method.kind = 'kalman'
";

#[test]
fn the_system_s_own_layout_reads_a_wide_table_from_standard_input() {
    let system = format!("{STATIONS}files = {{ sigma = 1, missing = -9, time_zone = '+01:00' }}");
    let folder = Folder::with(&system, "Time;North;SOUTH\n2026-01-01 01:00;1,5;-9\n");
    folder.write("points.csv", "variable,station\nlevel,North\nlevel,South\n");
    let daemon = folder.serve("");
    let push = |flags: &str| {
        let mut command = folder.command(&format!("push - {flags} --server {}", daemon.address));
        Output::of(command.stdin(std::fs::File::open(folder.path("observations.csv")).unwrap())).ok()
    };
    let shown = push("--dry-run");
    assert_mentions(&(shown.stdout + &shown.stderr), &["2026-01-01T00:00:00Z", "North", "1.5"]);
    assert_mentions(&push("--advance").stderr, &["1 accepted", "1 missing", "0 refused"]);
    assert_close(&daemon.varcast("analysis").csv().numbers("mean"), &[0.75, 0.0], 1e-12);

    assert_mentions(
        &daemon.push("time,station,variable,value\n2026-01-01T00:00Z,NORTH,Level,1.5", "").ok().stderr,
        &["1 duplicate"],
    );

    // A file's own sigma outranks the system's, and a flag outranks both.
    folder.write("observations.csv", "time,station,value,sigma\n2026-01-01T00:00Z,North,10,2\n");
    assert_close(&["", "--sigma 3"].map(|flags| folder.run(flags).numbers("mean")[0]), &[2.0, 1.0], 1e-12);
}

#[test]
fn a_bad_row_stops_a_push_before_anything_is_sent() {
    let folder = Folder::with(STILL, "");
    let (daemon, rows) = (folder.serve(""), "time,index,value,sigma\n2026-01-01,0,1,1\n2026-01-01,1,one,1\n");
    daemon.push(rows, "").fails(&["line 3", "--skip-bad-rows"]);
    assert_mentions(&daemon.push(rows, "--skip-bad-rows").ok().stderr, &["1 accepted", "skipped"]);
}

#[test]
fn names_stay_text_in_a_spreadsheet() {
    let folder = Folder::with(STATIONS, "time,station,value,sigma\n2026-01-01,=1+1,2,1\n");
    folder.write("points.csv", "variable,station\nlevel,=1+1\nlevel,007\n");
    let stations = |csv: Csv| [0, 1].map(|row| csv.0[row]["station"].clone());
    assert_eq!(stations(folder.run("")), ["'=1+1", "007"]);
    assert_eq!(stations(folder.run("--format spreadsheet")), ["'=1+1", "'007"]);
}

#[test]
fn netcdf_output_reads_back_as_a_state_and_as_observations() {
    let system = STATIONS.replace(
        "'points', file = 'points.csv'",
        "'latlon', lat = [50, 51], lon = [3, 5], spacing = 1, mask = 'mask.csv', variables = ['t']",
    );
    let folder =
        Folder::with(&system, "time,lat,lon,value,sigma\n2026-01-01,50,5,4,1\n2026-01-01,51,4,-2,1\n");
    folder.write("mask.csv", "1,0,1\n1,1,1\n");
    let daemon = folder.serve("");
    daemon.varcast("push observations.csv --advance").ok();
    daemon.varcast("analysis --out state.nc").ok();

    folder.write("observations.csv", "time,index,value,sigma\n2026-01-01,0,0,1\n");
    assert_close(
        &folder.run("--set background.state=state.nc").numbers("mean")[..5],
        &[0.0, 2.0, 0.0, -1.0, 0.0],
        1e-12,
    );
    folder.varcast("run system.toml state.nc --sigma 1 --out again").ok();
    assert_close(&folder.csv("again/analysis.csv").numbers("mean")[5..], &[0.0, 1.0, 0.0, -0.5, 0.0], 1e-12);
}

#[test]
fn a_fit_recovers_a_known_autoregression_through_gaps() {
    // Two series about the means 10 and -3, with a daily cycle in the first. It drives the second.
    let (mut random, mut state, mut history) =
        (ChaCha8Rng::seed_from_u64(1), [0.0; 2], String::from("time,A,B\n"));
    let mean = |step: i64| [10.0 + 2.0 * (step as f64 * std::f64::consts::TAU / 24.0).sin(), -3.0];
    for step in 0..12_000 {
        state = [0.8 * state[0], 0.5 * state[0] + 0.3 * state[1]]
            .map(|value| value + random.random_range(-1.0..1.0));
        let [a, b] = [0, 1].map(|i| {
            if random.random_bool(0.05) { "NA".into() } else { (mean(step)[i] + state[i]).to_string() }
        });
        writeln!(history, "{},{a},{b}", hour(step)).unwrap();
    }
    let folder = Folder::with("", &format!("time,A,B\n{},13,-3\n", hour(12_000)));
    folder.write("history.csv", history);
    let skill = folder.varcast("fit history.csv --out . --name fitted --period 1d --sigma 0.001").ok().stdout;
    let scores: Vec<f64> = skill
        .lines()
        .nth(1)
        .unwrap()
        .split_whitespace()
        .skip(2)
        .map(|score| score.parse().unwrap())
        .collect();
    assert!(
        (scores[0] - 3f64.sqrt().recip()).abs() < 0.04 && scores[0] < scores[1].min(scores[2]),
        "{skill}"
    );

    folder.run("--lead 1h");
    let forecast = folder.csv("out/forecast.csv");
    assert_close(&forecast.numbers("mean"), &[mean(12_001)[0] + 2.4, -1.5], 0.2);
    assert_close(&forecast.numbers("std"), &[3f64.sqrt().recip(); 2], 0.04);

    folder.write("history.csv", "time,A\n2026-01-01,1\n2026-01-02,2\n");
    folder.varcast("fit history.csv --out short").fails(&["at least 20"]);
}
