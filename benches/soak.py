"""Cycle a daemon for a long time on loopback, with retention, pushers, a reader and SIGKILLs.

Usage: python benches/soak.py target/release/varcast [--cycles 100000] [--kills 200]

The kills fall in the first half, so that the second shows the memory of one long-lived process.
It fails if a cycle lacks an observation that was acknowledged.
"""

import argparse
import json
import random
import re
import socket
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

from driver import START

SYSTEM = """
cycle = { start = 2026-01-01, step = "1h", reanalysis = 2 }
grid = { kind = "ring", size = 40 }
model.kind = "persistence"
background.covariance = { kind = "soar", sigma = 1, length = 2 }
model_error.covariance = { kind = "diagonal", sigma = 0.1 }
method = { kind = "weak-4dvar", std.kind = "none" }
retention.cycles = 2000
"""
# Cycles between checks, and sensors, each with its own pusher.
ROUND, SENSORS = 250, 3


class Soak:
    def __init__(self, binary: Path, folder: Path) -> None:
        self.binary, self.folder, self.kills = binary.resolve(), folder, 0
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.address = f"127.0.0.1:{probe.getsockname()[1]}"
        (folder / "system.toml").write_text(SYSTEM)
        self.start()

    def start(self) -> None:
        command = [str(self.binary), "serve", "system.toml", "--listen", self.address, "--log", "error"]
        self.daemon = subprocess.Popen(command, cwd=self.folder)

    def kill_after(self, seconds: float) -> None:
        time.sleep(seconds)
        self.daemon.kill()
        self.daemon.wait()
        self.kills += 1
        self.start()

    def call(self, *arguments: object, rows: str = "") -> str:
        """Repeats a command until the daemon has answered it."""
        command, deadline = (
            [str(self.binary), *map(str, arguments), "--server", self.address],
            time.time() + 60,
        )
        while (
            done := subprocess.run(command, input=rows, capture_output=True, text=True, check=False)
        ).returncode:
            if time.time() > deadline:
                raise RuntimeError(done.stderr)
            time.sleep(0.01)
        return done.stdout

    def push(self, sensor: int, first: int) -> None:
        steps = range(first + 1, first + ROUND + 1)
        rows = (
            f"{START + timedelta(hours=step):%FT%TZ},s{sensor},{9 * sensor},{step % 7 / 7},1\n"
            for step in steps
        )
        self.call("push", "-", rows="time,station,index,value,sigma\n" + "".join(rows))

    def cycle(self, first: int) -> None:
        self.call("advance", "--to", f"{START + timedelta(hours=first + ROUND):%FT%TZ}")
        groups = json.loads(self.call("statistics", "--json", "--first-cycle", first))["departures"]
        if groups[0]["used_count"] != SENSORS * ROUND:
            raise RuntimeError(f"observations were lost from cycle {first} on: {groups}")

    def read(self, stop: threading.Event) -> None:
        while not stop.wait(0.1):
            self.call("forecast", "--lead", "3h")

    def megabytes(self) -> tuple[float, float]:
        self.call("status")
        resident = re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{self.daemon.pid}/status").read_text())
        disk = sum(path.stat().st_size for path in (self.folder / "varcast-data").rglob("*"))
        return 1024e-6 * int(resident[0]), 1e-6 * disk


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("binary", type=Path)
    parser.add_argument("--cycles", type=int, default=100_000)
    parser.add_argument("--kills", type=int, default=200)
    arguments, chance, stop = parser.parse_args(), random.Random(0), threading.Event()
    print("| Cycles | Kills | Resident MB | Disk MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(SENSORS + 2) as pool:
        soak = Soak(arguments.binary, Path(folder))
        try:
            reader = pool.submit(soak.read, stop)
            list(pool.map(soak.push, range(SENSORS), SENSORS * [0]))
            for first in range(0, arguments.cycles, ROUND):
                # The next round's pushes run beside this round's cycles.
                jobs = [pool.submit(soak.push, sensor, first + ROUND) for sensor in range(SENSORS)]
                if soak.kills < arguments.kills:
                    jobs.append(pool.submit(soak.kill_after, 0.3 * chance.random() ** 2))
                soak.cycle(first)
                for job in jobs:
                    job.result()
                if (first + ROUND) % max(arguments.cycles // 10, ROUND) == 0:
                    print(
                        "| {} | {} | {:.1f} | {:.1f} |".format(first + ROUND, soak.kills, *soak.megabytes()),
                        flush=True,
                    )
            stop.set()
            reader.result()
        finally:
            stop.set()
            soak.daemon.kill()


if __name__ == "__main__":
    main()
