//! Late data, and an operator's retry, rewind and restart.

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::harness::{Folder, STILL, assert_close, assert_mentions, hour, observations};
use crate::v1::{self, watch_cycles_response::Event};

const LORENZ: &str = "cycle = { start = 2026-01-01, step = '1h', window = 2, reanalysis = 3, settle = '0s' }
model = { kind = 'lorenz96', size = 20 }
background.covariance = { kind = 'soar', sigma = 1, length = 1 }
model_error.covariance = { kind = 'diagonal', sigma = 0.1 }
quality = { background = 4, frozen = 2 }
";

#[test]
fn any_order_batching_repetition_and_lateness_give_the_same_analyses() {
    let methods = [
        "{ kind = 'weak-4dvar', preconditioner.kind = 'lanczos' }",
        "{ kind = 'letkf', members = 8, radius = 6, inflation = 'adaptive' }",
    ];
    for (seed, method) in (0..6).zip(methods.iter().cycle()) {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let rows: Vec<_> = (1..=16)
            .flat_map(|step| (0..20).step_by(3).map(move |index| (step, index)))
            .map(|(step, index)| (step, index, f64::from(random.random_range(-2..8)), 1.0))
            .collect();
        let folder = Folder::with(&format!("{LORENZ}method = {method}"), &observations(rows.clone()));
        // Each row comes when this many windows are closed: early, or up to three too late. Some
        // come twice, and some come wrong first.
        let mut arrivals = vec![Vec::new(); 9];
        for row in rows {
            let closed = ((row.0 - 1) / 2 + random.random_range(-2..=3)).clamp(0, 8) as usize;
            arrivals[closed].push(row);
            match random.random_range(0..6) {
                0 => arrivals[random.random_range(closed..9)].push(row),
                1 if closed > 0 => arrivals[closed - 1].push((row.0, row.1, row.2 + 1.0, 2.0)),
                _ => {}
            }
        }
        let mut daemon = folder.serve("");
        for (closed, mut rows) in (0..).zip(arrivals) {
            daemon.varcast(&format!("advance --to {}", hour(2 * closed))).ok();
            rows.shuffle(&mut random);
            for batch in rows.chunks(random.random_range(3..20)) {
                assert_mentions(&daemon.push(&observations(batch.to_vec()), "").ok().stderr, &[" 0 late"]);
            }
            if random.random_bool(0.3) {
                drop(daemon);
                daemon = folder.serve("");
            }
        }
        daemon.varcast(&format!("advance --to {}", hour(16))).ok();
        assert!(daemon.varcast("analysis --all").csv().0 == folder.run("--lead 2h").0, "seed {seed}");
        assert!(daemon.varcast("forecast --lead 2h").csv().0 == folder.csv("out/forecast.csv").0);
    }
}

#[tokio::test]
async fn a_burst_of_late_data_makes_one_revision_and_older_data_makes_none() {
    let folder = Folder::with(STILL, "");
    let daemon = folder.serve("--set cycle.reanalysis=2 --set cycle.settle=1h");
    daemon.varcast(&format!("advance --to {}", hour(8))).ok();
    let mut client = daemon.client().await;
    let mut events = client.watch_cycles(v1::WatchCyclesRequest::default()).await.unwrap().into_inner();
    assert_mentions(&daemon.push(&observations([(4, 0, 9.0, 1.0)]), "").ok().stderr, &["1 late"]);
    for (step, index, flags) in [(8, 0, ""), (5, 1, ""), (7, 2, "--advance")] {
        assert_mentions(
            &daemon.push(&observations([(step, index, 2.0, 1.0)]), flags).ok().stderr,
            &["1 for a reanalysis"],
        );
    }
    assert_close(&daemon.varcast("analysis").csv().numbers("mean"), &[1.0; 3], 1e-9);
    for number in [2, 3] {
        let Some(Event::Revision(cycle)) = events.message().await.unwrap().unwrap().event else {
            panic!("no revision")
        };
        assert_eq!((cycle.number, cycle.revision), (number, 1));
    }
    let cycles = client.list_cycles(v1::ListCyclesRequest::default()).await.unwrap().into_inner().cycles;
    assert_eq!(cycles.iter().map(|cycle| cycle.revision).collect::<Vec<_>>(), [0, 0, 1, 1]);
}

#[test]
fn a_rewind_takes_in_late_data_and_new_tuning_and_a_restart_takes_a_new_state() {
    let folder = Folder::with(STILL, "");
    let (daemon, advance) = (folder.serve(""), |to: i64| format!("advance --to {}", hour(to)));
    daemon.push(&observations([(7, 0, 2.0, 1.0)]), "--advance").ok();
    daemon.push(&observations([(5, 1, 10.0, 2.0)]), "").ok();
    daemon.varcast("rewind --cycle 1").fails(&["from 2 to 4", "retention.rewind"]);
    daemon.varcast("rewind --cycle 2").ok();
    assert_eq!(daemon.varcast("analysis").csv().texts("time")[0], hour(4).to_string());
    drop(daemon);

    let flags = "--set background.covariance.sigma=2";
    let daemon = folder.serve(flags);
    daemon.varcast(&advance(8)).ok();
    assert_close(&daemon.varcast("analysis").csv().numbers("mean"), &[1.6, 5.0, 0.0], 1e-9);
    assert_mentions(&daemon.varcast("tunings").ok().stdout, &["# Tuning 1", "# Tuning 2", "sigma = 2"]);

    folder.write("state.csv", "7\n8\n");
    daemon.varcast("restart --state state.csv").fails(&["must have 3"]);
    folder.write("state.csv", "7\n8\n9\n");
    daemon.varcast("restart --state state.csv").ok();
    drop(daemon);
    // The new state also holds when the cycles about it run again.
    let daemon = folder.serve(&format!("{flags} --set cycle.reanalysis=2"));
    for step in [9, 8] {
        daemon.push(&observations([(step, 2, 4.0, 2.0)]), "--advance").ok();
        assert_close(&daemon.varcast("analysis").csv().numbers("mean"), &[7.0, 8.0, 6.5], 1e-9);
    }
}

#[test]
fn a_failed_system_can_be_retried_and_a_failed_reanalysis_keeps_the_old_analyses() {
    let folder = Folder::with(&format!("{LORENZ}method.kind = '3dvar'"), "");
    let daemon = folder.serve("--set quality=");
    let (wild, tame) = (observations([(1, 0, 1e30, 1.0)]), observations([(1, 0, 1.0, 1.0)]));
    daemon.push(&wild, "").ok();
    daemon.varcast(&format!("advance --to {}", hour(6))).fails(&["failed in cycle"]);
    daemon.varcast("retry").fails(&["failed in cycle"]);
    daemon.varcast("rewind --cycle 0").ok();
    daemon.varcast(&format!("advance --to {}", hour(6))).fails(&["failed in cycle"]);
    drop(daemon);
    let daemon = folder.serve("--set quality=");
    let status = || daemon.varcast("status --json").json()[0].clone();
    daemon.push(&tame, "").ok();
    daemon.varcast("retry").ok();
    assert_eq!(status()["finished_cycle_count"], 3);

    let good = daemon.varcast("analysis --all").stdout;
    daemon.push(&wild, "--advance").fails(&["failed in cycle"]);
    assert_eq!(
        (status()["state"].as_str(), daemon.varcast("analysis").ok().csv().0.len()),
        (Some("FAILED"), 20)
    );
    assert_eq!(daemon.varcast("outcomes --last-cycle 0").csv().numbers("value").last(), Some(&1e30));
    daemon.varcast("restart --background").fails(&["rewind to cycle"]);
    daemon.push(&tame, "--advance").ok();
    assert_eq!((status()["state"].as_str(), daemon.varcast("analysis --all").stdout), (Some("IDLE"), good));
}
