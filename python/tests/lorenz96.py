"""Lorenz-96 for NumPy or JAX. As a script it serves either, and can hang in the middle of a cycle."""

import sys
import threading
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

import numpy as np

import varcast

RING = np.arange(40)


def tendency(x: Any) -> Any:
    return (x[..., (RING + 1) % 40] - x[..., RING - 2]) * x[..., RING - 1] - x + 8


def step(x: Any) -> Any:
    k1 = tendency(x)
    k2 = tendency(x + 0.025 * k1)
    k3 = tendency(x + 0.025 * k2)
    k4 = tendency(x + 0.05 * k3)
    return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


class Trap(Executor):
    """Runs each call at once, but hangs in the seventh that finds a file to exist."""

    def __init__(self, file: Path) -> None:
        self.file, self.calls = file, 0

    def submit(self, function: Any, /, *arguments: Any, **keywords: Any) -> Future[Any]:
        self.calls += self.file.exists()
        if self.calls == 7:
            print("hanging", flush=True)
            threading.Event().wait()
        result: Future[Any] = Future()
        result.set_result(function(*arguments, **keywords))
        return result


def main(library: str, address: str, trap: str) -> None:
    make = varcast.Model.from_jax if library == "jax" else varcast.Model
    varcast.serve(make(step, size=40), address, executor=Trap(Path(trap)), members_per_task=1000)


if __name__ == "__main__":
    main(*sys.argv[1:])
