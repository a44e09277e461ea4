//! Inputs that have broken other assimilation systems.

use crate::harness::*;
use crate::reference::lorenz96;

/// A `method` table for each kind.
pub const METHODS: &[&str] = &[
    "{kind='weak-4dvar'}",
    "{kind='strong-4dvar',std={kind='samples',samples=4}}",
    "{kind='3dvar'}",
    "{kind='kalman'}",
    "{kind='kalman-smoother'}",
    "{kind='seek',rank=5}",
    "{kind='rrsqrt',rank=5}",
    "{kind='etkf',members=6}",
    "{kind='letkf',members=6,radius=3}",
    "{kind='enkf',members=6,radius=3}",
    "{kind='denkf',members=6,inflation='adaptive',rotation=true}",
    "{kind='eakf',members=6,radius=3,relaxation=0.5}",
    "{kind='enks',members=6,radius=3,inflation=1.1}",
    "{kind='ienks',members=6,lag=2}",
    "{kind='hybrid-4dvar',members=6,radius=3}",
    "{kind='4denvar',members=6,radius=3}",
];

#[test]
fn one_observation_with_unit_variances_moves_the_state_halfway() {
    let folder = Folder::with(STILL, &observations([(0, 1, 3.0, 1.0)]));
    // Three members with unit variance in the middle element, uncorrelated with the others.
    folder.write("ensemble.csv", "1,-1,1\n-2,0,-2\n1,1,1");
    for method in METHODS {
        let ensemble = if method.contains("members") {
            "--set method.members=3 --set background.ensemble=ensemble.csv"
        } else {
            ""
        };
        assert_close(
            &folder.run(&format!("--set method={method} {ensemble}")).numbers("mean")[..3],
            &[0.0, 1.5, 0.0],
            1e-12,
        );
    }
}

#[test]
fn missing_and_refused_rows_leave_the_analysis_as_it_is_without_them() {
    let good = "time,station,variable,x,value,sigma\n2026-01-01T01:00Z,,,0.5,2,1\n";
    let folder = Folder::with(STILL, good);
    let expected = folder.run("").numbers("mean");
    let bad = [
        (",,1,inf,1", "line 5: the value is inf"),
        (",,1,1,0", "line 6: sigma is 0"),
        (",,1,1,-2", "line 7: sigma is -2"),
        (",,1,1,NaN", "line 8: sigma is missing or NaN"),
        (",,1,1,inf", "line 9: sigma is inf"),
        (",,1,1,1e-200", "line 10: sigma is 1e-200"),
        (",,2.5,1,1", "line 11: x = 2.5 is outside the grid"),
        ("nowhere,,,1,1", "line 12: unknown station \"nowhere\""),
        (",salt,1,1,1", "line 13: unknown variable \"salt\""),
        (",,,1,1", "line 14: no place"),
    ];
    // The refused rows are later than the good one, and must not close their window.
    let rows: String = bad.iter().map(|(row, _)| format!("2026-01-01T09:00Z,{row}\n")).collect();
    folder.write(
        "observations.csv",
        format!("{good}2026-01-01T01:00Z,,,0.5,,1\n2026-01-01T01:00Z,,,1,NaN,\n{rows}2025-01-01,,,1,1,1\n"),
    );
    let reasons: Vec<&str> = bad
        .iter()
        .map(|row| row.1)
        .chain(["line 15: the time", "1 accepted, 0 duplicate, 2 missing, 0 late, 11 refused"])
        .collect();
    folder.try_run("").fails(&reasons);
    assert_eq!(folder.csv("out/analysis.csv").numbers("mean"), expected);

    let daemon = folder.serve("");
    daemon.varcast("push observations.csv --advance").fails(&reasons);
    assert_eq!(daemon.varcast("analysis --all").ok().csv().numbers("mean"), expected);
}

#[test]
fn an_observation_on_a_windows_edge_counts_once_and_an_empty_window_is_a_forecast() {
    let folder = Folder::with(STILL, &observations([(2, 0, 4.0, 1.0), (5, 1, 2.0, 1.0)]));
    let first_element: Vec<f64> = folder.run("").numbers("mean").into_iter().step_by(3).collect();
    assert_close(&first_element, &[2.0; 7], 1e-12);
    assert_eq!(folder.csv("out/cycles.csv").numbers("observations"), [1.0, 0.0, 1.0]);
}

#[test]
fn a_moving_sensor_at_irregular_times_works_with_every_method() {
    let row = |i: i64| {
        format!(
            "{},{},{},0.3\n",
            hour(0) + jiff::SignedDuration::from_mins(i * i),
            0.37 * i as f64,
            (i as f64).sin()
        )
    };
    let folder = Folder::with(
        &lorenz96(10, 0).0,
        &format!("time,x,value,sigma\n{}", (0..30).map(row).collect::<String>()),
    );
    for method in METHODS {
        folder.run(&format!("--set method={method}"));
        let cycles = folder.csv("out/cycles.csv");
        assert_eq!(cycles.sum("observations"), 30.0);
        assert!(cycles.sum("cost_after") < cycles.sum("cost_before"), "{method}");
    }
}

#[test]
fn threads_and_the_order_of_rows_change_no_bit() {
    let (system, mut rows) = lorenz96(12_000, 3);
    let folder = Folder::with(&system, "");
    for method in METHODS {
        if method.contains("'kalman") {
            continue;
        }
        let short = match method.contains("var") {
            true if method.contains("envar") => "--set method.outer_loops=2 --set method.max_iterations=6",
            true => {
                "--set method.outer_loops=2 --set method.max_iterations=6 --set method.preconditioner.rank=3"
            }
            false => "",
        };
        let [one, three] = ["1", "3"].map(|threads| {
            rows.reverse();
            folder.write("observations.csv", observations(rows.clone()));
            let mut command = folder.command(&format!(
                "run system.toml observations.csv --out out --lead 1h --set method={method} {short}"
            ));
            Output::of(command.env("RAYON_NUM_THREADS", threads)).ok();
            folder.read("out/analysis.csv") + &folder.read("out/forecast.csv")
        });
        assert!(one == three, "{method}");
    }
}

#[test]
fn a_stations_report_with_differently_rounded_coordinates_is_one_observation() {
    let rows = "time,station,lat,lon,value,sigma\n2026-01-01,pier,51.4439,3.6,2,1\n2026-01-01,pier,51.443861,3.6,2,1
        2026-01-01,buoy,51.6,3.7,2,1\n2026-01-01,buoy,51.600001,3.7,2,1\n2026-01-01,,51.5,-356.3,2,1\n2026-01-01,,51.5,3.7,2,1\n";
    let folder = Folder::with(STILL, rows);
    folder.write("points.csv", "variable,station,lat,lon\nh,pier,51.44,3.6\nh,,52,3\nh,,51.5,5\n");
    folder.run("--set grid={kind='points',file='points.csv'}");
    assert_eq!(folder.csv("out/cycles.csv").sum("observations"), 3.0);
}

#[test]
fn inflation_does_not_grow_the_spread_of_an_unobserved_region_or_variable() {
    let folder = Folder::with(STILL, &observations((0..=1000).map(|step| (step, 0, 1.0, 1.0))));
    let growth = |flags: String| {
        let std = folder.run(&format!("--set cycle.window=1 {flags}")).numbers("std");
        std[std.len() - 1] / std[2]
    };
    for inflation in ["inflation=1.05", "inflation='adaptive',relaxation=0.9,rotation=true"] {
        for kind in ["letkf", "enkf", "denkf", "eakf", "enks", "4denvar"] {
            // The last element is exactly at the radius, where the weight is zero.
            assert_close(
                &[growth(format!("--set method={{kind='{kind}',members=8,radius=2,{inflation}}}"))],
                &[1.0],
                1e-9,
            );
        }
        for kind in ["etkf'", "letkf',radius=9", "ienks'"] {
            let method = format!("--set method={{kind='{kind},members=8,{inflation}}}");
            assert!(
                growth(format!("{method} --set grid={{kind='line',size=1,variables=['a','b','c']}}"))
                    <= 1.0 + 1e-9,
                "{kind}"
            );
            // Every element is updated here, so all that holds the spread is the limit on growth.
            assert!(growth(method) <= 4.0 + 1e-9, "{kind}");
        }
    }
    assert_eq!(growth("--set method={kind='kalman',inflation=1.05}".into()), 1.0);
}

#[test]
fn a_bounded_variable_stays_within_its_bounds_in_analyses_forecasts_and_members() {
    let system = format!(
        "{STILL}bounds = {{ lower.a = 0, upper = {{ a = 5 }} }}\nmodel_error.covariance = {{ kind = 'diagonal', sigma = 1 }}"
    );
    let folder = Folder::with(
        &system,
        &observations(
            (0..5).flat_map(|step| [(step, 0, -4.0, 0.1), (step, 1, 9.0, 0.1), (step, 2, -4.0, 0.1)]),
        ),
    );
    for method in METHODS {
        let analysis = folder.run(&format!("--set grid={{kind='line',size=2,spacing=9,variables=['a','b']}} --set method={method} --lead 3h --members"));
        let forecast = folder.csv("out/forecast.csv");
        for row in analysis.0.iter().chain(&forecast.0).filter(|row| row["variable"] == "a") {
            let values = row
                .iter()
                .filter(|(name, _)| name.starts_with("me"))
                .map(|(_, value)| value.parse::<f64>().unwrap());
            assert!(
                values.clone().count() > 0 && values.into_iter().all(|value| (0.0..=5.0).contains(&value)),
                "{method}: {row:?}"
            );
        }
        assert!(analysis.numbers("mean")[18] < -1.0, "{method}");
    }
}

#[test]
fn a_bad_setting_is_refused_at_load_naming_the_key_and_the_cause() {
    let folder = Folder::with(STILL, "");
    folder.write("wide.csv", "1,0,0,0\n0,1,0,0\n0,0,1,0");
    folder.write("lopsided.csv", "1,0.5,0\n0,1,0\n0,0,1");
    folder.write("indefinite.csv", "1,2,0\n2,1,0\n0,0,1");
    folder.write("points.csv", "variable,station\nh,a\nh,b\nh,c");
    let covariance = |table: &str| format!("background.covariance={{{table}}}");
    let cases: &[(&str, &[&str])] = &[
        ("cycle.step=0s", &["cycle.step", "positive"]),
        ("cycle.window=0", &["cycle.window", "at least 1"]),
        ("cycle.window=2.5", &["cycle.window", "whole number"]),
        ("cycle.window=1e15", &["cycle.window"]),
        ("cycle.cutoff=1h", &["cycle.cutoff", "clock"]),
        ("grid.size=1e15", &["grid.size", "memory"]),
        ("method={kind='etkf',members=1}", &["method.members", "at least 2"]),
        ("method={kind='etkf',members=1e9}", &["method.members", "memory"]),
        ("method={kind='letkf',radius=-1}", &["method.radius", "positive"]),
        ("method={kind='letkf',raduis=1}", &["unknown key `method.raduis`", "`method.radius`"]),
        (
            "method={kind='letkf',radius=1} --set grid={kind='points',file='points.csv'}",
            &["method.radius", "needs coordinates"],
        ),
        ("method.tolerence=1e-3", &["unknown key `method.tolerence`", "`method.tolerance`"]),
        ("method.kind=kalman --set grid.size=1e6", &["GB of memory", "\"letkf\""]),
        ("method.kind=kalman-smoother --set grid.size=1e6", &["GB of memory", "\"weak-4dvar\""]),
        ("method.std.kind=exact --set grid.size=1e6", &["GB of memory", "\"samples\""]),
        ("method={kind='rrsqrt',rank=1e6} --set grid.size=1e6", &["GB of memory", "method.rank"]),
        ("method.solver=state --set background.carry=true", &["changes from cycle to cycle", "\"forcing\""]),
        ("bounds={lower=1,upper=0}", &["bounds.lower", "above"]),
        ("method.inflation=1.1", &["unknown key `method.inflation`"]),
        ("method.kind=weak4dvar", &["method.kind", "\"weak-4dvar\""]),
        ("model_eror.covariance.kind=diagonal", &["unknown key `model_eror`", "`model_error`"]),
        ("model={kind='linear',matrix='wide.csv'}", &["model.matrix", "wide.csv", "3 x 4", "3 x 3"]),
        ("model={kind='linear',matrix='absent.csv'}", &["model.matrix", "absent.csv"]),
        ("model.kind=lorenz96", &["its own grid"]),
        ("background.state=wide.csv", &["background.state", "wide.csv", "3 elements"]),
        ("background.ensemble=wide.csv", &["background.ensemble", "one a row"]),
        ("background.covariance=", &["background.covariance"]),
        (&covariance("kind='soar',sigma=1,length=-1"), &["background.covariance.length", "positive"]),
        (&covariance("kind='diagonal',sigma=-1"), &["background.covariance.sigma"]),
        (&covariance("kind='diagonal',sigma=nan"), &["background.covariance.sigma", "finite"]),
        (&covariance("kind='matrix',file='lopsided.csv'"), &["lopsided.csv", "not symmetric", "[1, 0]"]),
        (
            &covariance("kind='matrix',file='indefinite.csv'"),
            &["indefinite.csv", "not positive semi-definite"],
        ),
    ];
    for (setting, parts) in cases {
        folder.varcast(&format!("check system.toml --set {setting}")).fails(parts).fails(&["system.toml"]);
    }
    folder.write("system.toml", "name = 'a'\n\n[cycle\n");
    folder.varcast("check system.toml").fails(&["system.toml: line 3"]);
}
