//! The experiments under `config/`, against the published figures.

use serde_json::Value;

use crate::harness::*;

/// The mean over the seeds of one case of `varcast compare`.
pub fn mean(cases: &Value, name: &str, measure: impl Fn(&Value) -> f64) -> f64 {
    let runs = cases.as_array().unwrap().iter().find(|case| case["name"] == name).unwrap()["runs"]
        .as_array()
        .unwrap();
    runs.iter().map(measure).sum::<f64>() / runs.len() as f64
}

pub fn figure(cases: &Value, name: &str, field: &str) -> f64 {
    mean(cases, name, |run| run[field].as_f64().unwrap())
}

#[test]
fn the_saddle_point_preconditioners_take_the_published_iterations() {
    let cases = example("compare", "papers/thesis-4.3-preconditioners.toml", "");
    for (name, range) in [
        ("diagonal, exact Schur", 1.0..=3.0),
        ("triangular, exact Schur", 1.0..=3.0),
        ("constraint, M = I", 40.0..=60.0),
        ("diagonal, exact L", 20.0..=30.0),
        ("diagonal, L = I", 900.0..=1890.0),
    ] {
        assert!(range.contains(&figure(&cases, name, "iterations")), "{name}");
        assert!(figure(&cases, name, "residual") < 1.1e-6, "{name}");
    }
}

#[test]
fn low_rank_solutions_take_the_published_storage_and_beat_the_background() {
    for (file, published) in [
        (
            "3.3.1-advection-diffusion",
            &[("full GMRES", 100_000.0), ("rank 20", 14_000.0), ("rank 5", 3500.0), ("rank 1", 700.0)][..],
        ),
        ("3.3.2-shallow-water", &[("full GMRES", 101_400.0), ("rank 20", 14_140.0), ("rank 5", 3535.0)]),
        ("3.4.2-lorenz96", &[("full GMRES", 8000.0), ("rank 20", 4800.0)]),
        ("3.4.2-lorenz96-large", &[("rank 20", 14_000.0), ("rank 5", 3500.0)]),
    ] {
        let cases = example(
            "compare",
            &format!("papers/thesis-{file}.toml"),
            "--set twin.lead_steps=0 --set compare.converged=",
        );
        for &(name, values) in published {
            assert_eq!(figure(&cases, name, "solution_values"), values, "{file}, {name}");
            assert!(
                figure(&cases, name, "window_rmse") < figure(&cases, name, "background_rmse"),
                "{file}, {name}"
            );
        }
    }
}

#[test]
fn the_weak_constraint_beats_the_strong_when_the_model_is_wrong() {
    let rmse = |flags: String| {
        example("twin", "benchmarks/lorenz96-wrong-forcing.toml", &format!("--cycles 60 {flags}"))["analysis"]
            ["rmse"]
            .as_f64()
            .unwrap()
    };
    let strong = [0.5, 0.75, 1.0, 2.0].map(|sigma| {
        rmse(format!("--set method.kind=strong-4dvar --set background.covariance.sigma={sigma}"))
    });
    assert!(strong.iter().all(|&strong| rmse(String::new()) < strong), "{strong:?}");
}

#[test]
fn nystrom_and_ritzit_speed_up_the_first_loop_on_advection() {
    let cases = example("compare", "papers/randomised-5.1-advection.toml", "--seeds 5");
    for name in ["nystrom", "ritzit"] {
        assert!(figure(&cases, name, "cost_after") < figure(&cases, "none", "cost_after"), "{name}");
    }
}

#[test]
fn sketches_of_the_current_loop_beat_the_previous_loops_eigenpairs() {
    let cases = example("compare", "papers/randomised-5.2-lorenz96.toml", "--seeds 5");
    let at_twenty = |name| {
        mean(&cases, name, |run| {
            run["trace"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|point| point["inner"] == true && point["outer_loops"] == 1)
                .nth(19)
                .unwrap()["cost"]
                .as_f64()
                .unwrap()
        })
    };
    for name in ["revd", "nystrom", "ritzit"] {
        assert!(at_twenty(name) < at_twenty("previous"), "{name}");
    }
}

#[test]
fn several_levels_come_nearer_to_the_inverse_hessian_than_one_in_the_same_memory() {
    let cases = example("compare", "papers/multilevel-5.4-accuracy.toml", "--distance");
    for name in ["(0,6,13,14)", "(0,0,29,6)", "(2,4,8,16)"] {
        assert!(figure(&cases, name, "distance") <= 0.6 * figure(&cases, "(8)", "distance"), "{name}");
    }
}

#[test]
fn local_hessians_cut_the_gauss_newton_loops() {
    let cases = example("compare", "papers/multilevel-5.5-gauss-newton.toml", "");
    for name in ["P2a", "P2b", "P2c", "P3a", "P3b"] {
        assert!(figure(&cases, name, "outer_loops") < figure(&cases, "none", "outer_loops"), "{name}");
    }
}

#[test]
fn balanced_truncation_at_rank_twenty_is_nearly_as_good_as_the_full_solve() {
    let cases = example(
        "compare",
        "papers/thesis-5.6.1-advection-diffusion.toml",
        "--seeds 3 --set twin.lead_steps=0",
    );
    assert!(figure(&cases, "balanced", "window_rmse") <= 1.5 * figure(&cases, "full", "window_rmse"));
    assert!(figure(&cases, "gaussian", "window_rmse") < 0.5 * figure(&cases, "full", "background_rmse"));
}
