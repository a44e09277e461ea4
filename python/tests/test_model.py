"""The model server, its faults and its adapters, against answers worked by hand."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone
from typing import Any

import lorenz96
import numpy as np
import pandas as pd
import pytest
from harness import PATIENCE, Array, Rig, remote
from numpy.testing import assert_allclose

import varcast

SYSTEM = """
cycle = { start = "1969-12-31T22:00:00Z", step = "1h" }
background = { state = [1.0, 2.0, 3.0], covariance = { kind = "diagonal", sigma = 1.0 } }
method = { kind = "strong-4dvar", tolerance = 1e-10 }
"""
MATRIX = np.array([[0.9, 0.3, 0.0], [0.0, 0.8, 0.2], [0.1, 0.0, 0.7]])
STATE = np.array([1.0, 2.0, 3.0])
# Its mean is STATE, and its covariance the identity.
ENSEMBLE = STATE + np.sqrt(2.5) * np.vstack([np.eye(3), -np.eye(3)])


def linear(adjoint: Array = MATRIX.T, **options: Any) -> varcast.Model:
    return varcast.Model(
        lambda state: MATRIX @ state,
        size=3,
        tangent=lambda state, vector: MATRIX @ vector,
        adjoint=lambda state, vector: adjoint @ vector,
        **options,
    )


def filtering(rig: Rig, model: varcast.Model, ensemble: Array = ENSEMBLE, **options: Any) -> varcast.Client:
    np.save(file := rig.path(".npy"), ensemble)
    settings = f'background={{ensemble="{file.name}"}}', 'method={kind="etkf"}'
    return rig.client(rig.system(SYSTEM), remote(rig.serve(model, **options)), *settings)


def members(client: varcast.Client, steps: int) -> Array:
    return np.asarray(client.forecast(steps=steps, members=True)["members"][-1])


def observe(client: varcast.Client, time: str, **columns: Any) -> Array:
    pushed = client.push(pd.DataFrame([{"time": time, "sigma": 0.5, **columns}]))
    assert pushed.refusals == ()
    client.advance(cycle=0)
    return np.asarray(client.analysis(start=time, end=time)["mean"][0])


def test_a_step_is_told_its_times_and_may_work_in_place(rig: Rig) -> None:
    clocks = set()

    def step(state: Array, time: datetime, end_time: datetime, step_number: int) -> Array:
        clocks.add((step_number, time, end_time))
        state += time.hour
        return state

    assert_allclose(members(filtering(rig, varcast.Model(step, size=3)), 3), ENSEMBLE + 22 + 23 + 0)
    times = [datetime(1969, 12, 31, 22, tzinfo=timezone.utc) + timedelta(hours=k) for k in range(4)]
    assert clocks == {(k, times[k], times[k + 1]) for k in range(3)}


def test_a_jax_step_is_told_its_number(rig: Rig) -> None:
    model = varcast.Model.from_jax(lambda state, step_number: state + step_number, size=3)
    assert_allclose(members(filtering(rig, model), 4), ENSEMBLE + 6, rtol=1e-14)


def test_a_state_over_4_mib_arrives_whole(rig: Rig) -> None:
    ensemble = np.random.default_rng(0).normal(size=(2, 530_000))
    client = filtering(rig, varcast.Model(lambda state: state[::-1], size=530_000), ensemble)
    assert_allclose(client.forecast(steps=1)["mean"][0], ensemble.mean(axis=0)[::-1], atol=1e-14)


def divide_by_zero(state: Array) -> float:
    return 1 / 0


def complain_at_length(state: Array) -> None:
    raise ValueError("é" * 100_000)


@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda state: state[1:], r"step returned shape \(2,\), and must return shape \(3,\)"),
        (lambda state: None, "step returned None"),
        (lambda state: state * 1j, "complex128"),
        (lambda state: state * np.nan, "NaN|finite"),
        (lambda state: np.ma.MaskedArray(state, mask=True), "NaN|finite"),
        (lambda state: sys.exit("no input file"), "step raised SystemExit: no input file"),
        (divide_by_zero, "step raised ZeroDivisionError"),
        (complain_at_length, "step raised ValueError: ééé"),
    ],
)
def test_a_faulty_step_fails_the_cycle_until_it_is_mended(
    rig: Rig, fault: Callable[[Array], Any], message: str, threaded: bool
) -> None:
    steps = [fault]
    executor = rig.stack.enter_context(ThreadPoolExecutor(2)) if threaded else None
    client = filtering(rig, varcast.Model(lambda state: steps[-1](state), size=3), executor=executor)
    with pytest.raises(varcast.ComputationError, match=message):
        client.advance(cycle=0)
    assert client.get_system().state == "failed"
    steps.append(lambda state: 2 * state)
    client.advance(cycle=0)
    assert_allclose(client.analysis()["mean"][0], 2 * STATE)


def test_the_daemon_catches_a_wrong_length_from_a_server_that_was_replaced(rig: Rig) -> None:
    def model(size: int) -> varcast.Model:
        values = varcast.Operator(lambda state: state[:size], size=size)
        return varcast.Model(lambda state: state, size=3, operators={"values": values})

    with varcast.ModelServer(model(3), "127.0.0.1:0") as first:
        client = rig.client(rig.system(SYSTEM), remote(first.address), 'method={kind="etkf", members=5}')
    with varcast.ModelServer(model(2), first.address), pytest.raises(varcast.ComputationError) as failure:
        observe(client, "1969-12-31T23:00:00Z", variable="values", index=0, value=1.0)
    assert "wrong length: 10 values for 5 vectors of 3" in str(failure.value)


def test_closing_the_server_during_a_call_does_not_fail_the_cycle(rig: Rig) -> None:
    entered, released = threading.Event(), threading.Event()
    rig.stack.callback(released.set)

    def hang(state: Array) -> Array:
        entered.set()
        released.wait(PATIENCE)
        return state

    background = ThreadPoolExecutor(1)
    with varcast.ModelServer(varcast.Model(hang, size=3), "127.0.0.1:0") as first:
        np.save(rig.directory / "members.npy", ENSEMBLE)
        settings = 'background={ensemble="members.npy"}', 'method={kind="etkf"}'
        client = rig.client(rig.system(SYSTEM), remote(first.address), *settings)
        advanced = background.submit(client.advance, cycle=0)
        background.shutdown(wait=False)
        assert entered.wait(PATIENCE)
    with varcast.ModelServer(linear(), first.address):
        advanced.result(PATIENCE)
    assert_allclose(client.analysis()["mean"][0], MATRIX @ STATE)


def test_check_catches_a_wrong_adjoint(rig: Rig) -> None:
    right, wrong = (rig.check(rig.system(SYSTEM), remote(rig.serve(linear(m)))) for m in (MATRIX.T, MATRIX))
    assert right.returncode == 0, right.stdout + right.stderr
    assert wrong.returncode == 1
    assert "adjoint" in wrong.stdout + wrong.stderr


def test_derived_adjoints_pass_check(rig: Rig) -> None:
    operators = {"energy": varcast.Operator.from_jax(lambda state: state @ state, size=1)}
    address = rig.serve(varcast.Model.from_jax(lorenz96.step, size=40, operators=operators))
    checked = rig.check(rig.system(SYSTEM), remote(address), "background.state=3.0")
    assert checked.returncode == 0, checked.stdout + checked.stderr


def test_4dvar_without_an_adjoint_is_refused_with_advice(rig: Rig) -> None:
    checked = rig.check(rig.system(SYSTEM), remote(rig.serve(varcast.Model(lambda state: state, size=3))))
    assert checked.returncode == 1
    assert "letkf" in checked.stderr


@pytest.mark.parametrize("method", ["etkf", "4dvar"])
def test_an_operator_gives_the_kalman_update(rig: Rig, method: str) -> None:
    weights = np.array([[1.0, 1.0, 1.0], [2.0, 0.0, -1.0]])
    sums = varcast.Operator(
        lambda state: weights @ state,
        size=2,
        adjoint=(lambda state, vector: weights.T @ vector) if method == "4dvar" else None,
    )
    model = linear(operators={"sums": sums}, linear=True)
    client = (
        filtering(rig, model)
        if method == "etkf"
        else rig.client(rig.system(SYSTEM), remote(rig.serve(model)))
    )
    found = observe(client, "1969-12-31T23:00:00Z", variable="sums", index=1, value=4.0)
    row, background, covariance = weights[1], MATRIX @ STATE, MATRIX @ MATRIX.T
    gain = covariance @ row / (row @ covariance @ row + 0.25)
    assert_allclose(found, background + gain * (4.0 - row @ background), rtol=1e-8)


def test_a_nonlinear_jax_operator_gives_the_minimum_of_the_cost(rig: Rig) -> None:
    square = varcast.Operator.from_jax(lambda state: state[1] ** 2, size=1)
    client = rig.client(rig.system(SYSTEM), remote(rig.serve(linear(operators={"square": square}))))
    found = observe(client, "1969-12-31T22:00:00Z", variable="square", index=0, value=9.0)
    # The derivative of (x - 2)² / 2 + (x² - 9)² / (2 · 0.25) is 8x³ - 71x - 2.
    assert_allclose(found, [1.0, np.roots([8, 0, -71, -2]).real.max(), 3.0], rtol=1e-7)


class Tanks:
    """A Basic Model Interface: each half second adds the time to two levels, and doubles a flow."""

    def __init__(self, start: float = 0.0) -> None:
        self.time = start
        self.values: dict[str, Any] = {"level": np.zeros(2), "flow": np.zeros(1, np.float32)}

    def update_until(self, time: float) -> None:
        while self.time < time:
            self.values["level"] += self.time
            self.values["flow"] *= 2
            self.time += 0.5

    def finalize(self) -> None:
        self.values.clear()

    def get_current_time(self) -> float:
        return self.time

    def get_input_var_names(self) -> tuple[str, ...]:
        return ("level", "flow", "rain")

    def get_output_var_names(self) -> tuple[str, ...]:
        return ("level", "flow")

    def get_var_type(self, name: str) -> str:
        return str(self.values[name].dtype)

    def get_var_nbytes(self, name: str) -> int:
        return int(self.values[name].nbytes)

    def get_value(self, name: str, dest: Array) -> None:
        dest[:] = self.values[name]

    def set_value(self, name: str, src: Array) -> None:
        assert src.dtype == self.values[name].dtype
        self.values[name][:] = src


def tanks_at(step_number: int = 0) -> Tanks:
    return Tanks(step_number)


@pytest.mark.parametrize(
    ("create", "autonomous", "rise"),
    [
        (Tanks, False, 0.5 + 2.5 + 4.5),
        (tanks_at, False, 0.5 + 2.5 + 4.5),
        (Tanks, True, 3 * 0.5),
    ],
)
def test_a_bmi_model_gives_the_same_steps_however_often_it_is_asked(
    rig: Rig, create: Callable[..., Tanks], autonomous: bool, rise: float
) -> None:
    model = varcast.Model.from_bmi(create, variables=["flow", "level"], duration=1.0, autonomous=autonomous)
    client = filtering(rig, model)
    for _ in range(2):
        assert_allclose(members(client, 3), ENSEMBLE * [64, 1, 1] + [0, rise, rise], rtol=1e-6)


def test_a_bmi_model_that_overshoots_the_step_is_an_error(rig: Rig) -> None:
    model = varcast.Model.from_bmi(Tanks, variables=["flow", "level"], duration=0.7)
    with pytest.raises(varcast.ComputationError, match=r"until 0\.7, and stopped at 1\.0"):
        filtering(rig, model).advance(cycle=0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: varcast.Model(lambda x, t: x, size=3), "parameters named time"),
        (lambda: varcast.Model(lambda x: x, size=0), "must be positive"),
        (lambda: varcast.Model(lambda x: x, size=3, adjoint=lambda x, v: v), "both tangent and adjoint"),
        (lambda: varcast.Model.from_jax(lambda x, time: x, size=3), "use step_number"),
        (lambda: varcast.Model.from_bmi(Tanks, variables=["rain"], duration=1), "input and an output"),
        (lambda: varcast.ModelServer(linear(), "50051"), "HOST:PORT"),
    ],
)
def test_a_mistake_is_named_before_anything_is_served(mistake: Callable[[], object], message: str) -> None:
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_two_servers_cannot_share_a_port(rig: Rig) -> None:
    with pytest.raises(OSError, match="cannot listen"):
        varcast.ModelServer(linear(), rig.serve(linear()))


def test_serve_returns_on_sigterm(rig: Rig) -> None:
    server = rig.process(lambda address: [sys.executable, lorenz96.__file__, "numpy", address, rig.path()])
    server.child.terminate()
    assert server.child.wait(PATIENCE) == 0
