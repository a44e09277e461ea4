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
            "--set twin.lead=0 --set compare.converged=",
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
