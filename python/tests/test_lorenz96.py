"""A Python Lorenz-96 behind the daemon gives the answers of the built-in one, and of the reference case."""

import multiprocessing
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import lorenz96
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from harness import CHECKOUT, PATIENCE, Array, Rig, relative_error, remote

import varcast

CASE = CHECKOUT.parent / "shared/cases/lorenz96"
RING = 'grid={kind="ring", size=40}'
METHODS = {
    "numpy": 'method={kind="letkf", members=10, inflation=1.05, radius=8.0}',
    "jax": 'method={kind="weak-4dvar", tolerance=1e-9}',
}
TOLERANCES = {"numpy": 1e-10, "jax": 1e-7}


@cache
def model(library: str) -> varcast.Model:
    return (varcast.Model.from_jax if library == "jax" else varcast.Model)(lorenz96.step, size=40)


def assimilate(client: varcast.Client, observations: pd.DataFrame) -> xr.Dataset:
    client.advance(cycle=client.push(observations).last_cycle)
    return client.analysis(all_steps=True)


class Twin:
    """Two windows of simulated observations, and the built-in model's analysis of them."""

    def __init__(self, rig: Rig, library: str = "numpy") -> None:
        random = np.random.default_rng(0)
        truth = [8 + random.normal(size=40)]
        for _ in range(108):
            truth.append(lorenz96.step(truth[-1]))
        times = pd.date_range("2026-01-01", periods=9, freq="6h")
        self.observations = pd.DataFrame(
            {"time": times[k], "index": i, "value": random.normal(truth[100 + k][i], 0.5), "sigma": 0.5}
            for k in range(1, 9)
            for i in range(k % 2, 40, 2)
        )
        self.system = rig.system(f"""
            cycle = {{ start = "2026-01-01T00:00:00Z", step = "6h", window = 4 }}
            model = {{ kind = "lorenz96" }}
            background.state = {random.normal(truth[100], 0.5).tolist()}
            background.covariance = {{ kind = "soar", sigma = 0.5, length = 1.0 }}
            model_error.covariance = {{ kind = "diagonal", sigma = 0.1 }}
            {METHODS[library]}
        """)
        self.rig, self.library = rig, library
        self.expected = assimilate(rig.client(self.system), self.observations)

    def assert_matched_by(self, setting: str) -> None:
        self.assert_equals(assimilate(self.rig.client(self.system, RING, setting), self.observations))

    def assert_equals(self, found: xr.Dataset) -> None:
        assert found.sizes == {"time": 9, "index": 40}
        for field in ("mean", "std") if self.library == "numpy" else ("mean",):
            assert relative_error(found[field], self.expected[field]) < TOLERANCES[self.library]


def assimilate_through_a_kill(
    rig: Rig, library: str, observations: pd.DataFrame, system: Path, *settings: str
) -> xr.Dataset:
    trap = rig.path()
    server = rig.process(lambda address: [sys.executable, lorenz96.__file__, library, address, trap])
    client = rig.client(system, RING, remote(server.address), *settings)
    trap.touch()
    background = ThreadPoolExecutor(1)
    analysis = background.submit(assimilate, client, observations)
    background.shutdown(wait=False)
    server.wait_for("hanging")
    server.kill()
    assert client.get_system().state == "cycling"
    trap.unlink()
    server.start()
    return analysis.result(PATIENCE)


@pytest.mark.parametrize("library", METHODS)
def test_a_python_model_equals_the_built_in_one(rig: Rig, library: str) -> None:
    Twin(rig, library).assert_matched_by(remote(rig.serve(model(library))))


@pytest.mark.parametrize("library", METHODS)
def test_killing_the_server_during_a_cycle_loses_nothing(rig: Rig, library: str) -> None:
    twin = Twin(rig, library)
    twin.assert_equals(assimilate_through_a_kill(rig, library, twin.observations, twin.system))


@pytest.mark.skipif(not CASE.is_dir(), reason="the reference cases are not beside the checkout")
@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("library", METHODS)
def test_a_python_model_gives_the_reference_answer(rig: Rig, library: str, killed: bool) -> None:
    tight = ("method.solver=forcing", "method.tolerance=1e-12", "method.max_iterations=2000")
    system, settings, answer, tolerance = {
        "numpy": (CASE / "letkf.toml", (), "expected-letkf.csv", 1e-8),
        "jax": (CASE / "system.toml", tight, "expected-weak.csv", 1e-5),
    }[library]
    observations = pd.read_csv(CASE / "observations.csv")
    if killed:
        found = assimilate_through_a_kill(rig, library, observations, system, *settings)
    else:
        found = assimilate(
            rig.client(system, RING, remote(rig.serve(model(library))), *settings), observations
        )
    expected = pd.read_csv(CASE / answer, index_col=["time", "index"]).to_xarray()
    for field in expected:
        error = relative_error(found[field], expected[field])
        print(f"{answer} {field}: {error:.1e}")
        assert error < tolerance


def test_two_endpoints_share_the_work(rig: Rig) -> None:
    used = set()

    def step_at(endpoint: int) -> Callable[[Array], Any]:
        def step(states: Array) -> Any:
            used.add(endpoint)
            return lorenz96.step(states)

        return step

    addresses = [rig.serve(varcast.Model(step_at(number), size=40, vectorized=True)) for number in (0, 1)]
    Twin(rig).assert_matched_by(remote(*addresses))
    assert used == {0, 1}


def test_a_call_that_times_out_is_repeated(rig: Rig) -> None:
    stalled, repeated = threading.Event(), threading.Event()

    def step(states: Array, step_number: int) -> Any:
        if step_number == 2 and not stalled.is_set():
            stalled.set()
            repeated.wait(PATIENCE)
            return np.zeros_like(states)
        if step_number == 2:
            repeated.set()
        return lorenz96.step(states)

    threads = rig.stack.enter_context(ThreadPoolExecutor(2))
    address = rig.serve(varcast.Model(step, size=40, vectorized=True), executor=threads, members_per_task=10)
    Twin(rig).assert_matched_by(remote(address, timeout="1s"))
    assert repeated.is_set()


def test_members_run_on_dask(rig: Rig) -> None:
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        **options,
    )
    dask = rig.stack.enter_context(distributed.Client(rig.stack.enter_context(cluster)))
    address = rig.serve(model("numpy"), executor=dask.get_executor(pure=False), members_per_task=3)
    Twin(rig).assert_matched_by(remote(address))
    assert sum(worker.state.executed_count for worker in cluster.workers.values()) >= 8 * 4


def test_members_run_in_other_processes(rig: Rig) -> None:
    pool = rig.stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
    Twin(rig).assert_matched_by(remote(rig.serve(model("jax"), executor=pool, members_per_task=10)))
