//! Every inner-loop solver against a dense solve, on seeded random problems.

use faer::Mat;
use faer::linalg::solvers::DenseSolveCore;

use crate::harness::*;
use crate::reference::{Linear, lorenz96, update};

/// Keys of `method`, for every solver and preconditioner.
fn every_solver() -> Vec<String> {
    let mut solvers =
        ["auto", "forcing", "dual", "direct"].map(|solver| format!("solver='{solver}'")).to_vec();
    let models = ["model='zero'", "model='identity'", "terms=1", "model='exact'"];
    solvers.extend(
        models.iter().chain(&["kind='none'"]).map(|keys| format!("solver='state',preconditioner={{{keys}}}")),
    );
    for (solver, kinds) in [
        ("solver='saddle'", &["diagonal", "triangular", "constraint"][..]),
        ("solver='saddle',krylov='minres'", &["diagonal"]),
        ("solver='low-rank',rank=99", &["diagonal", "triangular", "constraint"]),
    ] {
        solvers.push(format!("{solver},preconditioner.kind='none'"));
        for (kind, model) in kinds.iter().flat_map(|kind| models.map(|model| (kind, model))) {
            solvers.extend([true, false].map(|with| {
                format!("{solver},preconditioner={{kind='{kind}',{model},observations={with}}}")
            }));
        }
    }
    solvers.extend(
        [
            "solver='saddle',restart=12",
            "solver='saddle',preconditioner.after=3",
            "solver='low-rank',preconditioner.after=3",
        ]
        .map(String::from),
    );
    solvers
}

pub fn solve(folder: &Folder, kind: &str, keys: &str) -> Vec<f64> {
    let output = folder.try_run(&format!("--set method={{kind='{kind}',tolerance=1e-9,{keys}}}")).ok();
    assert!(!output.stderr.contains("stopped short"), "{keys}: {}", output.stderr);
    folder.csv("out/analysis.csv").numbers("mean")
}

#[test]
fn every_solver_and_preconditioner_agrees_with_the_dense_solve() {
    for seed in 0..6 {
        let mut case = Linear::random(seed);
        if seed % 2 == 1 {
            // A fixed network, which takes the Kronecker path.
            case.observations = (1..=3 * case.window as i64)
                .flat_map(|step| [0, 1].map(|i| (step, i, (step as f64 + i as f64).sin(), 0.3)))
                .collect();
        }
        let (folder, expected) = (case.folder(), case.smoother().mean);
        for keys in every_solver() {
            println!("seed {seed}: {keys}");
            assert_close(&solve(&folder, "weak-4dvar", &keys), &expected, 1e-6);
        }
    }
}

#[test]
fn the_solvers_that_invert_nothing_take_a_singular_or_absent_model_error() {
    for seed in 0..6 {
        let mut case = Linear::random(seed);
        case.noise = case.noise.subcols(0, 1).to_owned();
        case.background = case.background.subcols(0, 1 + seed as usize % 2).to_owned();
        let (folder, weak) = (case.folder(), case.smoother().mean);
        let strong = case.without_noise().smoother().mean;
        for keys in ["dual'", "direct'", "saddle'", "low-rank'", "saddle',preconditioner.observations=true"]
            .map(|keys| format!("solver='{keys}"))
        {
            assert_close(&solve(&folder, "weak-4dvar", &keys), &weak, 1e-6);
            assert_close(&solve(&folder, "strong-4dvar", &keys), &strong, 1e-6);
        }
    }
}

#[test]
fn the_direct_solver_has_the_exact_standard_deviations() {
    for seed in 0..12 {
        let mut case = Linear::random(seed);
        case.noise = case.noise.subcols(0, case.size().min(1 + seed as usize % 6)).to_owned();
        assert_close(
            &case.folder().run("--set method.solver=direct").numbers("std"),
            &case.smoother().std,
            1e-9,
        );
    }
}

#[test]
fn every_solver_and_safeguard_finds_the_same_nonlinear_minimum() {
    let (system, rows) = lorenz96(12, 6);
    let folder = Folder::with(&system, &observations(rows));
    let expected = solve(&folder, "weak-4dvar", "solver='forcing'");
    for solver in ["forcing", "dual", "state", "saddle", "low-rank", "direct"] {
        for safeguard in ["line-search", "levenberg-marquardt"] {
            assert_close(
                &solve(
                    &folder,
                    "weak-4dvar",
                    &format!("solver='{solver}',safeguard='{safeguard}',outer_loops=200"),
                ),
                &expected,
                1e-5,
            );
        }
    }
}

pub fn costs(run: &serde_json::Value, inner: bool) -> Vec<f64> {
    run["trace"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|point| point["inner"] == inner)
        .map(|point| point["cost"].as_f64().unwrap())
        .collect()
}

#[test]
fn damping_lowers_the_cost_at_every_loop_alike_for_every_solver() {
    let (system, rows) = lorenz96(12, 30);
    let folder = Folder::with(&system, &observations(rows));
    let flags = "--set cycle.window=30 --set model.dt=0.05 --set model_error.covariance.sigma=0.01 --set method.outer_loops=5 --set method.tolerance=1e-10";
    let compare = |flags: &str| {
        folder.varcast(&format!("compare system.toml observations.csv --json {flags}")).ok().json()
    };
    let damped = compare(&format!(
        "{flags} --set method.safeguard=levenberg-marquardt --with solver=direct --with solver=forcing --with solver=dual --with solver=state --with solver=saddle"
    ));
    let expected = costs(&damped[0]["runs"][0], false);
    assert!(expected.len() == 6 && expected.windows(2).all(|pair| pair[1] < pair[0]), "{expected:?}");
    assert_ne!(costs(&compare(&format!("{flags} --with solver=direct"))[0]["runs"][0], false), expected);
    for case in damped.as_array().unwrap() {
        assert_close(&costs(&case["runs"][0], false), &expected, 1e-3 * expected[5]);
    }
}

#[test]
fn the_dual_solver_has_the_primal_iterates_in_every_outer_loop() {
    let (system, rows) = lorenz96(40, 3);
    let folder = Folder::with(&system, &observations(rows));
    let cases = folder.varcast("compare system.toml observations.csv --json --set method.max_iterations=4 --set method.outer_loops=3 --with solver=forcing --with solver=dual");
    let [primal, dual] = [0, 1].map(|case| cases.json()[case]["runs"][0].clone());
    assert_eq!(costs(&primal, true).len(), 12);
    assert_close(&costs(&dual, true), &costs(&primal, true), 1e-8);
    assert_mentions(&folder.read("compare.svg"), &["<svg", "solver=dual", "<polyline"]);
}

#[test]
fn an_early_stop_never_raises_the_cost() {
    let folder = Linear::random(1).folder();
    for (keys, iterations) in every_solver().iter().zip((1..5).cycle()) {
        folder
            .try_run(&format!(
                "--set method={{kind='weak-4dvar',outer_loops=1,max_iterations={iterations},{}}}",
                keys.replace("rank=99", "rank=1")
            ))
            .ok();
        let cycles = folder.csv("out/cycles.csv");
        assert!(
            cycles
                .numbers("cost_after")
                .iter()
                .zip(cycles.numbers("cost_before"))
                .all(|(after, before)| *after <= before),
            "{keys}"
        );
    }
}

#[test]
fn three_d_var_is_optimal_interpolation_with_a_fixed_covariance() {
    for seed in 0..3 {
        let case = Linear::random(seed);
        let (mut state, mut expected) = (case.state.clone(), Vec::new());
        for step in 0..=case.cycles * case.window {
            (state, _) =
                update(&state, &(&case.background * case.background.transpose()), &case.seen_at(step));
            expected.extend(state.col(0).iter());
            state = &case.model * state;
        }
        for solver in ["forcing", "dual", "state", "saddle", "low-rank", "direct"] {
            assert_close(&solve(&case.folder(), "3dvar", &format!("solver='{solver}'")), &expected, 1e-6);
        }
    }
}

#[test]
fn correlated_observation_errors_give_the_generalised_least_squares_answer() {
    let (values, sigma) = ([1.0, -2.0, 0.5], [0.5, 1.0, 2.0]);
    let folder = Folder::with(
        &format!("{STILL}observation_error = {{ kind = 'exponential', length = 2, independent = 0.1 }}"),
        &observations((0..3).map(|i| (0, i, values[i], sigma[i]))),
    );
    let r = Mat::from_fn(3, 3, |i, j| {
        sigma[i] * sigma[j] * if i == j { 1.0 } else { 0.9 * (-(i.abs_diff(j) as f64) / 2.0).exp() }
    });
    let expected: Vec<f64> = ((r + Mat::<f64>::identity(3, 3)).partial_piv_lu().inverse()
        * Mat::from_fn(3, 1, |i, _| values[i]))
    .col(0)
    .iter()
    .copied()
    .collect();
    for solver in ["forcing", "dual", "state", "saddle", "low-rank", "direct"] {
        assert_close(&solve(&folder, "3dvar", &format!("solver='{solver}'"))[..3], &expected, 1e-8);
    }
    let unit = 2.5f64.sqrt();
    folder.write(
        "ensemble.csv",
        format!("{unit},0,0\n-{unit},0,0\n0,{unit},0\n0,-{unit},0\n0,0,{unit}\n0,0,-{unit}"),
    );
    assert_close(
        &folder.run("--set method.kind=etkf --set background.ensemble=ensemble.csv").numbers("mean")[..3],
        &expected,
        1e-12,
    );
    folder.try_run("--set method={kind='letkf',radius=2}").fails(&["independent observation errors", "etkf"]);
}

#[test]
fn a_combination_that_cannot_work_is_refused_naming_one_that_can() {
    let folder = Folder::with(
        &format!("{STILL}model_error.covariance = {{ kind = 'factor', file = 'column.csv' }}"),
        "",
    );
    folder.write("column.csv", "1\n2\n3");
    let cases: &[(&str, &[&str])] = &[
        (
            "solver='state'}",
            &["model error covariance, which has rank 1 of 3", "\"forcing\", \"dual\" or \"direct\""],
        ),
        (
            "solver='state'} --set model_error.covariance={kind='diagonal',sigma=[1,0,1]}",
            &["singular", "\"forcing\""],
        ),
        (
            "solver='state'} --set grid.size=99 --set model_error.covariance={kind='gaussian',sigma=1,length=9}",
            &["singular", "\"forcing\""],
        ),
        ("solver='state'} --set method.kind=strong-4dvar", &["which is zero"]),
        ("solver='saddle',preconditioner.kind='diagonal'}", &["rank 1 of 3", "\"constraint\""]),
        (
            "solver='saddle',krylov='minres',preconditioner.kind='constraint'}",
            &["symmetric", "\"diagonal\"", "\"gmres\""],
        ),
        ("solver='low-rank',krylov='minres'}", &["\"gmres\""]),
        ("solver='dual',preconditioner.kind='lanczos'}", &["\"forcing\""]),
        ("solver='direct',preconditioner.kind='constraint'}", &["\"saddle\""]),
        ("solver='forcing',rank=3}", &["unknown key `method.rank`"]),
        ("solver='direct'} --set grid.size=3e6 --set model_error=", &["GB of memory", "\"forcing\""]),
    ];
    for (setting, parts) in cases {
        folder.varcast(&format!("check system.toml --set method={{kind='weak-4dvar',{setting}")).fails(parts);
    }
    assert_mentions(
        &folder.varcast("check system.toml").ok().stderr,
        &["the solver is direct: the state is so small"],
    );
}

#[test]
fn each_solver_gives_the_same_bits_in_the_daemon_across_a_restart() {
    let (system, rows) = lorenz96(12, 6);
    for solver in ["dual", "state", "saddle", "low-rank", "direct"] {
        let (folder, flags) =
            (Folder::with(&system, &observations(rows.clone())), format!("--set method.solver={solver}"));
        folder.run(&flags);
        folder.serve(&flags).push(&observations(rows[..12].to_vec()), "--advance").ok();
        let daemon = folder.serve(&flags);
        daemon.varcast("push observations.csv --advance").ok();
        assert_eq!(daemon.varcast("analysis --all").ok().stdout, folder.read("out/analysis.csv"));
    }
}

#[test]
fn a_twin_scores_a_random_walk_as_theory_does_with_any_network() {
    // With unit steps and unit observations, the steady analysis variance is 1/φ and the forecast's φ.
    let golden = (1.0 + 5f64.sqrt()) / 2.0;
    let system = format!("{STILL}model_error.covariance = {{ kind = 'diagonal', sigma = 1 }}");
    let folder = Folder::with(&system, "");
    for network in ["stride=1", "indices=[2,0,1]", "random=3", "x=[0,1,2],speed=1"] {
        let flags = format!(
            "--set grid.kind=ring --set cycle.window=1 --set method={{kind='etkf',members=60}} --set twin={{{network}}}"
        );
        let report = folder.varcast(&format!("twin system.toml --json --cycles 1500 {flags}")).ok().json();
        let figure = |row: &str, column: &str| report[row][column].as_f64().unwrap();
        // The mean of the root mean square of three normal errors is 0.921 of their sigma.
        assert_close(
            &[figure("analysis", "rmse"), figure("forecast", "rmse")],
            &[0.921 / golden.sqrt(), 0.921 * golden.sqrt()],
            0.06,
        );
        assert_close(
            &[figure("analysis", "spread"), figure("forecast", "coverage")],
            &[golden.sqrt().recip(), 0.9],
            0.03,
        );
    }
}
