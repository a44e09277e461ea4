"""Run the twins in config/benchmarks at full length, and print their errors beside the published ones.

Usage: python benches/skill.py target/release/varcast [NAME]...
"""

import argparse
import json
import os
import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

BENCHMARKS = Path(__file__).parent.parent / "config/benchmarks"
# The published analysis RMSE, and the number of seeds.
CASES = {
    "lorenz96-etkf": ("0.18", 5),
    "lorenz96-enkf": ("0.22", 5),
    "lorenz96-denkf": ("0.18", 5),
    "lorenz96-letkf": ("0.22", 5),
    "lorenz96-kalman": ("0.24", 5),
    "lorenz96-3dvar": ("0.41", 5),
    "lorenz96-ienks": ("0.31", 5),
    "lorenz63-etkf": ("0.60", 5),
    "lorenz96-adaptive": ("", 20),
}


def rmse(binary: Path, name: str, seed: int) -> float:
    command = [str(binary), "twin", str(BENCHMARKS / f"{name}.toml"), "--json", "--log", "error"]
    command += ["--set", f"seed={seed}", "--set", "twin.lead_steps=0"]
    report = json.loads(subprocess.check_output(command, env=os.environ | {"RAYON_NUM_THREADS": "1"}))
    return float(report["analysis"]["rmse"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    parser.add_argument("only", nargs="*", help=", ".join(CASES))
    arguments = parser.parse_args()
    print("| File | Published | Median | Worst | Seeds |\n|---|---|---|---|---|")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for name in arguments.only or CASES:
            published, seeds = CASES[name]
            errors = list(pool.map(partial(rmse, arguments.binary, name), range(seeds)))
            print(
                f"| `{name}` | {published} | {statistics.median(errors):.3f} | {max(errors):.3f} | {seeds} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
