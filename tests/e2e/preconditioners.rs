//! Second-level preconditioners change the work, and never the answer.

use crate::harness::*;
use crate::reference::{Linear, lorenz96, river};
use crate::solvers::solve;

const PRECONDITIONERS: [&str; 10] = [
    "kind='lanczos',rank=3",
    "kind='lanczos',rank=999",
    "kind='ritz',rank=5",
    "kind='revd',rank=5",
    "kind='nystrom',rank=5,oversampling=0",
    "kind='ritzit',rank=999",
    "kind='ritzit',rank=4,first_loop=2,staleness=0",
    "kind='multilevel',rank=4",
    "kind='multilevel',algorithm=2,subdomains=3",
    "kind='multilevel',algorithm=3,local_level=0,local_ranks=[1,4]",
];

#[test]
fn no_preconditioner_changes_a_linear_answer() {
    for case in [Linear::random(1), Linear::random(2), river(3, |step, index| (step + index as i64) % 3 > 0)]
    {
        let (folder, weak) = (case.folder(), case.smoother().mean);
        let strong = case.without_noise().smoother().mean;
        for keys in PRECONDITIONERS.map(|keys| format!("preconditioner={{{keys}}}")) {
            assert_close(&solve(&folder, "weak-4dvar", &keys), &weak, 1e-6);
            assert_close(&solve(&folder, "strong-4dvar", &keys), &strong, 1e-6);
        }
    }
}

#[test]
fn no_preconditioner_changes_the_answer_on_lorenz96() {
    let (system, rows) = lorenz96(20, 9);
    let folder = Folder::with(&system, &observations(rows));
    let expected = solve(&folder, "weak-4dvar", "solver='direct'");
    for keys in PRECONDITIONERS {
        assert_close(&solve(&folder, "weak-4dvar", &format!("preconditioner={{{keys}}}")), &expected, 1e-5);
    }
}

#[test]
fn a_warm_cache_needs_under_a_quarter_of_the_products() {
    let folder = river(50, |_, _| true).folder();
    let products = |flags: &str| {
        folder.run(flags);
        let cycles = folder.csv("out/cycles.csv");
        (cycles.sum("hessian_products"), cycles.sum("cache_hits"))
    };
    let (plain, hits) = products("--set method.preconditioner.kind=none");
    assert_eq!(hits, 0.0);
    for flags in ["", "--set method.preconditioner.kind=ritz"] {
        let (reused, hits) = products(flags);
        assert!(4.0 * reused < plain && hits == 49.0, "{flags}: {reused} of {plain}");
    }
}

#[test]
fn the_multilevel_preconditioner_cuts_the_iterations_on_every_regular_grid() {
    let system = format!(
        "{STILL}twin = {{ random = 12, sigma = 0.03 }}\nmodel_error.covariance = {{ kind = 'gaussian', sigma = 0.3, length = 5 }}"
    );
    let folder = Folder::with(&system, "");
    for grid in ["kind='line',size=201", "kind='ring',size=150", "kind='plane',nx=25,ny=18"] {
        for (kind, algorithm) in
            [("weak-4dvar", "1"), ("strong-4dvar", "2"), ("weak-4dvar", "3,local_level=0")]
        {
            let flags = format!(
                "--set grid={{{grid}}} --set method.kind={kind} --set background.covariance={{kind='gaussian',sigma=1,length=5}}"
            );
            let with = format!(
                "--with preconditioner.kind=none --with preconditioner={{kind='multilevel',ranks=[0,32,8],algorithm={algorithm}}}"
            );
            let cases = folder.varcast(&format!("compare system.toml --json {flags} {with}")).ok().json();
            let [plain, multilevel] = [0, 1].map(|case| {
                ["iterations", "cost_after"].map(|field| cases[case]["runs"][0][field].as_f64().unwrap())
            });
            assert!(
                multilevel[0] < 0.6 * plain[0] && (multilevel[1] - plain[1]).abs() < 1e-6,
                "{grid}, {kind}: {multilevel:?} {plain:?}"
            );
        }
    }
}
