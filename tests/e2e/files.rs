//! Users' own files, in and out, and a system fitted to them.

use std::fmt::Write;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::harness::{Csv, Daemon, Folder, Output, STILL, assert_close, assert_mentions, hour, observations};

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
fn the_title_of_a_lone_column_names_its_variable_or_station() {
    let folder = Folder::with(STATIONS, "");
    folder.write("points.csv", "variable,station\nlevel,weir\nlevel,town\nflow,town\n");
    let daemon = folder.serve("");
    let file = |titles: &str, cells: &str| format!("time,{titles},sigma\n2026-01-01,{cells},1\n");
    for (titles, cells, expected) in
        [("site,Flow", "town,4", [0.0, 0.0, 2.0]), ("weir", "6", [3.0, 0.0, 0.0])]
    {
        folder.write("observations.csv", file(titles, cells));
        assert_close(&folder.run("").numbers("mean")[..3], &expected, 1e-12);
        assert!(!daemon.varcast("push observations.csv").ok().stderr.contains("warning"));
    }
    daemon.push(&file("site,flow", "weir,4"), "").fails(&["has no variable \"flow\""]);
    assert_mentions(&daemon.push(&file("site,heat", "weir,4"), "").ok().stderr, &["no variable \"heat\""]);
    daemon.push(&file("gauge,level", "weir,4"), "").fails(&["--column station=NAME"]);

    let history = (0..40).map(|step| format!("{},a,{}\n", hour(step), step % 7));
    folder.write("history.csv", format!("time,site,NO2\n{}", history.collect::<String>()));
    folder.varcast("fit history.csv --out fitted").ok();
    assert_eq!(folder.csv("fitted/points.csv").texts("variable"), ["NO2"]);
}

#[test]
fn a_name_that_matches_nothing_draws_a_warning_and_another_case_does_not() {
    let folder = Folder::with(STATIONS, "time,station,value,sigma,note\n2026-01-01,town,4,1,\n");
    folder.write("points.csv", "variable,station\nlevel,town\n");
    for flags in ["--sigma twon=1", "--ignore twon", "--rename twon=town", "--set quality.block=['twon']"] {
        assert_mentions(
            &folder.try_run(flags).ok().stderr.replace("WARN", "warning"),
            &["warning", "\"twon\""],
        );
    }
    let quiet = folder.try_run("--sigma TOWN=2 --ignore Note --set quality.evaluate=['Town']").ok().stderr;
    assert!(!quiet.to_lowercase().contains("warn"), "{quiet}");
    assert_eq!(folder.csv("out/cycles.csv").numbers("observations"), [0.0]);
}

#[test]
fn no_command_removes_a_file_that_is_not_its_own() {
    let folder = Folder::with(STILL, "time,index,value,sigma\n2026-01-01,0,1,1\n");
    std::fs::create_dir_all(folder.path("out/cache/db")).unwrap();
    let files = ["out/forecast.csv", "out/cache/notes.txt"];
    files.iter().for_each(|file| folder.write(file, "mine"));
    assert_mentions(&folder.try_run("").ok().stderr, &["forecast.csv is not of this run"]);
    folder.varcast("cache clear --data-dir out").fails(&["not a directory that varcast has used"]);
    folder.try_run("--cache-dir out").fails(&["not varcast's cache"]);
    folder.varcast("cache clear --data-dir out").fails(&["not varcast's cache"]);
    assert_eq!(files.map(|file| folder.read(file)), ["mine"; 2]);
}

#[test]
fn netcdf_refuses_to_join_steps_that_store_other_variables() {
    let folder = Folder::with(&STILL.replace("size = 3", "size = 3, variables = ['u', 'v']"), "");
    folder.serve("--set output.variables=['u']").varcast(&format!("advance --to {}", hour(2))).ok();
    let daemon = folder.serve("--set output.variables=['v']");
    daemon.varcast(&format!("advance --to {}", hour(4))).ok();
    daemon.varcast("analysis --all --out all.nc").fails(&["other variables are stored at 2026-01-01T03"]);
    daemon.varcast("analysis --all --variable v --out all.nc").ok();
    daemon.varcast("forecast --lead 1h --quantile 0.5,0.5").fails(&["twice"]);
}

#[test]
fn a_backup_finds_the_directory_as_the_daemon_does() {
    let folder = Folder::with(STILL, "");
    std::fs::create_dir(folder.path("etc")).unwrap();
    folder.write("etc/server.toml", "data_dir = 'kept'\ntoken_file = ''\nlisten = '127.0.0.1:0'");
    let _daemon = Daemon::start(&folder, folder.command("serve system.toml --config etc/server.toml"));
    Output::of(folder.command("backup copy").env("VARCAST_CONFIG", "etc/server.toml")).ok();
    assert!(folder.path("etc/kept/record.sqlite").exists() && folder.path("copy").exists());
    folder.varcast("restore system.toml --data-dir new").fails(&["system.toml"]);
    assert!(!folder.path("new").exists());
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
    folder.varcast("fit history.csv --out .").fails(&["system.toml exists", "--overwrite"]);
    let skill = folder.varcast("fit history.csv --out . --overwrite --name fitted --sigma 0.001").ok().stdout;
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

#[test]
fn a_failed_run_keeps_its_finished_steps_and_no_earlier_forecast() {
    let system = STILL
        .replace("grid = { kind = 'line', size = 3 }", "")
        .replace("'persistence'", "'lorenz96'")
        .replace("weak-4dvar", "3dvar");
    let folder = Folder::with(&system, &observations([(1, 0, 1.0, 1.0)]));
    folder.try_run("--format netcdf --lead 1h").ok();
    folder.write("observations.csv", observations([(3, 0, 1e59, 1e-3), (3, 2, -1e59, 1e-3)]));
    folder.try_run("--format netcdf --lead 1h").fails(&["cycle 1"]);
    // The classic format counts its records in bytes 4 to 8.
    let records = |name: &str| std::fs::read(folder.path(name)).unwrap()[7];
    assert_eq!(["out/analysis.nc", "out/forecast.nc"].map(records), [3, 0]);
}
