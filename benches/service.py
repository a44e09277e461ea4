"""The daemon's side of benches/peers.py: durable ingestion, and queries during a solve."""

import sqlite3
import subprocess
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import grpc
import numpy as np
from driver import START, Result, Varcast, write_observations
from varcast._v1 import assimilation_pb2 as wire

SERVICE = "/varcast.v1.AssimilationService/"
BATCH, BATCHES = 1000, 300


def ingestion(varcast: Varcast, _: Path, folder: Path) -> Iterator[Result]:
    """The peer inserts the same rows into the same table, from tuples that are made beforehand."""
    (folder / "system.toml").write_text(f"""
        cycle = {{ start = 2026-01-01, step = "1h" }}
        grid = {{ kind = "line", size = {BATCH} }}
        model.kind = "persistence"
        background.covariance = {{ kind = "diagonal", sigma = 1 }}
        method.kind = "3dvar"
    """)
    requests, rows = [], []
    for step in range(BATCHES):
        seconds, request = int(START.timestamp()) + 3600 * step, wire.PushObservationsRequest()
        for i in range(BATCH):
            request.observations.add(time={"seconds": seconds}, place={"index": i}, value=i / 7, sigma=0.5)
        requests.append(request.SerializeToString())
        rows.append([(step, seconds, f"#{i}", i, i / 7) for i in range(BATCH)])
    with varcast.serve(folder) as (_flag, address), grpc.insecure_channel(address) as channel:
        push = channel.stream_stream(
            SERVICE + "PushObservations", bytes, wire.PushObservationsResponse.FromString
        )
        began = time.perf_counter()
        accepted = sum(answer.accepted_count for answer in push(iter(requests)))
        own = time.perf_counter() - began
    if accepted != BATCH * BATCHES:
        raise RuntimeError(f"only {accepted} observations were accepted")

    record, bare = sqlite3.connect(folder / "data/record.sqlite"), sqlite3.connect(folder / "bare.sqlite")
    (table,) = record.execute("SELECT sql FROM sqlite_schema WHERE name = 'observations'").fetchone()
    bare.executescript(f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; {table}")
    began = time.perf_counter()
    for batch in rows:
        with bare:
            bare.executemany(
                "INSERT INTO observations VALUES (1, ?, ?, 0, '', ?, '', 0, ?, NULL, NULL, ?, 0.5)", batch
            )
    yield Result(
        "Durable ingestion, a batch of 1,000",
        "bare SQLite",
        (time.perf_counter() - began) / BATCHES,
        own / BATCHES,
    )


def latency(varcast: Varcast, _: Path, folder: Path) -> Iterator[Result]:
    """The solves use every core, and are stored while the queries run."""
    (folder / "system.toml").write_text("""
        cycle = { start = 2026-01-01, step = "1h", window = 4 }
        model = { kind = "lorenz96", size = 50000, dt = 0.01 }
        background.covariance = { kind = "soar", sigma = 0.5, length = 2 }
        model_error.covariance = { kind = "soar", sigma = 0.1, length = 2 }
        method = { kind = "weak-4dvar", outer_loops = 3 }
    """)
    write_observations(
        folder, ((step, i, 2.0, 1.0) for step in range(4, 400, 4) for i in range(0, 50000, 25))
    )
    request = wire.ReadAnalysisRequest(selection={"places": [{"index": 25}]}).SerializeToString()
    with varcast.serve(folder) as server, grpc.insecure_channel(server[1]) as channel:
        read = channel.unary_stream(SERVICE + "ReadAnalysis", bytes, bytes)

        def percentile() -> float:
            seconds = []
            for _ in range(2000):
                time.sleep(0.001)
                began = time.perf_counter()
                list(read(request))
                seconds.append(time.perf_counter() - began)
            return float(np.quantile(seconds, 0.99))

        varcast.call("push", folder / "observations.csv", *server)
        varcast.call("advance", "--to", f"{START + timedelta(hours=4):%FT%TZ}", *server)
        idle = percentile()
        command = [str(varcast.binary), "advance", "--to", f"{START + timedelta(hours=400):%FT%TZ}", *server]
        solving = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        busy = percentile()
        if solving.poll() is not None:
            raise RuntimeError("the solves ended before the queries did")
    solving.wait()
    yield Result("The latest analysis at a place during a solve, 99th percentile", "idle", idle, busy)
