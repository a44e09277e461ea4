"""Time varcast beside its peers, in one run and on one core, and print the ratios.

Usage: python benches/peers.py target/release/varcast BASELINES [hessian] [letkf]

BASELINES is the folder with hessian_jax.py and letkf_lapack.py. They need numpy and jax.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from driver import Varcast, pinned, write_observations

REPEATS = 5


@dataclass
class Result:
    work: str
    peer: str
    peer_seconds: float
    seconds: float


def peer(script: Path, *arguments: object) -> float:
    """The seconds that a baseline script prints."""
    # These make OpenBLAS use older kernels on some machines, which would flatter varcast.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    command = [sys.executable, str(script), *map(str, arguments)]
    return float(subprocess.check_output(pinned(1) + command, env=environment))


def attractor_state(size: int) -> np.ndarray:
    """A Lorenz-96 state after the baseline's spin-up."""

    def tendency(x: np.ndarray) -> np.ndarray:
        return np.asarray((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8)

    x: np.ndarray = 8 + np.random.default_rng(0).standard_normal(size)
    dt = 0.025
    for _ in range(200):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + dt * k3))
    return x


def hessian(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    """The baseline's problem. Each product is of one vector, inside conjugate gradients."""
    for size, steps in [(80, 150), (10_000, 20), (100_000, 20)]:
        np.save(folder / "state.npy", attractor_state(size))
        (folder / "system.toml").write_text(f"""
            cycle = {{ start = 2026-01-01, step = "1h", window = {steps} }}
            model = {{ kind = "lorenz96", size = {size}, dt = 0.025 }}
            background.state = "state.npy"
            background.covariance = {{ kind = "soar", sigma = 0.2, length = 2 }}
            model_error.covariance = {{ kind = "soar", sigma = 0.1, length = 2 }}
            [method]
            kind = "weak-4dvar"
            solver = "forcing"
            preconditioner.kind = "none"
            outer_loops = 1
            max_iterations = 40
        """)
        rows = ((step, i, 2.0, 0.15) for step in range(10, steps + 1, 10) for i in range(0, size, 10))
        write_observations(folder, rows)
        runs = [varcast.run(folder) for _ in range(REPEATS)]
        seconds = statistics.median(
            run.total("hessian_seconds") / run.total("hessian_products") for run in runs
        )
        work = f"Hessian product, {size:,} variables, {steps} steps"
        yield Result(work, "JAX", peer(baselines / "hessian_jax.py", size, steps), seconds)


def letkf(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    lapack = peer(baselines / "letkf_lapack.py", folder)
    seconds = statistics.median(varcast.run(folder).seconds for _ in range(REPEATS))
    yield Result("LETKF, 256 x 256, 40 members, the whole run", "LAPACK", lapack, seconds)
    two = statistics.median(varcast.run(folder, threads=2).seconds for _ in range(REPEATS))
    yield Result("The same on two threads", "one thread", seconds, two)


BENCHMARKS: dict[str, Callable[[Varcast, Path, Path], Iterator[Result]]] = {
    "hessian": hessian,
    "letkf": letkf,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    parser.add_argument("baselines", type=Path)
    parser.add_argument("only", nargs="*", help=", ".join(BENCHMARKS))
    arguments = parser.parse_args()
    print("| Work | Peer | Its time | varcast | Times as fast |\n|---|---|---|---|---|")
    for name in arguments.only or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            for result in BENCHMARKS[name](Varcast(arguments.binary), arguments.baselines, Path(folder)):
                times = f"{1000 * result.peer_seconds:.4g} ms | {1000 * result.seconds:.4g} ms"
                ratio = result.peer_seconds / result.seconds
                print(f"| {result.work} | {result.peer} | {times} | {ratio:.1f} |", flush=True)


if __name__ == "__main__":
    main()
