//! The filters, smoothers and hybrids, against the Kalman filter and smoother.

use faer::{Mat, Scale};

use crate::harness::*;
use crate::methods::FULL_RANK_ENSEMBLE;
use crate::reference::{Answer, Linear, river, update};

#[track_caller]
fn assert_answer(got: &Csv, expected: &Answer, tolerance: f64) {
    assert_close(&got.numbers("mean"), &expected.mean, tolerance);
    assert_close(&got.numbers("std"), &expected.std, tolerance);
}

#[test]
fn the_kalman_filter_and_its_reduced_forms_at_full_rank_equal_the_textbook() {
    for seed in 0..8 {
        let mut case = Linear::random(seed);
        case.background = case.background.subcols(0, case.size() - seed as usize % 2).to_owned();
        for keys in ["kalman'", "seek',rank=99", "rrsqrt',rank=99", "kalman',projection.rank=99"] {
            assert_answer(
                &case.folder().run(&format!("--set method={{kind='{keys}}}")),
                &case.filter(1.0),
                1e-8,
            );
        }
    }
    let case = Linear::random(2);
    assert_answer(&case.folder().run("--set method={kind='kalman',inflation=1.1}"), &case.filter(1.1), 1e-8);
}

#[test]
fn reduced_filters_near_the_kalman_filter_as_their_rank_grows() {
    let case = river(4, |_, _| true);
    let (folder, expected) = (case.folder(), case.filter(1.0).mean);
    for keys in ["seek',rank", "rrsqrt',rank", "kalman',projection.rank"] {
        let [low, high] = [3, 19].map(|rank| {
            let mean = folder.run(&format!("--set method={{kind='{keys}={rank}}}")).numbers("mean");
            mean.iter().zip(&expected).map(|(a, b)| (a - b).powi(2)).sum::<f64>()
        });
        // SEEK loses the noise that falls outside its span at every step.
        assert!(high < if keys.starts_with("seek") { low } else { 0.25 * low }, "{keys}: {low} {high}");
    }
    assert_eq!(folder.csv("out/cycles.csv").numbers("cache_hits"), [0.0, 1.0, 1.0, 1.0]);
}

#[test]
fn the_kalman_filter_stays_exact_over_a_long_run_from_a_diffuse_start() {
    let folder = Folder::with(STILL, &observations((1..=5000).map(|step| (step, 0, 1.0, 1e-3))));
    let std = folder.run("--set method.kind=kalman --set background.covariance.sigma=1e6").numbers("std");
    assert_close(&std[std.len() - 3..], &[1e-3 / 5000f64.sqrt(), 1e6, 1e6], 1e-9);
}

#[test]
fn carrying_the_covariance_makes_4dvar_the_kalman_smoother() {
    for seed in 0..6 {
        let case = Linear::random(seed);
        for method in [
            "kind='kalman-smoother'",
            "kind='weak-4dvar',solver='direct'",
            "kind='weak-4dvar',solver='dual',tolerance=1e-10",
        ] {
            assert_answer(
                &case.folder().run(&format!("--set background.carry=true --set method={{{method}}}")),
                &case.carrying_smoother(),
                1e-7,
            );
        }
        // At full rank the carried covariance is exact, though the standard deviations are samples.
        let sampled = case.folder().run("--set background.carry=true --set method={kind='weak-4dvar',solver='forcing',std.kind='samples'}");
        assert_close(&sampled.numbers("mean"), &case.carrying_smoother().mean, 1e-4);
    }
}

#[test]
fn the_ensemble_smoothers_with_a_full_rank_ensemble_are_the_kalman_smoother() {
    for seed in 0..6 {
        let case = Linear::random(seed).without_noise();
        for keys in
            ["enks'", "enks',radius=1e9,rotation=true", "ienks'", "ienks',lag=2", "4denvar',tolerance=1e-10"]
        {
            assert_answer(
                &case.folder().run(&format!("{FULL_RANK_ENSEMBLE} --set method={{kind='{keys}}}")),
                &case.carrying_smoother(),
                1e-7,
            );
        }
    }
}

#[test]
fn with_model_noise_the_stochastic_methods_converge_as_the_ensemble_grows() {
    let case = Linear::random(3);
    let (filter, smoother) = (case.filter(1.0), case.carrying_smoother());
    for (keys, expected) in [
        ("enkf'", &filter),
        ("enkf',radius=1e9", &filter),
        ("ienks',lag=2", &smoother),
        ("4denvar'", &smoother),
    ] {
        let [few, many] = [30, 3000].map(|members| {
            let analysis = case.folder().run(&format!("--set method={{kind='{keys},members={members}}}"));
            let (got, expected) = (
                [analysis.numbers("mean"), analysis.numbers("std")].concat(),
                [&expected.mean[..], &expected.std].concat(),
            );
            (got.iter().zip(&expected).map(|(a, b)| (a - b).powi(2)).sum::<f64>() / got.len() as f64).sqrt()
        });
        assert!(many < 0.06 && many < 0.3 * few, "{keys}: {few} {many}");
    }
}

#[test]
fn the_denkf_takes_half_the_gain_and_relaxation_goes_back_towards_the_prior_spread() {
    let folder = Folder::with(STILL, &observations([(0, 1, 3.0, 1.0)]));
    folder.write("ensemble.csv", "1,-1,1\n-2,0,-2\n1,1,1");
    let half = 0.5f64.sqrt();
    for (keys, std) in [
        ("denkf'", 0.75),
        ("denkf',radius=2", 0.75),
        ("etkf',relaxation=0.4", half + 0.4 * (1.0 - half)),
        ("eakf',relaxation=1,inflation=1.2", 1.2),
    ] {
        let analysis =
            folder.run(&format!("--set background.ensemble=ensemble.csv --set method={{kind='{keys}}}"));
        assert_close(&[analysis.numbers("mean")[1], analysis.numbers("std")[1]], &[1.5, std], 1e-12);
    }
}

#[test]
fn the_hybrid_and_4denvar_analyse_with_the_blended_and_localised_covariance() {
    let taper = [1.0, 263.0 / 384.0, 5.0 / 24.0, 19.0 / 1152.0, 0.0, 0.0];
    for seed in 0..4 {
        let mut case = Linear::random(seed);
        case.observations.retain(|row| row.0 == 0);
        let (folder, sample) = (case.folder(), &case.background * case.background.transpose());
        let localised = Mat::from_fn(case.size(), case.size(), |i, j| sample[(i, j)] * taper[i.abs_diff(j)]);
        let blend =
            &localised * Scale(0.3) + Mat::<f64>::identity(case.size(), case.size()) * Scale(0.7 * 4.0);
        for (keys, covariance) in [("hybrid-4dvar',weight=0.3", blend), ("4denvar'", localised)] {
            let flags = "--set background.ensemble=ensemble.csv --set background.covariance={kind='diagonal',sigma=2}";
            let mean = folder
                .run(&format!("{flags} --set method={{kind='{keys},radius=4,tolerance=1e-10}}"))
                .numbers("mean");
            assert_close(
                &mean[..case.size()],
                &update(&case.state, &covariance, &case.seen_at(0))
                    .0
                    .col(0)
                    .iter()
                    .copied()
                    .collect::<Vec<_>>(),
                1e-7,
            );
        }
    }
}

fn rmse(file: &str, flags: &str) -> f64 {
    example("twin", &format!("benchmarks/{file}.toml"), &format!("--set twin.lead_steps=0 {flags}"))["analysis"]["rmse"].as_f64().unwrap()
}

#[test]
fn short_twins_come_near_the_published_errors() {
    // The benchmark script runs these at full length, over five seeds, to a tighter bound.
    let published = [
        ("etkf", 0.18),
        ("enkf", 0.22),
        ("denkf", 0.18),
        ("letkf", 0.22),
        ("kalman", 0.24),
        ("3dvar", 0.41),
        ("ienks", 0.31),
        ("adaptive", 0.19),
    ];
    for (method, expected) in published {
        assert_close(&[rmse(&format!("lorenz96-{method}"), "--cycles 1000")], &[expected], 0.04);
    }
    assert_close(&[rmse("lorenz63-etkf", "--cycles 3000")], &[0.6], 0.15);
}

#[test]
fn a_flow_dependent_covariance_beats_the_best_static_one() {
    let run = |flags: &str| rmse("lorenz96-4dvar", &format!("--cycles 150 {flags}"));
    let best = [0.2, 0.3, 0.5]
        .map(|sigma| run(&format!("--set background.covariance.sigma={sigma}")))
        .into_iter()
        .fold(f64::INFINITY, f64::min);
    for flags in [
        "background.carry=true",
        "background.carry=true --set method.std.kind=samples --set method.carried_rank=25",
        "method={kind='hybrid-4dvar',members=20,radius=20,weight=0.9,inflation=1.02}",
    ] {
        assert!(run(&format!("--set {flags}")) < best, "{flags}");
    }
}

#[test]
fn a_carried_covariance_is_inflated_in_full_where_it_is_observed_and_within_limits_elsewhere() {
    let folder = Folder::with(STILL, &observations((1..=150).map(|step| (step, 0, 1.0, 1.0))));
    for method in ["--set method.kind=kalman-smoother", "--set background.carry=true"] {
        let std =
            folder.run(&format!("--set cycle.window=1 --set method.inflation=1.1 {method}")).numbers("std");
        // The steady variance solves 1 / p = 1 / (1.21 p) + 1.
        assert_close(&std[std.len() - 3..], &[(1.0f64 - 1.0 / 1.21).sqrt(), 4.0, 4.0], 1e-9);
        assert_eq!(folder.csv("out/cycles.csv").numbers("inflation")[9], 1.1);
    }
}
