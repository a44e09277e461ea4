//! What is reused, what is not, and what a damaged cache costs.

use crate::harness::*;
use crate::reference::{Linear, river};

const CACHED: &str =
    "--set method.projection={kind='balanced',rank=6} --set method.preconditioner.kind=lanczos";

#[test]
fn the_cache_outlives_a_restart_and_its_loss_costs_only_a_warning() {
    let case = Linear::random(4);
    let (early, late): (Vec<_>, Vec<_>) =
        case.observations.iter().partition(|row| row.0 <= case.window as i64);
    type Damage = fn(&Folder);
    let damages: [(Damage, &str); 6] = [
        (|_| {}, "cache_hits=1"),
        (|folder| folder.write("data/cache/snap.0000000000000001.generating", "half"), "cache_hits=1"),
        (|folder| std::fs::remove_dir_all(folder.path("data/cache")).unwrap(), "will be rebuilt"),
        (
            |folder| {
                folder.write("data/cache/db", &std::fs::read(folder.path("data/cache/db")).unwrap()[..40])
            },
            "will be rebuilt",
        ),
        (|folder| folder.write("data/cache/db", [7; 600]), "will be rebuilt"),
        (
            |folder| folder.write("data/cache/conf", "garbled, and long enough to be taken for a real one"),
            "will be rebuilt",
        ),
    ];
    for (damage, expected) in damages {
        let (folder, flags) =
            (case.folder(), "--set method.solver=forcing --set method.preconditioner.kind=lanczos");
        folder.serve(flags).push(&observations(early.clone()), "--advance").ok();
        damage(&folder);
        let daemon = folder.serve(flags);
        daemon.push(&observations(late.clone()), "--advance").ok();
        assert_mentions(&daemon.log(), &[expected]);
        assert_close(
            &daemon.varcast("analysis --all").ok().csv().numbers("mean"),
            &case.smoother().mean,
            1e-4,
        );
    }
}

#[test]
fn a_run_keeps_its_cache_on_request_and_any_change_is_a_miss() {
    let (folder, flags) = (river(3, |_, _| true).folder(), format!("{CACHED} --cache-dir kept"));
    let first_cycle = |more: &str| {
        folder.run(&format!("{flags} {more}"));
        ["cache_hits", "cache_misses"].map(|column| folder.csv("out/cycles.csv").numbers(column)[0])
    };
    assert_eq!([first_cycle(""), first_cycle("")], [[0.0, 2.0], [2.0, 0.0]]);
    for change in [
        "method.projection.rank=5",
        "method.kind=strong-4dvar",
        "model_error.covariance={kind='diagonal',sigma=1}",
        "seed=1",
        "model.matrix=background.csv",
    ] {
        assert_eq!(first_cycle(&format!("--set {change}")), [0.0, 2.0], "{change}");
    }
    assert_eq!(first_cycle(""), [2.0, 0.0]);
    folder.write("model.csv", folder.read("model.csv").replacen("0.6", "0.5", 1));
    assert_eq!(first_cycle(""), [0.0, 2.0]);

    assert_eq!(folder.varcast("cache list --data-dir kept").ok().stdout.matches("projection").count(), 7);
    assert_mentions(&folder.varcast("cache clear --data-dir kept").ok().stderr, &["removed 14 entries"]);
    assert_eq!(first_cycle(""), [0.0, 2.0]);
}

#[test]
fn the_probe_keeps_an_entry_through_a_small_change_of_network_and_not_a_large_one() {
    for flags in [
        "preconditioner.kind=lanczos",
        "preconditioner.kind=nystrom",
        "preconditioner.kind=multilevel",
        "projection={kind='balanced',rank=6} --set method.preconditioner.kind=none",
    ] {
        let mut case = river(9, |step, index| step <= 24 || index == 5);
        case.observations.iter_mut().filter(|row| (17..=24).contains(&row.0)).for_each(|row| row.3 *= 1.02);
        let folder = case.folder();
        folder.run(&format!("--set method.{flags}"));
        let refreshes = folder.csv("out/cycles.csv").numbers("cache_refreshes");
        assert!(
            refreshes[..6] == [0.0; 6] && refreshes[6] > 0.0 && refreshes[7..] == [0.0; 2],
            "{flags}: {refreshes:?}"
        );
    }
}

#[test]
fn a_live_cache_can_be_listed_and_cleared() {
    let case = river(4, |_, _| true);
    let folder = case.folder();
    let expected = folder.run(CACHED).numbers("mean");
    let daemon = folder.serve(CACHED);
    daemon.push(&observations(case.observations[..32].to_vec()), "--advance").ok();
    assert_mentions(&daemon.varcast("cache list").ok().stdout, &["eigenpairs", "projection"]);
    folder.varcast("cache clear --data-dir data").fails(&["in use"]);
    daemon.varcast("cache clear --system system").ok();
    assert_eq!(daemon.varcast("cache list").ok().stdout.lines().count(), 1);
    daemon.varcast("push observations.csv --advance").ok();
    assert_mentions(&daemon.log(), &["will be rebuilt"]);
    assert_close(&daemon.varcast("analysis --all").ok().csv().numbers("mean"), &expected, 1e-4);
}

#[test]
fn every_kind_of_entry_gives_the_same_bits_after_a_restart() {
    let case = river(5, |step, index| step <= 12 || index > 0);
    let preconditioners = ["lanczos", "ritz", "revd", "nystrom", "ritzit", "multilevel"]
        .map(|kind| format!("preconditioner={{kind='{kind}',rank=4}}"));
    for flags in preconditioners.into_iter().chain(
        ["balanced", "gaussian", "coarse", "pod"].map(|kind| format!("projection={{kind='{kind}',rank=4}}")),
    ) {
        let (folder, flags) = (case.folder(), format!("--set method.{flags}"));
        folder.run(&flags);
        for window in case.observations.chunk_by(|a, b| (a.0 - 1) / 4 == (b.0 - 1) / 4) {
            folder.serve(&flags).push(&observations(window.to_vec()), "--advance").ok();
        }
        assert!(
            folder.serve(&flags).varcast("analysis --all").ok().stdout == folder.read("out/analysis.csv"),
            "{flags}"
        );
    }
}
