//! SIGKILL at seeded random moments: during start-up, pushes and cycles.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::harness::*;
use crate::reference::lorenz96;
use crate::service::{batch, observation, through};

/// Feeds a daemon that keeps being killed. An acknowledged batch is never sent again, so losing one
/// would show in the analyses, which must equal those of a run that nothing disturbed.
async fn survives(seed: u64, size: usize, cycles: usize, flags: &str) {
    let (system, rows) = lorenz96(size, 3 * cycles as i64);
    let rows: Vec<_> = rows.into_iter().filter(|row| row.1 < 90).collect();
    let folder = Folder::with(&system, &observations(rows.clone()));
    folder.run(flags);

    let batches: Vec<_> = rows.chunk_by(|a, b| a.0 == b.0).collect();
    let (mut rng, mut acknowledged, mut advanced) = (ChaCha8Rng::seed_from_u64(seed), 0, 0);
    let (mut kills_in_pushes, mut kills_in_cycles) = (0, 0);
    while advanced < cycles {
        if rng.random_bool(0.3) {
            let _starting = Daemon::spawn(
                &folder,
                folder.command(&format!("serve system.toml --listen 127.0.0.1:0 --data-dir data {flags}")),
            );
            tokio::time::sleep(Duration::from_micros(rng.random_range(0..30_000))).await;
        }
        let daemon = folder.serve(flags);
        let mut client = daemon.client().await;
        // The kill lands inside one of the next few calls, at a random part of a call's usual time.
        let (fatal_call, mut usual) =
            (rng.random_range(1..9), [Duration::from_millis(1), Duration::from_millis(10)]);
        for call in 0.. {
            let (in_cycle, began) = (acknowledged == 3 * (advanced + 1), std::time::Instant::now());
            let work = async {
                if in_cycle {
                    client.advance(through(advanced as i64)).await.unwrap();
                    advanced += 1;
                } else {
                    let request = batch(batches[acknowledged].iter().copied().map(observation));
                    let answer = client
                        .push_observations(tokio_stream::iter([request]))
                        .await
                        .unwrap()
                        .into_inner()
                        .message()
                        .await
                        .unwrap()
                        .unwrap();
                    // A batch whose answer was lost is either all there or not at all.
                    assert!(
                        [answer.accepted_count, answer.duplicate_count]
                            .contains(&(batches[acknowledged].len() as i32))
                    );
                    acknowledged += 1;
                }
            };
            let fuse = if call >= fatal_call {
                usual[usize::from(in_cycle)].mul_f64(rng.random())
            } else {
                Duration::MAX
            };
            let burn = async {
                // The runtime's timer is too coarse for a push.
                while began.elapsed() < fuse {
                    tokio::task::yield_now().await;
                }
            };
            tokio::select! {
                () = work => usual[usize::from(in_cycle)] = began.elapsed(),
                () = burn, if call >= fatal_call => {
                    *if in_cycle { &mut kills_in_cycles } else { &mut kills_in_pushes } += 1;
                    break;
                }
            }
            if advanced == cycles {
                break;
            }
        }
        assert!(!daemon.log().contains("rebuilt"), "{}", daemon.log());
    }
    println!("{kills_in_pushes} kills in pushes, {kills_in_cycles} in cycles");
    assert!(kills_in_pushes > 0 && kills_in_cycles > 0);

    let daemon = folder.serve(flags);
    assert_mentions(
        &daemon.varcast("push observations.csv").ok().stderr,
        &[&format!("0 accepted, {} duplicate, 0 missing, 0 late", rows.len())],
    );
    assert!(daemon.varcast("analysis --all").ok().stdout == folder.read("out/analysis.csv"));
}

#[tokio::test]
async fn kills_lose_nothing_of_4dvar_with_cached_eigenpairs() {
    survives(1, 90, 50, "--set method.preconditioner={kind='lanczos',rank=8}").await;
}

#[tokio::test]
async fn kills_lose_nothing_of_an_letkf_whose_cycles_take_several_transactions() {
    survives(2, 3000, 25, "--set method={kind='letkf',members=200,radius=2,inflation=1.02}").await;
}
