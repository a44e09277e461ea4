//! Standard deviations, quantiles and probabilities.

use crate::faults::METHODS;
use crate::harness::*;
use crate::reference::{Linear, lorenz96, river};

#[test]
fn every_method_gives_a_standard_deviation_unless_it_is_turned_off() {
    let (system, rows) = lorenz96(10, 6);
    let folder = Folder::with(&system, &observations(rows));
    for method in METHODS {
        let analysis = folder.run(&format!("--set method={method} --lead 2h"));
        assert!(
            analysis
                .numbers("std")
                .iter()
                .chain(&folder.csv("out/forecast.csv").numbers("std"))
                .all(|&std| std > 0.0),
            "{method}"
        );
    }
    let analysis = folder.run("--set method.std.kind=none --lead 2h");
    assert!(analysis.0.iter().chain(&folder.csv("out/forecast.csv").0).all(|row| row["std"].is_empty()));
}

#[test]
fn each_estimate_of_4dvars_standard_deviation_nears_the_exact_one() {
    for case in [Linear::random(1), Linear::random(4), river(3, |step, _| step != 6)] {
        let (folder, exact) = (case.folder(), case.smoother().std);
        for (keys, tolerance) in [
            ("", 1e-8),
            ("kind='samples'", 0.3),
            ("samples=3000", 0.07),
            ("kind='eigenpairs',samples=3000", 0.07),
        ] {
            let std = folder
                .run(&format!("--set method.solver=forcing --set method.std={{{keys}}}"))
                .numbers("std");
            assert_close(
                &std.iter().zip(&exact).map(|(got, exact)| got / exact).collect::<Vec<_>>(),
                &vec![1.0; exact.len()],
                tolerance,
            );
        }
    }
}

#[test]
fn ninety_percent_intervals_cover_the_truth_nine_times_in_ten() {
    let covers = |file: &str, flags: &str| {
        let report = example("twin", file, flags);
        for row in ["window", "forecast"] {
            assert!((0.85..=0.95).contains(&report[row]["coverage"].as_f64().unwrap()), "{flags}: {report}");
        }
    };
    for flags in [
        "background.carry=true",
        "method={kind='kalman'}",
        "method={kind='letkf',members=40,radius=20,inflation=1.01}",
    ] {
        covers("benchmarks/lorenz96-4dvar.toml", &format!("--cycles 200 --set {flags}"));
    }
    // A single window, whose background covariance is right by construction.
    for keys in ["std.kind='samples'", "projection.rank=8", "projection={kind='coarse',rank=4}"] {
        let flags = format!(
            "--cycles 1 --set method={{kind='weak-4dvar',{keys}}} --set cycle.window=600 --set model_error.covariance.length=0.02"
        );
        let report = example("twin", "papers/randomised-5.1-advection.toml", &flags);
        assert!((0.85..=0.95).contains(&report["window"]["coverage"].as_f64().unwrap()), "{keys}: {report}");
    }
}

#[test]
fn a_random_walks_forecast_has_the_textbook_spread_quantiles_and_first_passage() {
    let folder =
        Folder::with(&format!("{STILL}model_error.covariance = {{ kind = 'diagonal', sigma = 1 }}"), "");
    for (method, samples, tolerance) in [
        ("kind='kalman'", "--samples 10000", 1e-12),
        ("kind='weak-4dvar'", "--samples 10000", 1e-12),
        ("kind='enkf',members=10000", "", 0.05),
    ] {
        let daemon = folder.serve(&format!("--set method={{{method}}} --set background.covariance.sigma=0"));
        let forecast = daemon
            .varcast(&format!(
                "forecast --lead 4h --index 1 --quantile 0.05,0.5 --above 0 --below -1 {samples}"
            ))
            .ok()
            .csv();
        let sigma = [1.0, 2.0, 3.0, 4.0].map(f64::sqrt);
        assert_close(&forecast.numbers("std"), &sigma, tolerance);
        assert_close(&forecast.numbers("quantile_0.05"), &sigma.map(|sigma| -1.645 * sigma), 0.15);
        assert_close(&forecast.numbers("below_-1"), &[0.1587, 0.2398, 0.2819, 0.3085], 0.02);
        // Sparre Andersen: a symmetric walk stays below its start for n steps with chance C(2n, n) / 4ⁿ.
        assert_close(&forecast.numbers("above_0_so_far"), &[0.5, 0.625, 0.6875, 0.7266], 0.02);
        daemon.varcast("forecast --lead 1h --quantile 1.5").fails(&["between 0 and 1"]);
        daemon.varcast("forecast --lead 1h --members --samples 1").fails(&["from 2 to"]);
    }
}

#[test]
fn members_of_a_large_state_come_in_chunks_and_agree_with_the_mean() {
    let folder = Folder::with(STILL, "");
    let daemon = folder.serve("--set grid.size=5000 --set method={kind='etkf',members=200}");
    let forecast = daemon.varcast("forecast --lead 1h --members").ok().csv();
    let sums = (0..200)
        .map(|member| forecast.numbers(&format!("member_{member}")))
        .reduce(|sum, next| sum.iter().zip(next).map(|(a, b)| a + b).collect());
    assert_close(&sums.unwrap(), &[0.0; 5000], 1e-10);
    daemon.varcast("forecast --lead 1h --members --samples 7").fails(&["its own 200 members"]);
}
