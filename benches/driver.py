"""Runs the varcast binary for the benchmarks."""

import csv
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import counts
import numpy as np

START = datetime(2026, 1, 1, tzinfo=UTC)


def pinned(cores: int) -> list[str]:
    """A command prefix that allows only the first few cores, which also limits a peer's threads."""
    return ["taskset", "--cpu-list", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))]


def write_observations(folder: Path, rows: Iterable[tuple[int, int, float, float]]) -> None:
    """Rows are (step, index, value, sigma), for hourly steps from START."""
    with (folder / "observations.csv").open("w") as file:
        file.write("time,index,value,sigma\n")
        for step, index, value, sigma in rows:
            file.write(f"{START + timedelta(hours=step):%FT%TZ},{index},{value},{sigma}\n")


def lorenz96(x: np.ndarray, dt: float, steps: int) -> np.ndarray:
    def tendency(x: np.ndarray) -> np.ndarray:
        return np.asarray((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8)

    for _ in range(steps):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + dt * k3))
    return x


@dataclass
class Result:
    work: str
    peer: str
    peer_seconds: float
    seconds: float
    count: counts.Count | None = None


@dataclass
class Run:
    seconds: float
    cycles: list[dict[str, str]]

    def total(self, column: str) -> float:
        return sum(float(cycle[column]) for cycle in self.cycles)


@dataclass
class Varcast:
    binary: Path
    peak_bytes: int = 0
    """The most memory that was resident in the last daemon."""

    def call(self, *arguments: object, threads: int = 1, launcher: Iterable[object] = ()) -> str:
        command = [*pinned(threads), *launcher, self.binary.resolve(), *arguments]
        environment = os.environ | {"RAYON_NUM_THREADS": str(threads)}
        done = subprocess.run(
            list(map(str, command)), env=environment, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return done.stdout

    def peak(self, *arguments: object) -> int:
        """The most bytes in use during a call. The allocator is told to keep no more than those."""
        with tempfile.NamedTemporaryFile("r") as report:
            # A child of this process would start from this process's peak, and GNU time's does not.
            frugal = ["env", "MIMALLOC_ALLOW_THP=0", "MIMALLOC_PURGE_DELAY=0"]
            self.call(*arguments, launcher=[*frugal, "time", "--format=%M", "--output", report.name])
            return 1024 * int(report.read())

    def run(self, folder: Path, *settings: str, threads: int = 1, launcher: Iterable[object] = ()) -> Run:
        """`varcast run` on the folder's system.toml and observations.csv."""
        flags = [word for setting in settings for word in ("--set", setting)]
        files = [folder / "system.toml", folder / "observations.csv", "--out", folder / "out"]
        began = time.perf_counter()
        self.call("run", *files, *flags, threads=threads, launcher=launcher)
        seconds = time.perf_counter() - began
        with (folder / "out/cycles.csv").open() as file:
            return Run(seconds, list(csv.DictReader(file)))

    @contextmanager
    def serve(self, folder: Path, *flags: object, launcher: Iterable[object] = ()) -> Iterator[list[str]]:
        """A daemon on loopback for the folder's system.toml. Yields the flags that reach it."""
        command = [
            *launcher,
            self.binary.resolve(),
            "serve",
            folder / "system.toml",
            "--data-dir",
            folder / "data",
            *flags,
        ]
        with (folder / "log").open("w") as log:
            process = subprocess.Popen([*map(str, command), "--listen", "127.0.0.1:0"], stderr=log)
        try:
            while not (found := re.search(r"listening address=(\S+) ", (folder / "log").read_text())):
                if process.poll() is not None:
                    raise RuntimeError((folder / "log").read_text())
                time.sleep(0.01)
            yield ["--server", found[1]]
            self.peak_bytes = 1024 * int(
                re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0]
            )
        finally:
            process.terminate()
            process.wait()
