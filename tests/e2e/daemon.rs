//! The daemon's life: its settings, its store, its triggers and its failures.

use jiff::{SignedDuration, Timestamp};

use crate::faults::METHODS;
use crate::harness::*;
use crate::reference::lorenz96;

const SERVE: &str = "serve system.toml --listen 127.0.0.1:0 --data-dir data";

#[test]
fn restarts_and_forecasts_change_no_bit_of_any_method() {
    let (system, rows) = lorenz96(12, 9);
    for method in METHODS {
        let (folder, flags) =
            (Folder::with(&system, &observations(rows.clone())), format!("--set method={method}"));
        folder.run(&format!("{flags} --lead 2h"));
        for window in rows.chunk_by(|a, b| (a.0 - 1) / 3 == (b.0 - 1) / 3) {
            let daemon = folder.serve(&flags);
            daemon.varcast("forecast --lead 5h --above 1").ok();
            daemon.push(&observations(window.to_vec()), "--advance").ok();
        }
        let daemon = folder.serve(&flags);
        assert_eq!(daemon.varcast("analysis --all").ok().stdout, folder.read("out/analysis.csv"), "{method}");
        assert_eq!(
            daemon.varcast("forecast --lead 2h").ok().stdout,
            folder.read("out/forecast.csv"),
            "{method}"
        );
    }
}

#[test]
fn a_correction_stands_and_a_late_row_is_stored_but_not_used() {
    let folder = Folder::with(STILL, "");
    let daemon = folder.serve("");
    let push = |value: f64, expected: &str| {
        assert_mentions(&daemon.push(&observations([(1, 0, value, 1.0)]), "").ok().stderr, &[expected])
    };
    push(2.0, "1 accepted, 0 duplicate");
    push(2.0, "0 accepted, 1 duplicate");
    push(6.0, "1 accepted (1 as corrections)");
    push(f64::NAN, "1 missing");
    daemon.varcast(&format!("advance --to {}", hour(3))).ok();
    push(6.0, "1 duplicate, 0 missing, 0 late");
    push(8.0, "0 duplicate, 0 missing, 1 late");
    push(8.0, "1 duplicate, 0 missing, 0 late");
    daemon.varcast(&format!("advance --to {}", hour(4))).ok();
    assert_close(&daemon.varcast("analysis --all --index 0").ok().csv().numbers("mean"), &[3.0; 5], 1e-12);
}

#[test]
fn a_second_daemon_a_newer_store_and_a_changed_structure_are_refused_and_change_nothing() {
    let folder = Folder::with(STILL, &observations([(1, 0, 2.0, 1.0)]));
    let daemon = folder.serve("");
    daemon.varcast("push observations.csv --advance").ok();
    let before = daemon.varcast("analysis --all").ok().stdout;
    folder.varcast(SERVE).fails(&["data", "in use by another varcast"]);
    drop(daemon);

    let files =
        || ["data/record.sqlite", "data/record.sqlite-wal"].map(|name| std::fs::read(folder.path(name)).ok());
    let stored = files();
    folder.write("new.toml", STILL.replace("still", "new"));
    for (setting, part) in [
        ("cycle.start=2026-01-02", "cycle.start"),
        ("cycle.step=2h", "cycle.step"),
        ("cycle.window=3", "cycle.window was 2"),
        ("grid.size=4", "the grid"),
        ("grid.kind=ring", "the grid"),
    ] {
        folder
            .varcast(&format!(
                "serve new.toml system.toml --listen 127.0.0.1:0 --data-dir data --set {setting}"
            ))
            .fails(&["no longer fits", part]);
        assert!(files() == stored);
    }
    assert_eq!(folder.serve("--set cycle.step=60m").varcast("analysis --all").ok().stdout, before);

    rusqlite::Connection::open(folder.path("data/record.sqlite"))
        .unwrap()
        .pragma_update(None, "user_version", 999)
        .unwrap();
    let stored = files();
    folder.varcast(SERVE).fails(&["newer varcast", "999"]);
    assert!(files() == stored);
}

#[test]
fn a_change_of_method_goes_on_from_the_last_analysis_and_is_recorded() {
    let folder = Folder::with(STILL, "");
    folder.serve("").push(&observations([(1, 0, 4.0, 1.0)]), "--advance").ok();
    for (cycle, method) in
        (1..).zip(METHODS.iter().chain(&["{kind='etkf',members=9}", "{kind='weak-4dvar'}"]).skip(1))
    {
        let daemon = folder.serve(&format!("--set method={method}"));
        daemon.varcast(&format!("advance --to {}", hour(2 * cycle + 2))).ok();
        assert_close(&daemon.varcast("analysis").ok().csv().numbers("mean"), &[2.0, 0.0, 0.0], 1e-12);
        assert_mentions(&daemon.log(), &[&format!("apply from cycle {cycle}")]);
    }
    let record = rusqlite::Connection::open(folder.path("data/record.sqlite")).unwrap();
    let count = |query: &str| record.query_row(query, [], |row| row.get::<_, usize>(0)).unwrap();
    assert_eq!(count("SELECT count(DISTINCT tuning) FROM cycles"), METHODS.len() + 2);
    assert_eq!(count("SELECT count(DISTINCT cycle_id) FROM checkpoints"), 3);
}

#[test]
fn a_blow_up_fails_one_system_and_a_correction_revives_it() {
    let folder = Folder::with(&lorenz96(8, 0).0.replace("weak-4dvar", "etkf"), "");
    folder.write("still.toml", STILL);
    let daemon = folder.serve("still.toml");
    let rows = |value: f64| observations([(1, 0, 2.0, 1.0), (4, 0, value, 0.1)]);
    daemon.push(&rows(1e40), "--advance --system lorenz96").fails(&["cycle 1", "blew up"]);
    assert_mentions(&daemon.varcast("status").ok().stdout, &["failed", "blew up", "idle"]);
    assert_eq!(daemon.varcast("analysis --all --system lorenz96 --index 0").ok().csv().0.len(), 4);
    daemon.push(&rows(1.0), "--advance --system still").ok();
    daemon.push(&rows(1.0), "").fails(&["name the system"]);

    daemon.push(&rows(1.0), "--advance --system lorenz96").ok();
    assert!(!daemon.varcast("status").ok().stdout.contains("failed"));
    folder.write("observations.csv", rows(1.0));
    folder.run("");
    assert_eq!(
        daemon.varcast("analysis --all --system lorenz96").ok().stdout,
        folder.read("out/analysis.csv")
    );
}

#[test]
fn the_clock_waits_out_its_grace_then_catches_up_and_no_timestamp_drives_it() {
    // Five windows have ended. The fifth is within its cutoff, so four are due.
    let start = Timestamp::now() - SignedDuration::from_mins(11 * 60);
    let rows = format!(
        "time,index,value,sigma\n{},0,2,1\n{},0,9,1\n",
        start + SignedDuration::from_hours(1),
        start + SignedDuration::from_hours(900)
    );
    let folder = Folder::with(STILL, &rows);
    let clock = format!("--set cycle.trigger=clock --set cycle.start={start} --set cycle.cutoff=90m");
    assert_mentions(
        &folder.serve(&format!("{clock} --set cycle.grace=1h")).varcast("push observations.csv").ok().stderr,
        &["2 accepted"],
    );

    let daemon = folder.serve(&format!("{clock} --set cycle.grace=0s"));
    eventually(|| (daemon.varcast("analysis --cycle 3").code == Some(0)).then_some(()));
    assert_close(&daemon.varcast("analysis --all --index 0").ok().csv().numbers("mean"), &[1.0; 9], 1e-12);
    let pushed = daemon.push(
        &format!("time,index,value,sigma\n{start},1,1,1\n{},1,1,1\n", start + SignedDuration::from_hours(9)),
        "",
    );
    assert_mentions(&pushed.ok().stderr, &["1 accepted", "1 late"]);
}

#[test]
fn flags_outrank_the_environment_which_outranks_the_file() {
    let folder =
        Folder::with(&format!("{STILL}method.solver = 'forcing'"), &observations([(1, 0, 2.0, 1.0)]));
    std::fs::create_dir(folder.path("etc")).unwrap();
    folder.write("etc/server.toml", "listen = '127.0.0.1:0'\ndata_dir = 'from-file'\nlog_format = 'json'");
    for (variable, flag, used) in [
        ("", "", "etc/from-file"),
        ("from-env", "", "from-env"),
        ("from-env", "--data-dir from-flag", "from-flag"),
    ] {
        let mut command = folder.command(&format!("serve system.toml --config etc/server.toml {flag}"));
        command.env("VARCAST_DATA_DIR", variable);
        let daemon = Daemon::start(&folder, command);
        assert!(folder.path(used).join("record.sqlite").exists());

        daemon.varcast("push observations.csv --advance").ok();
        let lines: Vec<serde_json::Value> =
            daemon.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let [line] = &lines.iter().filter(|line| line["span"]["cycle"] == 0).collect::<Vec<_>>()[..] else {
            panic!("{lines:?}")
        };
        assert!(
            line["level"] == "INFO"
                && line["span"]["system"] == "still"
                && line["observations"] == 1
                && line["cache_hits"] == 0
        );
        assert_close(
            &["cost_before", "cost_after", "iterations"].map(|field| line[field].as_f64().unwrap()),
            &[2.0, 1.0, 1.0],
            1e-12,
        );
    }
    folder.write("etc/server.toml", "lisen = '127.0.0.1:0'");
    folder.varcast(&format!("{SERVE} --config etc/server.toml")).fails(&[
        "server.toml",
        "`lisen`",
        "`listen`",
    ]);
}
