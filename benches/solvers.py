"""Compare varcast's solvers and preconditioners with each other, as ratios in one run.

Usage: python benches/solvers.py target/release/varcast [BENCHMARK]...
"""

import argparse
import json
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

from driver import Varcast

CONFIG = Path(__file__).parent.parent / "config"


def low_rank(varcast: Varcast, folder: Path) -> None:
    """Green 2019, table 3.2: 20 iterations on advection-diffusion, 500 points and 200 times."""
    command = ["compare", CONFIG / "papers/thesis-3.3.1-advection-diffusion.toml", "--json", "--seeds", 5]
    command += ["--plot", folder / "plot.svg", "--set", "twin.lead=0"]
    cases = {"full GMRES": "solver=saddle"} | {
        f"rank {r}": f"solver=low-rank rank={r}" for r in (50, 20, 5, 1)
    }
    print("| Solver | Seconds | Of full GMRES | Krylov MB | Of full GMRES | Resident MB | Of full GMRES |")
    print("|---|---|---|---|---|---|---|")
    full: list[float] = []
    for name, keys in cases.items():
        peaks = []
        for iterations in (1, 20):
            solver = f"{keys} preconditioner.kind=none max_iterations={iterations}"
            runs = json.loads(varcast.call(*command, "--with", solver))[0]["runs"]
            peaks.append(varcast.peak_bytes)
        seconds = statistics.median(run["solver_seconds"] for run in runs)
        figures = [seconds, runs[0]["solver_bytes"] / 1e6, (peaks[1] - peaks[0]) / 1e6]
        full = full or figures
        print(f"| {name} |", *(f"{own:.3g} | {own / base:.2f} |" for own, base in zip(figures, full)))


BENCHMARKS: dict[str, Callable[[Varcast, Path], None]] = {"low-rank": low_rank}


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
