//! Retention, backups, a full disk, and the data directories of earlier releases.

use std::process::Command;

use crate::harness::{Daemon, Folder, STILL, assert_close, eventually, hour, observations};

#[test]
fn retention_removes_old_cycles_and_leaves_the_analysis_as_it_was() {
    let rows = observations((0..=40).map(|step| (step, 0, step as f64, 1.0)));
    for limit in ["cycles=5", "age=9h"] {
        let folder = Folder::with(STILL, &rows);
        let daemon = folder.serve(&format!("--set retention.{limit}"));
        daemon.varcast("push observations.csv --advance").ok();
        assert_eq!(daemon.varcast("analysis --all").csv().0, folder.run("").0[31 * 3..]);
        assert_eq!(
            daemon.varcast("outcomes").csv().numbers("value"),
            (31..=40).map(f64::from).collect::<Vec<_>>()
        );
        daemon.varcast("analysis --cycle 14").fails(&["retention"]);
        let record = rusqlite::Connection::open(folder.path("data/record.sqlite")).unwrap();
        let count = |table: &str| {
            record
                .query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get::<_, i64>(0))
                .unwrap()
        };
        assert_eq!(["observations", "cycles", "analyses", "reviews"].map(count), [10, 5, 10, 10]);
        folder.try_run("--set retention.cycles=2").fails(&["retention.cycles", "rewind"]);
    }
}

#[test]
fn only_the_chosen_steps_and_variables_are_stored() {
    let system = STILL
        .replace("window = 2", "window = 3")
        .replace("size = 3", "size = 5000, variables = ['a', 'b', 'c']");
    let folder = Folder::with(&system, &observations([(1, 5001, 2.0, 1.0), (5, 2, 2.0, 1.0)]));
    let flags = "--set output.every=4 --set output.variables=['b'] --set method.std.samples=2";
    let daemon = folder.serve(flags);
    daemon.varcast("push observations.csv --advance").ok();
    let mut expected = folder.run("--set method.std.samples=2").0;
    expected.retain(|row| {
        row["variable"] == "b" && [0, 3, 4, 6].iter().any(|&step| row["time"] == hour(step).to_string())
    });
    assert!(
        expected.len() == 20_000
            && daemon.varcast("analysis --all").csv().0 == expected
            && folder.run(flags).0 == expected
    );
    daemon.varcast("analysis --variable a").fails(&["output"]);
    assert_close(&daemon.varcast("forecast --lead 1h --index 2").csv().numbers("mean"), &[1.0], 1e-6);
}

#[test]
fn a_backup_of_a_live_daemon_restores_and_cycles_on() {
    let (folder, other) = (Folder::with(STILL, ""), Folder::with(STILL, ""));
    let daemon = folder.serve("");
    daemon.push(&observations([(1, 0, 2.0, 1.0)]), "--advance").ok();
    daemon.push(&observations([(3, 0, 5.0, 1.0)]), "").ok();
    folder.varcast("backup copy --data-dir data").ok();
    folder.varcast("backup copy --data-dir data").fails(&["exists"]);
    folder.varcast("restore copy --data-dir data").fails(&["in use"]);
    other.varcast("restore system.toml --data-dir data").fails(&["system.toml"]);
    std::fs::copy(folder.path("copy"), other.path("copy")).unwrap();
    other.varcast("restore copy --data-dir data").ok();
    other.varcast("restore copy --data-dir data").fails(&["already has a record"]);
    let restored = other.serve("");
    restored.varcast(&format!("advance --to {}", hour(4))).ok();
    assert_close(
        &restored.varcast("analysis --all --index 0").csv().numbers("mean"),
        &[1.0, 1.0, 1.0, 3.0, 3.0],
        1e-9,
    );
}

/// A limit on the size of its files stands in for a full disk.
#[cfg(target_os = "linux")]
#[test]
fn on_a_full_disk_pushes_are_refused_queries_go_on_and_cycles_wait_for_room() {
    let (folder, mut command) =
        (Folder::with(&STILL.replace("size = 3", "size = 20000"), ""), Command::new("sh"));
    let script = "trap '' XFSZ; exec \"$0\" serve system.toml --listen 127.0.0.1:0 --data-dir data --set method.std.kind=none";
    command.current_dir(folder.path("")).args(["-c", script, env!("CARGO_BIN_EXE_varcast")]);
    let daemon = Daemon::start(&folder, command);
    let allow = |bytes: String| {
        assert!(
            Command::new("prlimit")
                .args([format!("--pid={}", daemon.id()), format!("--fsize={bytes}:")])
                .status()
                .unwrap()
                .success()
        )
    };
    daemon.push(&observations([(1, 0, 2.0, 1.0)]), "--advance").ok();
    allow((std::fs::metadata(folder.path("data/record.sqlite-wal")).unwrap().len() + 50_000).to_string());

    let many = observations((0..5000).map(|index| (5, index, 5.0, 1.0)));
    daemon.push(&many, "").fails(&["0 of 5000 rows were acknowledged"]);
    std::thread::scope(|scope| {
        let advance = scope.spawn(|| daemon.varcast(&format!("advance --to {}", hour(4))).ok());
        eventually(|| daemon.varcast("status").stdout.contains("cannot be stored").then_some(()));
        assert_close(&daemon.varcast("analysis --index 0").ok().csv().numbers("mean"), &[1.0], 1e-6);
        allow("unlimited".into());
        advance.join().unwrap();
    });
    assert!(daemon.push(&many, "--advance").ok().stderr.contains("5000 accepted"));
    assert_close(&daemon.varcast("analysis --index 0").csv().numbers("mean"), &[3.0], 1e-6);
    assert!(!daemon.varcast("status").stdout.contains("alert"));
}

/// Each folder under `tests/stores` has a data directory, and what the version that wrote it answered.
#[test]
fn every_stored_format_opens_reads_whole_and_cycles_on() {
    for store in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stores")).unwrap() {
        let (folder, store) = (Folder::with("", ""), store.unwrap().path());
        assert!(
            Command::new("cp")
                .arg("-R")
                .arg(store.join("."))
                .arg(folder.path(""))
                .status()
                .unwrap()
                .success()
        );
        let daemon = folder.serve("");
        for (command, file) in [("analysis --all", "analysis.csv"), ("outcomes", "outcomes.csv")] {
            let (now, then) = (daemon.varcast(command).ok().csv().0, folder.csv(file).0);
            assert!(
                now.len() == then.len()
                    && now
                        .iter()
                        .zip(&then)
                        .all(|(now, then)| then.iter().all(|(column, cell)| now[column] == *cell)),
                "{file}"
            );
        }
        assert!(daemon.varcast("tunings").ok().stdout.contains("kalman"));
        assert!(!daemon.varcast("statistics --json").ok().json()["forecast_scores"][0].is_null());
        daemon.varcast("push more.csv --advance").ok();
        let (now, then) = (daemon.varcast("analysis --all").csv(), folder.csv("cycled-on.csv"));
        ["mean", "std"]
            .into_iter()
            .for_each(|column| assert_close(&now.numbers(column), &then.numbers(column), 1e-9));
    }
}
