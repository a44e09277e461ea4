import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from harness import BINARY, Rig


@pytest.fixture
def rig(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Iterator[Rig]:
    assert BINARY.is_file(), f"there is no {BINARY}; run `cargo build`, or set VARCAST_BINARY"
    for name in [name for name in os.environ if name.startswith("VARCAST_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("RAYON_NUM_THREADS", "1")
    with ExitStack() as stack:
        yield Rig(tmp_path, stack)
