//! Projected 4D-Var.

use faer::Mat;

use crate::harness::*;
use crate::reference::{Linear, csv, lorenz96, river};
use crate::solvers::solve;

const KINDS: [&str; 6] = ["balanced", "gaussian", "uniform", "rademacher", "coarse", "pod"];

#[test]
fn a_projection_at_full_rank_or_refined_is_the_full_solve() {
    let case = Linear::random(5);
    let (folder, expected) = (case.folder(), case.smoother().mean);
    for kind in KINDS {
        for keys in [format!("rank={}", case.size()), "rank=99".into(), "rank=1,refine=true".into()] {
            assert_close(
                &solve(&folder, "weak-4dvar", &format!("projection={{kind='{kind}',{keys}}}")),
                &expected,
                1e-6,
            );
        }
    }
}

#[test]
fn a_subspace_that_holds_all_the_errors_gives_the_exact_answer_with_any_solver() {
    // The errors start in the first three elements, and the model keeps them there.
    let mut case =
        river(3, |step, index| step % 4 != 2 && !(5..=8).contains(&step) || index == 0 && step > 8);
    case.model = Mat::from_fn(20, 20, |i, j| {
        if i >= 3 && j < 3 {
            0.0
        } else {
            0.6 * f64::from(i == j) + 0.3 * f64::from((i + 1) % 3 == j % 3 && i.abs_diff(j) < 3)
        }
    });
    (case.background, case.state) = (Mat::identity(20, 3), Mat::ones(20, 1));
    let (folder, expected) = (case.folder(), case.smoother().mean);
    folder.write(
        "snapshots.csv",
        csv(Mat::from_fn(4, 20, |i, j| if j < 3 { ((1 + i * j + j) as f64).sqrt() } else { 0.0 }).as_ref()),
    );
    for keys in ["kind='balanced'", "kind='gaussian'", "kind='pod',file='snapshots.csv'"] {
        for solver in ["forcing", "dual", "saddle", "direct"] {
            assert_close(
                &solve(&folder, "weak-4dvar", &format!("solver='{solver}',projection={{{keys},rank=3}}")),
                &expected,
                1e-6,
            );
            assert_eq!(folder.csv("out/cycles.csv").numbers("projection_rank"), [3.0, 0.0, 3.0]);
        }
    }
}

#[test]
fn a_higher_balanced_rank_has_a_smaller_indicator_and_error() {
    let case = river(2, |_, _| true);
    let (folder, expected) = (case.folder(), case.smoother().mean);
    let [low, high] = [6, 18].map(|rank| {
        let mean = folder.run(&format!("--set method.projection.rank={rank}")).numbers("mean");
        [
            folder.csv("out/cycles.csv").numbers("projection_error")[0],
            mean.iter().zip(&expected).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max),
        ]
    });
    assert!(high[0] < 0.2 * low[0] && high[1] < 0.2 * low[1], "{low:?} {high:?}");
}

#[test]
fn every_projection_lowers_the_cost_of_an_unstable_nonlinear_model() {
    let (system, rows) = lorenz96(20, 15);
    let folder = Folder::with(&system, &observations(rows));
    for (kind, method) in
        KINDS.iter().flat_map(|kind| ["weak-4dvar", "strong-4dvar", "3dvar"].map(|method| (kind, method)))
    {
        folder.run(&format!("--set method={{kind='{method}',projection={{kind='{kind}',rank=5}}}}"));
        let cycles = folder.csv("out/cycles.csv");
        assert!(
            cycles.numbers("cost_after")[4] < cycles.numbers("cost_before")[4]
                && cycles.numbers("projection_rank")[4] == 5.0,
            "{kind}, {method}"
        );
    }
}
