//! The commands.

use crate::harness::*;

#[test]
fn the_demo_ends_by_itself_and_assimilation_beats_the_free_run() {
    let output = Folder::with("", "").varcast("demo").ok();
    let means: Vec<f64> = output
        .stdout
        .lines()
        .last()
        .unwrap()
        .split_whitespace()
        .skip(1)
        .map(|word| word.parse().unwrap())
        .collect();
    let [analysis, forecast, free] = means[..] else { panic!("{}", output.stdout) };
    // The observations' own error is 1, and two unrelated Lorenz-96 states differ by about 5.
    assert!(analysis < 0.6 && analysis < forecast && forecast < 1.0 && free > 4.0, "{means:?}");
}

#[test]
fn every_example_system_passes_its_check() {
    let mut folders = vec![std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("config")];
    let mut checked = 0;
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|extension| extension == "toml")
                && !path.ends_with("server.toml")
            {
                assert_mentions(
                    &Output::of(Folder::with("", "").command("check").arg(path)).ok().stdout,
                    &["model", "ok"],
                );
                checked += 1;
            }
        }
    }
    assert!(checked > 0);
}

#[test]
fn a_row_that_cannot_be_parsed_stops_push_and_run_before_anything_happens() {
    let folder = Folder::with(STILL, &observations([(1, 0, 1.0, 1.0)]));
    folder.write("broken.csv", observations([(1, 1, 1.0, 1.0)]) + "2026-01-01,0,high,1\n");
    folder
        .varcast("run system.toml observations.csv broken.csv --out out")
        .fails(&["broken.csv line 3: value"]);
    assert!(!folder.path("out").exists());
    let daemon = folder.serve("");
    daemon.varcast("push observations.csv broken.csv").fails(&["broken.csv line 3: value"]);
    assert_mentions(&daemon.varcast("push observations.csv").ok().stderr, &["1 accepted, 0 duplicate"]);
}

#[test]
fn a_stray_timestamp_is_named_and_closes_nothing() {
    let folder = Folder::with(
        STILL,
        &observations([
            (1, 0, 1.0, 1.0),
            (500, 0, 1.0, 1.0),
            (2, 0, 1.0, 1.0),
            (503, 0, 1.0, 1.0),
            (600, 7, f64::NAN, 1.0),
        ]),
    );
    let parts = ["observations.csv line 3", "248 windows", "--max-empty-windows"];
    folder.try_run("").fails(&parts);
    let daemon = folder.serve("");
    daemon.varcast("push observations.csv --advance").fails(&parts);
    daemon.varcast("advance --to 2062-01-01").fails(&["check --to"]);
    daemon.varcast("analysis").fails(&["no analysis yet"]);
    assert_mentions(
        &daemon.varcast("push observations.csv --advance --max-empty-windows 248").ok().stderr,
        &["4 duplicate", "252 cycles"],
    );
}

#[test]
fn queries_select_steps_variables_and_places() {
    let folder =
        Folder::with(STILL, "time,station,variable,value,sigma\n2026-01-01T04:00Z,\"b, east\",h,2,1\n");
    folder.write("points.csv", "variable,station,x\nh,a,0\nh,\"b, east\",10\nu,a,0\n");
    let daemon = folder.serve("--set grid={kind='points',file='points.csv'}");
    let rows = |query: &str| -> Vec<String> {
        daemon
            .varcast(query)
            .ok()
            .csv()
            .0
            .iter()
            .map(|row| format!("{}:{}", &row["time"][11..13], row["index"]))
            .collect()
    };
    assert_eq!(rows("forecast --lead 61m --index 2"), ["01:2", "02:2"]);
    assert!(rows("analysis --all").is_empty());
    daemon.varcast("push observations.csv --advance").ok();
    assert_eq!(rows("analysis --station a"), ["04:0", "04:2"]);
    assert_eq!(rows("analysis --cycle 0 --variable u"), ["00:2", "01:2", "02:2"]);
    assert_eq!(rows("analysis --from 2026-01-01T01:30Z --to 2026-01-01T03:00Z --at x=8"), ["02:1", "03:1"]);
    let row = &daemon.varcast("analysis --index 1").ok().csv().0[0];
    assert_eq!(
        ["mean", "variable", "station", "x"].map(|column| &row[column]),
        ["1.0", "h", "b, east", "10.0"]
    );
    daemon.varcast("analysis --station c").fails(&["unknown station \"c\""]);
    daemon.varcast("analysis --cycle 2").fails(&["cycle 2 has not finished"]);
    daemon.varcast("forecast --lead 100y").fails(&["limit"]);
    daemon.varcast("status --system other").fails(&["no system \"other\"", "still"]);

    let address = daemon.address.clone();
    drop(daemon);
    folder.varcast(&format!("status --server {address}")).fails(&["no daemon answers"]);
}
