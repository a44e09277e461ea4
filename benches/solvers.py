"""Compare varcast's solvers and preconditioners with each other, as ratios in one run.

Usage: python benches/solvers.py target/release/varcast [BENCHMARK]...
"""

import argparse
import json
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

import numpy as np
from driver import START, Varcast, write_observations

CONFIG = Path(__file__).parent.parent / "config"


def low_rank(varcast: Varcast, folder: Path) -> None:
    """Green 2019, table 3.2: 20 iterations on advection-diffusion, 500 points and 200 times."""
    command = ["compare", CONFIG / "papers/thesis-3.3.1-advection-diffusion.toml", "--json", "--seeds", 5]
    command += ["--plot", folder / "plot.svg", "--set", "twin.lead_steps=0"]
    cases = {"full GMRES": "solver=saddle"} | {
        f"rank {r}": f"solver=low-rank rank={r}" for r in (50, 20, 5, 1)
    }
    print("| Solver | Seconds | Of full GMRES | Krylov MB | Of full GMRES | Resident MB | Of full GMRES |")
    print("|---|---|---|---|---|---|---|")
    full: list[float] = []
    for name, keys in cases.items():
        solve = [*command, "--with", f"{keys} preconditioner.kind=none max_iterations=20"]
        runs = json.loads(varcast.call(*solve))[0]["runs"]
        seconds = statistics.median(run["solver_seconds"] for run in runs)
        figures = [seconds, runs[0]["solver_bytes"] / 1e6, varcast.peak(*solve) / 1e6]
        full = full or figures
        print(f"| {name} |", *(f"{own:.3g} | {own / base:.2f} |" for own, base in zip(figures, full)))


def reuse(varcast: Varcast, _: Path) -> None:
    """Fifty cycles with the default and with no preconditioner, building and probing included."""
    advection = CONFIG / "papers/randomised-5.1-advection.toml"
    converge = ["method.outer_loops=", "method.max_iterations=", "method.solver="]
    cases: dict[str, list[object]] = {
        "River, fixed network": [
            CONFIG / "river/system.toml",
            "cycle.window=6",
            "twin.stride=2",
            "twin.sigma=0.05",
            "method.max_iterations=1000",
        ],
        "Advection, fixed network": [advection, *converge],
        "Advection, random network": [advection, *converge, "twin.stride=", "twin.random=10"],
        "Advection-diffusion, fixed network": [
            CONFIG / "papers/thesis-5.6.1-advection-diffusion.toml",
        ],
        "Lorenz-96, 40 variables": [CONFIG / "lorenz96.toml"],
        "Lorenz-96, 2,000 variables, a tenth observed": [
            CONFIG / "lorenz96.toml",
            "model.size=2000",
            "twin.stride=10",
            "cycle.window=2",
            "twin.sigma=0.3",
        ],
    }
    print(
        "| System | Products, none | Default | Ratio | Seconds, none | Default | Ratio | With lanczos |\n|---|---|---|---|---|---|---|---|"
    )
    for name, (file, *settings) in cases.items():
        none, default, lanczos = (
            twin(varcast, file, *settings, *keys)
            for keys in (["method.preconditioner.kind=none"], [], ["method.preconditioner.kind=lanczos"])
        )
        pairs = [(none[column], default[column]) for column in ("hessian_products", "seconds")]
        print(
            f"| {name} |",
            *(f"{a:.4g} | {b:.4g} | {b / a:.2f} |" for a, b in pairs),
            f"{lanczos['seconds'] / none['seconds']:.2f} |",
        )


def twin(varcast: Varcast, file: object, *settings: object) -> dict[str, float]:
    """The fastest of a few runs of 50 cycles."""
    flags = [word for setting in (*settings, "twin.lead_steps=0") for word in ("--set", setting)]
    runs: list[dict[str, float]] = []
    while len(runs) < 15 and sum(run["seconds"] for run in runs) < 5:
        runs.append(json.loads(varcast.call("twin", file, "--json", "--cycles", 50, *flags)))
    return min(runs, key=lambda run: run["seconds"])


def projection(varcast: Varcast, folder: Path) -> None:
    """Fifty cycles of the thesis's advection-diffusion case, in full and at rank 20."""
    text = (CONFIG / "papers/thesis-5.6.1-advection-diffusion.toml").read_text()
    (folder / "system.toml").write_text(text.replace('"1s"', '"1h"').replace("outer_loops = 1", ""))
    rng = np.random.default_rng(0)
    write_observations(
        folder,
        (
            (step, i, 0.1 * rng.standard_normal(), 0.1)
            for step in range(1, 50 * 199 + 1)
            for i in range(0, 500, 5)
        ),
    )
    print("| Solve | First cycle, ms | Later cycles, ms | All 50, s |\n|---|---|---|---|")
    for name, keys in {
        "Full, no preconditioner": ["method.preconditioner.kind=none"],
        "Full, default": [],
        "Balanced, rank 20": ["method.projection.kind=balanced"],
    }.items():
        seconds = [float(cycle["seconds"]) for cycle in varcast.run(folder, "output.every=199", *keys).cycles]
        print(
            f"| {name} | {1000 * seconds[0]:.0f} | {1000 * statistics.median(seconds[1:]):.1f} | {sum(seconds):.2f} |"
        )


def churn(varcast: Varcast, folder: Path) -> None:
    """2,000 cycles in the daemon that each replace 2 MB of eigenpairs, on a budget of 10 MB."""
    (folder / "system.toml").write_text("""
        cycle = { start = 2026-01-01, step = "1h" }
        grid = { kind = "ring", size = 20000 }
        model.kind = "persistence"
        background.covariance = { kind = "diagonal", sigma = 1 }
        method = { kind = "3dvar", std.kind = "none", preconditioner = { kind = "ritzit", rank = 11, oversampling = 0 } }
    """)
    rng = np.random.default_rng(0)
    write_observations(
        folder,
        ((step, int(i), 1.0, 0.01) for step in range(1, 2001) for i in rng.choice(20000, 12, replace=False)),
    )
    largest = 0
    with varcast.serve(folder, "--cache-mb", 10) as server:
        varcast.call("push", *server, folder / "observations.csv")
        with ThreadPoolExecutor() as pool:
            advance = pool.submit(
                varcast.call, "advance", *server, "--to", f"{START + timedelta(hours=2000):%FT%TZ}"
            )
            while not advance.done():
                with suppress(FileNotFoundError):
                    largest = max(
                        largest, sum(path.stat().st_size for path in (folder / "data/cache").rglob("*"))
                    )
                time.sleep(0.005)
            advance.result()
        print(
            varcast.call("cache", "list", *server),
            f"The largest size of the cache directory: {largest / 1e6:.1f} MB",
        )


BENCHMARKS: dict[str, Callable[[Varcast, Path], None]] = {
    "low-rank": low_rank,
    "reuse": reuse,
    "projection": projection,
    "churn": churn,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    parser.add_argument("only", nargs="*", help=", ".join(BENCHMARKS))
    arguments = parser.parse_args()
    for name in arguments.only or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            BENCHMARKS[name](Varcast(arguments.binary), Path(folder))
        print(flush=True)


if __name__ == "__main__":
    main()
