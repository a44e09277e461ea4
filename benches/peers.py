"""Time varcast beside its peers, in one run and on the same cores, and print the ratios.

Usage: python benches/peers.py target/release/varcast BASELINES [NAME]...

BASELINES is the folder with hessian_jax.py and letkf_lapack.py. It needs jax, dapper and ./python,
and `ranks` needs OpenMPI and a build with `--features mpi`.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import counts
import numpy as np
from driver import Result, Run, Varcast, lorenz96, pinned, write_observations
from service import ingestion, latency

REPEATS, MOST_ROUNDS, QUIET = 9, 60, 0.03
# On one machine, looking for network cards would be half of the launcher's time.
MPIRUN = ["mpirun", "--allow-run-as-root", "--mca", "pml", "ob1", "--mca", "btl", "self,vader", "-n"]
HERE = Path(__file__).parent


def peer(script: Path, *arguments: object) -> float:
    """The number that a script prints last, on one core."""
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


def ticks() -> np.ndarray:
    """The time that the cores have worked, and the time that a hypervisor has kept them waiting."""
    user, nice, system, *_, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return np.array([user + nice + system, stolen])


def lost_since(before: np.ndarray) -> float:
    worked, stolen = ticks() - before
    return float(stolen / max(worked + stolen, 1))


def in_turns(*works: Callable[[], Run]) -> list[tuple[Run, ...]]:
    """Each one's runs. They alternate, so that a slow spell of the machine falls on all alike.

    On a crowded host it tries more rounds, and keeps those in which the hypervisor took least.
    """
    rounds: list[tuple[float, list[Run]]] = []
    while len(rounds) < MOST_ROUNDS and sum(lost < QUIET for lost, _ in rounds) < REPEATS:
        before = ticks()
        runs = [work() for work in works]
        rounds.append((lost_since(before), runs))
    kept = sorted(rounds, key=lambda each: each[0])[:REPEATS]
    print(
        f"({len(rounds)} rounds; those kept lost up to {kept[-1][0]:.0%} to the hypervisor)", file=sys.stderr
    )
    return list(zip(*(runs for _, runs in kept)))


def whole(runs: tuple[Run, ...]) -> float:
    return statistics.median(run.seconds for run in runs)


def median(runs: tuple[Run, ...], column: str) -> float:
    return statistics.median(run.total(column) for run in runs)


def product(runs: tuple[Run, ...]) -> float:
    return statistics.median(run.total("hessian_seconds") / run.total("hessian_products") for run in runs)


def wall_seconds(varcast: Varcast, *arguments: object) -> float:
    def once() -> float:
        began = time.perf_counter()
        varcast.call(*arguments)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(REPEATS))


def hessian(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    """Each product is of one vector, inside conjugate gradients."""
    for size, steps in [(80, 150), (10_000, 20), (100_000, 20)]:
        write_window(folder, size, steps)
        work = f"Hessian product, {size:,} variables, {steps} steps"
        jax = peer(baselines / "hessian_jax.py", size, steps)
        runs = tuple(varcast.run(folder) for _ in range(REPEATS))
        yield Result(work, "JAX", jax, product(runs), counts.hessian(size * (steps + 1)))


def letkf(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    lapack = peer(baselines / "letkf_lapack.py", folder)
    one, two = map(whole, in_turns(*(partial(varcast.run, folder, threads=count) for count in (1, 2))))
    yield Result("LETKF, 256 x 256, 40 members, the whole run", "LAPACK", lapack, one, counts.letkf(folder))
    yield Result("The same on two threads", "one thread", one, two)


def threads(varcast: Varcast, _: Path, folder: Path) -> Iterator[Result]:
    def both(size: int, *settings: str) -> list[tuple[Run, ...]]:
        write_window(folder, size, 20)
        return in_turns(*(partial(varcast.run, folder, *settings, threads=count) for count in (1, 2)))

    one, two = both(20_000, "method.preconditioner={kind='ritzit',rank=35}", "method.max_iterations=1")
    yield Result(
        "A sketch's product on two threads",
        "one thread",
        product(one),
        product(two),
        counts.hessian(21 * 20_000),
    )
    one, two = both(100_000, "method.solver=saddle", "method.max_iterations=10")
    yield Result(
        "The saddle-point product on two threads",
        "one thread",
        product(one),
        product(two),
        counts.saddle(21 * 100_000),
    )
    yield Result(
        "Its whole GMRES solve", "one thread", median(one, "solver_seconds"), median(two, "solver_seconds")
    )


def ranks(varcast: Varcast, baselines: Path, folder: Path) -> Iterator[Result]:
    peer(baselines / "letkf_lapack.py", folder)

    def on(count: int) -> Run:
        return varcast.run(folder, threads=count, launcher=["env", "RAYON_NUM_THREADS=1", *MPIRUN, count])

    one, two = in_turns(lambda: on(1), lambda: on(2))
    yield Result(
        "LETKF on two single-threaded ranks, the cycle",
        "one rank",
        median(one, "seconds"),
        median(two, "seconds"),
    )
    yield Result("The same, the whole `mpirun`", "one rank", whole(one), whole(two))
    with varcast.serve(folder, launcher=[*MPIRUN, 2]):
        serving = subprocess.check_output(["pgrep", "--full", f"^{varcast.binary.resolve()} serve {folder}"])

        def busy() -> float:
            tasks = (task for rank in serving.split() for task in Path(f"/proc/{int(rank)}/task").iterdir())
            return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9

        time.sleep(1)
        before = busy()
        time.sleep(5)
        yield Result(
            "Processor time of two idle ranks in a second", "a rank that spins", 1, (busy() - before) / 5
        )


def twin(varcast: Varcast, _: Path, __: Path) -> Iterator[Result]:
    """varcast's time is the whole command's, and DAPPER's only that of its assimilation."""
    for name, title in [("letkf", "LETKF"), ("denkf", "DEnKF")]:
        file = HERE.parent / f"config/benchmarks/lorenz96-{name}.toml"
        own = wall_seconds(varcast, "twin", file, "--cycles", 1000, "--set", "twin.lead_steps=0")
        yield Result(
            f"1,000 cycles of Lorenz-96, {title}", "DAPPER", peer(HERE / "dapper_twin.py", name), own
        )


BENCHMARKS: dict[str, Callable[[Varcast, Path, Path], Iterator[Result]]] = {
    "hessian": hessian,
    "letkf": letkf,
    "threads": threads,
    "twin": twin,
    "ingestion": ingestion,
    "latency": latency,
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
    kernels = []
    for name in arguments.only or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            for result in BENCHMARKS[name](Varcast(arguments.binary), arguments.baselines, Path(folder)):
                times = f"{1000 * result.peer_seconds:.4g} ms | {1000 * result.seconds:.4g} ms"
                ratio = result.peer_seconds / result.seconds
                print(f"| {result.work} | {result.peer} | {times} | {ratio:.2f} |", flush=True)
                if result.count:
                    alone = result.peer_seconds if result.peer == "one thread" else result.seconds
                    kernels.append((result.work.removesuffix(" on two threads"), result.count, alone))
    arithmetic, memory = (peer(HERE / "limits.py", limit) for limit in ("arithmetic", "memory"))
    print(f"\n| Kernel, on one core | GFLOP/s | Of {arithmetic / 1e9:.0f} | GB/s | Of {memory / 1e9:.0f} |")
    print("|---|---|---|---|---|")
    for work, count, seconds in kernels:
        rates = [(count.operations / seconds, arithmetic), (count.bytes / seconds, memory)]
        print(f"| {work} |", *(f"{rate / 1e9:.2g} | {rate / limit:.0%} |" for rate, limit in rates))


if __name__ == "__main__":
    main()
