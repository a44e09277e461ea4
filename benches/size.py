"""Cycle Lorenz-96 through the daemon at three sizes, with a tenth of it observed in each window.

Usage: python benches/size.py target/release/varcast
"""

import argparse
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from driver import Varcast, lorenz96, write_observations
from varcast import Client

METHODS = {
    "4D-Var, 10 steps": (10, 'kind = "weak-4dvar", outer_loops = 2, max_iterations = 25'),
    "LETKF, 40 members": (1, 'kind = "letkf", members = 40, radius = 50, inflation = 1.02'),
}
CYCLES, DT = 2, 0.01


def cycle(varcast: Varcast, folder: Path, size: int, window: int, method: str) -> Mapping[str, Any]:
    """The last cycle's diagnostics."""
    rng = np.random.default_rng(0)
    truth = np.tile(lorenz96(8 + rng.standard_normal(10_000), 0.025, 200), size // 10_000)
    np.save(folder / "state.npy", truth + 0.3 * rng.standard_normal(size))
    (folder / "system.toml").write_text(f"""
        cycle = {{ start = 2026-01-01, step = "1h", window = {window} }}
        model = {{ kind = "lorenz96", size = {size}, dt = {DT} }}
        background = {{ state = "state.npy", covariance = {{ kind = "soar", sigma = 0.3, length = 2 }} }}
        model_error.covariance = {{ kind = "soar", sigma = 0.05, length = 2 }}
        method = {{ {method} }}
    """)
    rows: list[tuple[int, int, float, float]] = []
    for step in range(1, CYCLES * window + 1):
        truth, indices = lorenz96(truth, DT, 1), range(10 * (step % window), size, 10 * window)
        rows += [(step, i, truth[i] + 0.5 * rng.standard_normal(), 0.5) for i in indices]
    write_observations(folder, rows)
    with varcast.serve(folder) as server, Client(server[1]) as client:
        varcast.call("push", folder / "observations.csv", "--advance", *server)
        return client.list_cycles()[-1].diagnostics


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    varcast = Varcast(parser.parse_args().binary)
    print(
        "| Method | Variables | Cycle, s | Iteration, ms | Peak MB | MB by `check` |\n|---|---|---|---|---|---|"
    )
    for name, (window, method) in METHODS.items():
        for size in (10_000, 100_000, 1_000_000):
            with tempfile.TemporaryDirectory() as folder:
                last, peak = cycle(varcast, Path(folder), size, window, method), varcast.peak_bytes / 1e6
                (expected,) = re.findall(
                    r"about (\d+) MB", varcast.call("check", Path(folder) / "system.toml")
                )
            iterations, solving = last["iteration_count"], last["solver_duration"].total_seconds()
            each = f"{1000 * solving / iterations:.3g}" if iterations else ""
            print(
                f"| {name} | {size:,} | {last['duration'].total_seconds():.3g} | {each} | {peak:.0f} | {expected} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
