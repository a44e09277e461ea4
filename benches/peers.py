"""Time varcast beside its peers, in one run and on the same cores, and print the ratios.

Usage: python benches/peers.py target/release/varcast BASELINES [NAME]...

BASELINES is the folder with hessian_jax.py and letkf_lapack.py. It needs jax, dapper and ./python.
"""

import argparse
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from driver import Result, Varcast, lorenz96, pinned, write_observations
from service import ingestion, latency

REPEATS = 5
HERE = Path(__file__).parent


def peer(script: Path, *arguments: object) -> float:
    """The seconds that a baseline script prints."""
    # These make OpenBLAS use older kernels on some machines, which would flatter varcast.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
    command = [sys.executable, str(script), *map(str, arguments)]
    return float(subprocess.check_output(pinned(1) + command, env=environment).split()[-1])


def write_window(folder: Path, size: int, steps: int) -> None:
    """The JAX baseline's problem."""
    np.save(folder / "state.npy", lorenz96(8 + np.random.default_rng(0).standard_normal(size), 0.025, 200))
    (folder / "system.toml").write_text(f"""
        cycle = {{ start = 2026-01-01, step = "1h", window = {steps} }}
        model = {{ kind = "lorenz96", size = {size}, dt = 0.025 }}
        background.state = "state.npy"
        background.covariance = {{ kind = "soar", sigma = 0.2, length = 2 }}
        model_error.covariance = {{ kind = "soar", sigma = 0.1, length = 2 }}
        output.every = {steps}
        [method]
        kind = "weak-4dvar"
        solver = "forcing"
        preconditioner.kind = "none"
        std.kind = "none"
        outer_loops = 1
        max_iterations = 40
    """)
    write_observations(
        folder, ((step, i, 2.0, 0.15) for step in range(10, steps + 1, 10) for i in range(0, size, 10))
    )


def product_seconds(varcast: Varcast, folder: Path, *settings: str, threads: int = 1) -> float:
    runs = [varcast.run(folder, *settings, threads=threads) for _ in range(REPEATS)]
    return statistics.median(run.total("hessian_seconds") / run.total("hessian_products") for run in runs)


def wall_seconds(command: list[object], threads: int = 1) -> float:
    def once() -> float:
        began, environment = time.perf_counter(), os.environ | {"RAYON_NUM_THREADS": str(threads)}
        subprocess.run(list(map(str, command)), env=environment, capture_output=True, check=True)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(REPEATS))


def hessian(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    """Each product is of one vector, inside conjugate gradients."""
    for size, steps in [(80, 150), (10_000, 20), (100_000, 20)]:
        write_window(folder, size, steps)
        work = f"Hessian product, {size:,} variables, {steps} steps"
        yield Result(
            work, "JAX", peer(baselines / "hessian_jax.py", size, steps), product_seconds(varcast, folder)
        )


def letkf(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    lapack = peer(baselines / "letkf_lapack.py", folder)
    one, two = (
        statistics.median(varcast.run(folder, threads=threads).seconds for _ in range(REPEATS))
        for threads in (1, 2)
    )
    yield Result("LETKF, 256 x 256, 40 members, the whole run", "LAPACK", lapack, one)
    yield Result("The same on two threads", "one thread", one, two)
    run = shlex.join(
        map(str, [varcast.binary, "run", folder / "system.toml", folder / "observations.csv", "--out"])
    )
    both = wall_seconds(["sh", "-c", f"{run} {folder}/a & {run} {folder}/b; wait"])
    yield Result("The machine's limit: half of two separate runs at once", "one thread", one, both / 2)


def ranks(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    """It needs a build with MPI. The whole run includes the launcher's own start."""
    peer(baselines / "letkf_lapack.py", folder)
    run = [varcast.binary, "run", folder / "system.toml", folder / "observations.csv", "--out", folder]
    whole, cycle = [], []
    for count in (1, 2):
        whole.append(wall_seconds(["mpirun", "--allow-run-as-root", "-n", count, *run]))
        cycle.append(float((folder / "cycles.csv").read_text().splitlines()[1].split(",")[4]))
    yield Result("LETKF on two single-threaded ranks, the cycle", "one rank", *cycle)
    yield Result("The same, the whole `mpirun`", "one rank", *whole)


def threads(varcast: Varcast, _: Path, folder: Path) -> Iterator[Result]:
    write_window(folder, 20_000, 20)
    for work, settings in {
        "A sketch's product": ["method.preconditioner={kind='ritzit',rank=35}", "method.max_iterations=1"],
        "The saddle-point product": ["method.solver=saddle", "method.max_iterations=15"],
    }.items():
        yield Result(
            f"{work} on two threads",
            "one thread",
            *(product_seconds(varcast, folder, *settings, threads=count) for count in (1, 2)),
        )


def twin(varcast: Varcast, _: Path, __: Path) -> Iterator[Result]:
    """varcast's time is the whole command's, and DAPPER's only that of its assimilation."""
    for name, title in [("letkf", "LETKF"), ("denkf", "DEnKF")]:
        file = HERE.parent / f"config/benchmarks/lorenz96-{name}.toml"
        own = wall_seconds(
            [*pinned(1), varcast.binary, "twin", file, "--cycles", 1000, "--set", "twin.lead=0"]
        )
        yield Result(
            f"1,000 cycles of Lorenz-96, {title}", "DAPPER", peer(HERE / "dapper_twin.py", name), own
        )


def limits(_: Varcast, __: Path, ___: Path) -> Iterator[Result]:
    """What one core can do, to set the kernels against."""
    yield Result("100 GFLOP of matrix products", "one core", *2 * [peer(HERE / "limits.py", "arithmetic")])
    yield Result("10 GB through memory", "one core", *2 * [peer(HERE / "limits.py", "memory")])


BENCHMARKS: dict[str, Callable[[Varcast, Path, Path], Iterator[Result]]] = {
    "hessian": hessian,
    "letkf": letkf,
    "threads": threads,
    "twin": twin,
    "ingestion": ingestion,
    "latency": latency,
    "limits": limits,
    "ranks": ranks,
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
    for name in arguments.only or list(BENCHMARKS)[:-1]:
        with tempfile.TemporaryDirectory() as folder:
            for result in BENCHMARKS[name](Varcast(arguments.binary), arguments.baselines, Path(folder)):
                times = f"{1000 * result.peer_seconds:.4g} ms | {1000 * result.seconds:.4g} ms"
                ratio = result.peer_seconds / result.seconds
                print(f"| {result.work} | {result.peer} | {times} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
