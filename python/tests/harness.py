"""Runs the real daemon on loopback, in a test's own directory."""

import os
import re
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import varcast

Array = NDArray[np.float64]

CHECKOUT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("VARCAST_BINARY", CHECKOUT / "target/debug/varcast")).resolve()
PATIENCE = 120.0


def free_address() -> str:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def relative_error(found: Any, expected: Any) -> float:
    """The largest error, over the RMS of the answer."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    return float(np.abs(found - expected).max() / np.sqrt(np.mean(expected**2)))


def remote(*addresses: str, timeout: str = "60s") -> str:
    """The setting that replaces a system's model."""
    return f'model={{kind="remote", endpoints={list(addresses)}, timeout="{timeout}"}}'


def _flags(settings: tuple[str, ...]) -> list[str]:
    return [word for setting in settings for word in ("--set", setting)]


class Process:
    """A child that logs the address which it listens on."""

    def __init__(self, command: Callable[[str], list[str | Path]], log: Path) -> None:
        self.command, self.log, self.address = command, log, "127.0.0.1:0"

    def start(self) -> None:
        """Starts it on a free port, or again on the one that it had."""
        with self.log.open("w") as log:
            self.child = subprocess.Popen(self.command(self.address), stdout=log, stderr=log)
        self.address = self.wait_for(r"(?:listening|serving).*?(127\.0\.0\.1:\d+)\s")[1]

    def wait_for(self, pattern: str) -> re.Match[str]:
        deadline = time.monotonic() + PATIENCE
        while not (match := re.search(pattern, self.log.read_text())):
            assert self.child.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.01)
        return match

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()


class Rig:
    """Starts things, and stops them when the test ends."""

    def __init__(self, directory: Path, stack: ExitStack) -> None:
        self.directory, self.stack, self.count = directory, stack, 0

    def path(self, suffix: str = "") -> Path:
        self.count += 1
        return self.directory / f"item{self.count}{suffix}"

    def system(self, text: str) -> Path:
        path = self.path(".toml")
        path.write_text(text)
        return path

    def process(self, command: Callable[[str], list[str | Path]]) -> Process:
        process = Process(command, self.path(".log"))
        self.stack.callback(process.kill)
        process.start()
        return process

    def daemon(self, system: Path, *settings: str) -> Process:
        flags: list[str | Path] = [system, "--data-dir", self.path(), *_flags(settings)]
        return self.process(lambda address: [BINARY, "serve", "--listen", address, *flags])

    def connect(self, address: str, **options: Any) -> varcast.Client:
        return self.stack.enter_context(varcast.Client(address, **options))

    def client(self, system: Path, *settings: str) -> varcast.Client:
        return self.connect(self.daemon(system, *settings).address)

    def serve(self, model: varcast.Model, **options: Any) -> str:
        return self.stack.enter_context(varcast.ModelServer(model, "127.0.0.1:0", **options)).address

    def check(self, system: Path, *settings: str) -> subprocess.CompletedProcess[str]:
        command: list[str | Path] = [BINARY, "check", system, *_flags(settings)]
        return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)
