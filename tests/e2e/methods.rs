//! Each method against an answer from elsewhere.

use faer::Mat;

use crate::harness::*;
use crate::reference::{Linear, lorenz96, update};

pub const FULL_RANK_ENSEMBLE: &str =
    "--set background.ensemble=ensemble.csv --set background.covariance= --set model_error=";

#[test]
fn weak_4dvar_equals_the_dense_smoother_also_with_singular_model_error() {
    for seed in 0..12 {
        let mut case = Linear::random(seed);
        if seed % 2 == 0 {
            case.noise = case.noise.subcols(0, 1).to_owned();
        }
        assert_close(
            &case.folder().run("--set method.solver=forcing --set method.tolerance=1e-11").numbers("mean"),
            &case.smoother().mean,
            1e-8,
        );
    }
}

#[test]
fn strong_4dvar_leaves_the_model_error_out() {
    for seed in 0..6 {
        let analysis = Linear::random(seed).folder().run("--set method.kind=strong-4dvar");
        assert_close(&analysis.numbers("mean"), &Linear::random(seed).without_noise().smoother().mean, 1e-4);
    }
}

#[test]
fn very_precise_observations_give_the_right_answer_or_a_warning() {
    for (exponent, solver) in
        (4..=12).flat_map(|exponent| ["auto", "dual", "direct"].map(|solver| (exponent, solver)))
    {
        let rows = (0..30).map(|index| {
            (0, index, 1.0 + index as f64, if index % 2 == 0 { 10f64.powi(-exponent) } else { 1.0 })
        });
        let folder = Folder::with(STILL, &observations(rows.step_by(3)));
        let flags = format!(
            "--set grid.size=30 --set grid.spacing=100 --set method.solver={solver} --set background.covariance={{kind='soar',sigma=1,length=1}}"
        );
        let stopped_short = folder.try_run(&flags).ok().stderr.contains("stopped short");
        assert!(
            !stopped_short || exponent > if solver == "direct" { 9 } else { 5 },
            "{solver}, 1e-{exponent}"
        );
        if !stopped_short {
            let expected: Vec<f64> = (0..30)
                .map(|index| (1.0 + index as f64) * [1.0, 0.0, 0.0, 0.5, 0.0, 0.0][index % 6])
                .collect();
            assert_close(&folder.csv("out/analysis.csv").numbers("mean")[..30], &expected, 1e-3);
        }
    }
}

#[test]
fn a_full_rank_square_root_filter_equals_the_kalman_filter_with_inflation() {
    for seed in 0..6 {
        let case = Linear::random(seed).without_noise();
        let expected = case.filter(1.1);
        for method in [
            "kind='etkf'",
            "kind='etkf',rotation=true",
            "kind='letkf',radius=1e9",
            "kind='eakf'",
            "kind='eakf',radius=1e9",
        ] {
            let analysis =
                case.folder().run(&format!("{FULL_RANK_ENSEMBLE} --set method={{{method},inflation=1.1}}"));
            assert_close(&analysis.numbers("mean"), &expected.mean, 1e-9);
            assert_close(&analysis.numbers("std"), &expected.std, 1e-9);
        }
    }
}

#[test]
fn a_large_etkf_with_model_noise_nears_the_kalman_filter() {
    let case = Linear::random(3);
    let (analysis, expected) =
        (case.folder().run("--set method={kind='etkf',members=8000}"), case.filter(1.0));
    assert_close(&analysis.numbers("mean"), &expected.mean, 0.25);
    assert_close(&analysis.numbers("std"), &expected.std, 0.08);
}

#[test]
fn the_letkf_is_a_kalman_update_per_element_with_tapered_precision() {
    // Gaspari and Cohn's function at distances 0 to 3, for a radius of 4.
    let taper = [1.0, 263.0 / 384.0, 5.0 / 24.0, 19.0 / 1152.0];
    // The smallest sigma is beyond the Chebyshev series, and takes the decomposition.
    for (seed, scale) in [(1, 1.0), (2, 1.0), (3, 0.05), (4, 1e-3)] {
        let mut case = Linear::random(seed);
        case.observations.retain(|row| row.0 == 0);
        case.observations.iter_mut().for_each(|row| row.3 *= scale);
        let analysis =
            case.folder().run(&format!("{FULL_RANK_ENSEMBLE} --set method={{kind='letkf',radius=4}}"));
        for i in 0..case.size() {
            let near = case.seen_at(0).into_iter().filter_map(|(j, value, sigma)| {
                Some((j, value, sigma / f64::sqrt(*taper.get(i.abs_diff(j))?)))
            });
            let (mean, covariance) = update(
                &case.state,
                &(&case.background * case.background.transpose()),
                &near.collect::<Vec<_>>(),
            );
            let got = [analysis.numbers("mean")[i], analysis.numbers("std")[i]];
            assert_close(&got, &[mean[(i, 0)], covariance[(i, i)].sqrt()], 1e-9);
        }
    }
}

#[test]
fn the_true_cost_never_rises_and_a_short_solve_says_so() {
    // A long, chaotic window, in which a full Gauss-Newton step overshoots.
    let (system, rows) = lorenz96(12, 30);
    let folder = Folder::with(&system, &observations(rows));
    let mut costs = Vec::new();
    for outer_loops in 1..=6 {
        let flags = "--set method.kind=strong-4dvar --set cycle.window=30 --set model.dt=0.08";
        let output = folder.try_run(&format!("{flags} --set method.outer_loops={outer_loops}")).ok();
        assert_mentions(&output.stderr, &["stopped short of its tolerance", "method.outer_loops"]);
        let cycles = folder.csv("out/cycles.csv");
        assert_eq!(cycles.0[0]["stopped_short"], "true");
        costs.extend((outer_loops == 1).then(|| cycles.sum("cost_before")));
        costs.push(cycles.sum("cost_after"));
    }
    assert!(costs.windows(2).all(|pair| pair[1] < pair[0]), "{costs:?}");
    assert_mentions(
        &folder.try_run("--set method.max_iterations=2").ok().stderr,
        &["reached method.max_iterations = 2"],
    );
}

#[test]
fn a_stall_at_round_off_counts_as_converged() {
    let (system, rows) = lorenz96(20, 6);
    let folder = Folder::with(&system, &observations(rows));
    assert!(!folder.try_run("--set method.tolerance=1e-18").ok().stderr.contains("stopped short"));
    assert_eq!(folder.csv("out/cycles.csv").0[1]["stopped_short"], "false");
}

#[test]
fn a_forecast_runs_the_model_on_from_the_last_analysis() {
    let case = Linear::random(2);
    let folder = case.folder();
    let analysis = folder.run("--lead 90m").numbers("mean");
    let last = Mat::from_fn(case.size(), 1, |i, _| analysis[analysis.len() - case.size() + i]);
    let expected: Vec<f64> = [&case.model * &last, &case.model * &case.model * &last]
        .iter()
        .flat_map(|state| state.col(0).iter().copied())
        .collect();
    let forecast = folder.csv("out/forecast.csv");
    assert_close(&forecast.numbers("mean"), &expected, 1e-12);
    assert_eq!(forecast.0[0]["time"], hour(3 * case.window as i64 + 1).to_string());
}
