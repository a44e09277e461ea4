//! Users' own grids, forcing and observation operators, against answers worked out by hand.

use crate::harness::{Folder, STILL, assert_close, hour, observations};

const CYCLE: &str = "cycle = { start = 2026-01-01, step = '1h' }\n";

fn chord(a: [f64; 2], b: [f64; 2]) -> f64 {
    let point = |[lat, lon]: [f64; 2]| {
        let (lat, lon) = (lat.to_radians(), lon.to_radians());
        [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()]
    };
    6371.0 * point(a).iter().zip(point(b)).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt()
}

#[test]
fn an_observation_spreads_by_distance_on_the_sphere_and_skips_the_land() {
    for (lon, mask) in
        [("[0, 300]", "1,1,1,1,1,1\n1,1,0,1,1,1\n1,1,1,1,0,1"), ("[-60, 60]", "1,1,1\n1,1,0\n1,1,1")]
    {
        let system = format!(
            "{CYCLE}grid = {{ kind = 'latlon', lat = [-30, 60], lon = {lon}, spacing = [45, 60], mask = 'mask.csv', variables = ['t', 's'] }}
            model.kind = 'persistence'
            background.covariance = {{ kind = 'exponential', sigma = 1, length = 5000 }}
            method = {{ kind = '3dvar', tolerance = 1e-10 }}"
        );
        let folder = Folder::with(&system, "time,variable,lat,lon,value,sigma\n2026-01-01,t,15,360,2,1");
        folder.write("mask.csv", mask);
        folder.varcast("check system.toml").ok();
        let mut analysis = folder.run("");
        analysis.0.truncate(2 * mask.matches('1').count());
        let expected: Vec<f64> =
            (analysis.0.iter().zip(analysis.numbers("lat")).zip(analysis.numbers("lon")))
                .map(|((row, lat), lon)| {
                    f64::from(row["variable"] == "t") * (-chord([15.0, 0.0], [lat, lon]) / 5000.0).exp()
                })
                .collect();
        assert_close(&analysis.numbers("mean"), &expected, 1e-6);
        assert!(analysis.0.iter().all(|row| row["time"] == "2026-01-01T00:00:00Z"));
    }
}

#[test]
fn a_global_grid_interpolates_across_its_seam() {
    let system = format!(
        "{CYCLE}grid = {{ kind = 'latlon', lat = [0, 10], lon = [0, 270], spacing = [10, 90] }}
        model.kind = 'persistence'
        background.covariance = {{ kind = 'diagonal', sigma = 1 }}
        method.kind = 'kalman'"
    );
    // Half of each of two elements, so the gain is 0.5 / (0.5 + 1).
    let analysis = Folder::with(&system, "time,lat,lon,value,sigma\n2026-01-01,0,-45,3,1").run("");
    assert_close(&analysis.numbers("mean")[..8], &[1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0], 1e-12);
}

#[test]
fn a_sparse_model_takes_a_forcing_series_in_analyses_and_forecasts() {
    let system = format!(
        "{CYCLE}grid = {{ kind = 'line', size = 2 }}
        model = {{ kind = 'linear', matrix = 'm.mtx', forcing = 'inflow.csv', forcing_matrix = 'g.csv' }}
        background.covariance = {{ kind = 'diagonal', sigma = 1 }}
        method.kind = 'weak-4dvar'"
    );
    let folder = Folder::with(&system, "time,index,value,sigma\n2026-01-01T01:00Z,1,0,1");
    folder.write("m.mtx", "%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 0.5\n");
    folder.write("g.csv", "2\n0\n");
    folder.write("inflow.csv", "time,inflow\n2026-01-01T00:00Z,0\n2026-01-01T04:00Z,4\n");
    for method in ["weak-4dvar", "kalman"] {
        let analysis = folder.run(&format!("--lead 2h --set method.kind={method}"));
        assert_close(&analysis.numbers("mean"), &[0.0, 0.0, 2.0, 0.0], 1e-12);
        assert_close(&folder.csv("out/forecast.csv").numbers("mean"), &[4.0, 1.0, 6.0, 2.0], 1e-12);
    }
    folder.try_run("--lead 9h").fails(&["model.forcing", "2026-01-01T05:00:00Z"]);
}

#[test]
fn sums_and_functions_of_the_state_reach_the_minimum_of_their_cost() {
    // Each value is chosen so that the cost's gradient is zero at the expected state.
    for (observed, value, expected) in [
        ("kind = 'sum', of = ['u', 'v'], weights = [1, 2]", 17.0, [4.0, 6.0]),
        ("kind = 'sum', weights = [1, 2]", 17.0, [4.0, 6.0]),
        ("kind = 'speed', of = ['u', 'v']", 15.0, [6.0, 8.0]),
        ("kind = 'log', of = 'v'", 5.0 + 5f64.ln(), [3.0, 5.0]),
        ("kind = 'power', of = 'u', exponent = 2", 16.125, [4.0, 4.0]),
    ] {
        let system = format!(
            "{CYCLE}grid = {{ kind = 'line', size = 1, variables = ['u', 'v'] }}
            model.kind = 'persistence'
            observed.y = {{ {observed} }}
            background = {{ state = [3, 4], covariance = {{ kind = 'diagonal', sigma = 1 }} }}
            method = {{ kind = 'strong-4dvar', tolerance = 1e-9 }}"
        );
        let folder = Folder::with(&system, &format!("time,variable,x,value,sigma\n2026-01-01,y,0,{value},1"));
        folder.varcast("check system.toml").ok();
        for solver in ["forcing", "dual", "direct", "saddle"] {
            assert_close(
                &folder.run(&format!("--set method.solver={solver}")).numbers("mean")[..2],
                &expected,
                1e-6,
            );
        }
        drop(folder.serve("").varcast("push observations.csv --advance").ok());
        assert_close(&folder.serve("").varcast("analysis").csv().numbers("mean"), &expected, 1e-6);
    }
}

#[test]
fn either_spelling_of_a_longitude_and_any_at_a_pole_are_one_place() {
    let system = format!(
        "{CYCLE}grid = {{ kind = 'latlon', lat = [80, 90], lon = [350, 10], spacing = 10 }}
        model.kind = 'persistence'
        background.covariance = {{ kind = 'exponential', sigma = 1, length = 500 }}
        method.kind = 'kalman'"
    );
    let file = |places: &[&str]| {
        places.iter().fold("time,lat,lon,value,sigma\n".into(), |rows: String, place| {
            format!("{rows}2026-01-01,{place},2,1\n")
        })
    };
    let folder =
        Folder::with(&system, &file(&["80,-10", "80,350", "90,10", "90,123", "85,-2.5", "85,357.5"]));
    assert!(folder.try_run("").ok().stderr.contains("3 accepted, 3 duplicate"));
    folder.write("observations.csv", file(&["80,350"]));
    assert_close(
        &folder.run("").numbers("mean")[2..3],
        &[(-chord([80.0, -10.0], [80.0, 10.0]) / 500.0).exp()],
        1e-9,
    );
}

#[test]
fn a_total_has_no_place_to_localise_about() {
    let folder = Folder::with(STILL, &observations([(1, 0, 1.0, 1.0)]));
    folder
        .try_run("--set observed.total={kind='sum',weights=1} --set method={kind='letkf',radius=2}")
        .fails(&["\"total\" has no place"]);
}

#[test]
fn a_forcing_of_zero_changes_nothing() {
    let folder = Folder::with(STILL, &observations([(1, 0, 1.0, 1.0)]));
    folder.write("zero.csv", format!("time,a,b,c,d\n{},0,0,0,0\n{},0,0,0,0\n", hour(0), hour(9)));
    let flags = "--set grid= --set background.state= --set model={kind='advection',size=4}";
    let free = folder.run(flags).numbers("mean");
    assert!(free[2] > 1.0);
    assert_close(&folder.run(&format!("{flags} --set model.forcing=zero.csv")).numbers("mean"), &free, 1e-12);
}

#[test]
fn a_cached_std_follows_which_errors_are_correlated() {
    let system = format!(
        "{}observed.same = {{ kind = 'sum', of = ['u'] }}\nobservation_error = {{ kind = 'soar', length = 20 }}",
        STILL
            .replace("size = 3", "size = 2, variables = ['u']")
            .replace("window = 2", "window = 1")
            .replace("weak-4dvar", "3dvar")
    );
    let rows = [(1, "u", 0), (1, "u", 1), (2, "same", 0), (2, "u", 1)]
        .map(|(step, name, x)| format!("{},{name},{x},1,1\n", hour(step)));
    let std = Folder::with(&system, &format!("time,variable,x,value,sigma\n{}", rows.concat()))
        .run("")
        .numbers("std");
    assert_close(&std[4..], &[0.5f64.sqrt(); 2], 1e-9);
}
