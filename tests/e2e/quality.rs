//! Quality control, and each observation's fate.

use crate::harness::{Folder, STILL, assert_close, example, hour, observations};

#[test]
fn each_check_names_its_reason_and_leaves_the_analysis_as_without_the_observation() {
    let system = format!(
        "{}quality = {{ range = [-50, 50], background = 4, frozen = 3, block = ['bad'], evaluate = ['#2'] }}",
        STILL.replace("size = 3", "size = 3, variables = ['h']")
    );
    let rows = [
        (1, 0, "", 0.5, "used"),
        (1, 1, "", 60.0, "out_of_range"),
        (1, 1, "bad", 0.1, "blocked"),
        (1, 2, "", 1.0, "evaluated"),
        (2, 0, "", 0.5, "used"),
        (2, 1, "", 20.0, "far_from_background"),
        (3, 0, "", 0.5, "frozen"),
        (4, 0, "", 0.5, "frozen"),
        (5, 0, "", 0.6, "used"),
    ];
    let file = |keep: fn(&str) -> bool| {
        let kept = rows.iter().filter(|row| keep(row.4));
        let lines = kept
            .map(|(step, index, source, value, _)| format!("{},{index},{source},{value},1\n", hour(*step)));
        format!("time,index,source,value,sigma\n{}", lines.collect::<String>())
    };
    for method in ["weak-4dvar", "kalman", "etkf"] {
        let (folder, flags) =
            (Folder::with(&system, &file(|fate| fate == "used")), format!("--set method.kind={method}"));
        let daemon = folder.serve(&flags);
        daemon.push(&file(|_| true), "").ok();
        assert_eq!(daemon.varcast("outcomes").csv().texts("fate"), ["waiting"; 9]);
        daemon.varcast(&format!("advance --to {}", hour(2))).ok();
        drop(daemon);
        let daemon = folder.serve(&flags);
        daemon.varcast(&format!("advance --to {}", hour(6))).ok();
        assert_eq!(daemon.varcast("outcomes").csv().texts("fate"), rows.map(|row| row.4));
        assert_eq!(
            daemon.varcast("analysis --all").csv().0,
            folder.run(&format!("{flags} --set quality=")).0
        );

        daemon.push(&observations([(2, 2, 7.0, 1.0)]), "").ok();
        assert_eq!(
            daemon.varcast("outcomes --station #2 --last-cycle 0").csv().texts("fate"),
            ["evaluated", "late"]
        );
        daemon.varcast("outcomes --variable g").fails(&["unknown variable"]);
    }
}

#[test]
fn departures_influence_and_forecast_scores_are_those_worked_out_by_hand() {
    let folder = Folder::with(&STILL.replace("window = 2", "window = 1"), "");
    let daemon = folder.serve("");
    daemon.push(&observations([(1, 0, 2.0, 1.0), (2, 0, 5.0, 1.0)]), "--advance").ok();
    // The analyses are 1 and 3, each halfway from its background.
    let outcomes = daemon.varcast("outcomes").csv();
    for (column, expected) in
        [("background_departure", [2.0, 4.0]), ("analysis_departure", [1.0, 2.0]), ("influence", [0.5; 2])]
    {
        assert_close(&outcomes.numbers(column), &expected, 1e-9);
    }
    let all = daemon.varcast("statistics --by-station --json").json();
    let group = ["background_bias", "analysis_rms", "chi_squared", "estimated_sigma"]
        .map(|name| all["departures"][0][name].as_f64().unwrap());
    assert_close(&group, &[3.0, 2.5f64.sqrt(), 5.0, 5f64.sqrt()], 1e-9);
    assert_close(
        &[0, 1].map(|lead| all["forecast_scores"][lead]["forecast_rms"].as_f64().unwrap()),
        &[10f64.sqrt(), 5.0],
        1e-9,
    );
    assert_eq!(daemon.varcast("statistics --by-cycle --json").json()["departures"][1]["cycle"], 1);
}

#[test]
fn an_event_that_several_sensors_see_is_kept_and_a_spike_is_not() {
    let system = format!("{}quality.background = 4", STILL.replace("size = 3", "size = 30"));
    let fates = |value: fn(usize) -> f64| {
        let folder = Folder::with(&system, &observations((0..30).map(|index| (1, index, value(index), 1.0))));
        let daemon = folder.serve("");
        daemon.varcast("push observations.csv --advance").ok();
        let outcomes = daemon.varcast("outcomes").csv().0.into_iter();
        outcomes.filter(|row| row["fate"] != "used").map(|row| row["index"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(fates(|index| if (10..13).contains(&index) || index == 20 { 15.0 } else { 0.3 }), ["20"]);
    assert_eq!(fates(|index| if index == 5 { 900.0 } else { 15.0 * (-1f64).powi(index as i32) }), ["5"]);
}

#[test]
fn the_huber_norm_bounds_an_observation_s_pull() {
    // Beyond the limit the pull is constant, so the increment is the limit times B over sigma.
    let folder = Folder::with(
        &format!("{STILL}quality.huber = 1.5"),
        &observations([(1, 0, 100.0, 1.0), (2, 1, 2.0, 1.0)]),
    );
    for solver in ["direct", "forcing", "dual", "saddle"] {
        assert_close(
            &folder.run(&format!("--set method.solver={solver}")).numbers("mean")[..3],
            &[1.5, 1.0, 0.0],
            1e-5,
        );
        let cost = 1.5 * 1.5 / 2.0 + 1.5 * (98.5 - 0.75) + 1.0;
        assert_close(&folder.csv("out/cycles.csv").numbers("cost_after"), &[cost], 1e-6);
    }
    folder.try_run("--set method.kind=etkf").fails(&["quality.huber", "variational"]);
    folder.try_run("--set quality.variables.g.frozen=3").fails(&["quality.variables.g"]);
}

#[test]
fn with_gross_errors_the_background_check_keeps_the_error_near_the_clean_run_s() {
    for (file, cycles) in [("benchmarks/lorenz96-letkf.toml", 2000), ("lorenz96.toml", 120)] {
        let [clean, spoilt, checked] = [
            "",
            "--set twin.gross=0.05",
            "--set twin.gross=0.05 --set quality.background=4",
        ]
        .map(|flags| {
            example("twin", file, &format!("--cycles {cycles} --set twin.lead_steps=0 {flags}"))["analysis"]["rmse"]
                .as_f64()
                .unwrap()
        });
        assert!(checked < 1.15 * clean && spoilt > 1.5 * clean, "{file}: {clean} {spoilt} {checked}");
    }
}

#[test]
fn the_background_check_allows_for_the_covariance_that_the_method_uses() {
    // Each departure is 0.3 of the fixed B's sigma, and 30 of the last analysis's.
    let folder = Folder::with(STILL, &observations((1..=8).map(|step| (step, 0, 0.3 * step as f64, 0.01))));
    for method in ["3dvar", "weak-4dvar"] {
        folder.run(&format!("--set cycle.window=1 --set quality.background=4 --set method.kind={method}"));
        assert_eq!(folder.csv("out/cycles.csv").sum("rejected"), 0.0, "{method}");
    }
    folder
        .try_run("--set quality.huber=2 --set observation_error={kind='soar',length=2}")
        .fails(&["independent"]);
}

#[test]
fn a_speed_is_judged_and_inflated_alike_in_every_direction() {
    let system = "cycle = { start = 2026-01-01, step = '1h' }
        grid = { kind = 'line', size = 2, variables = ['u', 'v'] }
        model.kind = 'persistence'
        background = { state = 5, covariance = { kind = 'diagonal', sigma = 2 } }
        observed.wind = { kind = 'speed', of = ['u', 'v'] }
        method = { kind = 'kalman', inflation = 1.1 }
        quality.background = 4";
    let rows: String = (1..20).map(|step| format!("{},wind,0,10,0.1\n", hour(step))).collect();
    let folder = Folder::with(system, &format!("time,variable,x,value,sigma\n{rows}"));
    for v in [5, -5] {
        let std = folder.run(&format!("--set background.state={{u=5,v={v}}}")).numbers("std");
        assert_eq!(folder.csv("out/cycles.csv").sum("rejected"), 0.0);
        assert_close(&std[std.len() - 4..][..1], &std[std.len() - 2..][..1], 1e-9);
    }
}
