//! Several ranks on this machine give one process's results.

use std::process::Command;

use crate::harness::{Daemon, Folder, Output, eventually, hour, observations};

const SYSTEM: &str = "cycle = { start = 2026-01-01, step = '1h', window = 2 }
model = { kind = 'lorenz96', size = 1500 }
background.covariance = { kind = 'soar', sigma = 0.5, length = 2 }
model_error.covariance = { kind = 'diagonal', sigma = 0.1 }
quality.background = 5
";
const LETKF: &str = "{kind='letkf',members=12,radius=9,inflation=1.05}";

fn folder() -> Folder {
    let rows = (1..=6)
        .flat_map(|step| (0..1200).step_by(7).map(move |index| (step, index, (index % 5) as f64, 2.0)));
    Folder::with(SYSTEM, &observations(rows))
}

fn launch(folder: &Folder, ranks: usize, arguments: &str) -> Command {
    let mut command = Command::new("mpirun");
    command
        .args(
            "--allow-run-as-root --oversubscribe --mca btl self,vader --mca oob_tcp_if_include lo -n"
                .split(' '),
        )
        .arg(ranks.to_string());
    command
        .arg(env!("CARGO_BIN_EXE_varcast"))
        .args(arguments.split_whitespace())
        .current_dir(folder.path(""));
    command
}

#[test]
fn one_two_and_three_ranks_give_the_same_bits() {
    let variational = |preconditioner: &str| {
        format!(
            "{{kind='weak-4dvar',outer_loops=2,max_iterations=9,std.samples=9,preconditioner={preconditioner}}}"
        )
    };
    let folder = folder();
    for method in [
        LETKF.into(),
        variational("{kind='nystrom',rank=20}"),
        variational("{kind='multilevel',algorithm=3,subdomains=4,staleness=9}"),
    ] {
        let flags = format!("--set method={method} --lead 1h");
        folder.run(&flags);
        for ranks in 1..=3 {
            Output::of(&mut launch(
                &folder,
                ranks,
                &format!("run system.toml observations.csv --out shared {flags}"),
            ))
            .ok();
            for file in ["analysis.csv", "forecast.csv"] {
                assert!(
                    folder.read(&format!("shared/{file}")) == folder.read(&format!("out/{file}")),
                    "{ranks} ranks, {method}"
                );
            }
        }
    }
}

#[test]
fn a_failed_cycle_spares_the_ranks_and_a_dead_rank_loses_nothing() {
    let (folder, flags) = (folder(), format!("--set method={LETKF} --set quality="));
    let serve = || {
        Daemon::start(
            &folder,
            launch(&folder, 3, &format!("serve system.toml --listen 127.0.0.1:0 --data-dir data {flags}")),
        )
    };
    let mut daemon = serve();
    daemon.push(&observations([(1, 1197, 1e55, 2.0)]), "--advance").fails(&["cycle 0"]);
    daemon.varcast("push observations.csv").ok();
    daemon.varcast(&format!("advance --to {}", hour(2))).ok();
    assert!(
        Command::new("pkill")
            .args(["-KILL", "--newest", "--parent", &daemon.id().to_string()])
            .status()
            .unwrap()
            .success()
    );
    assert!(!eventually(|| daemon.exit_status()).success());

    let mut daemon = serve();
    daemon.varcast(&format!("advance --to {}", hour(6))).ok();
    let analyses = daemon.varcast("analysis --all").csv().0;
    daemon.signal("TERM");
    eventually(|| daemon.exit_status());
    assert!(analyses == folder.run(&flags).0);
}
