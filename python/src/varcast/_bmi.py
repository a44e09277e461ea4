"""Makes a stateless step from a model with the CSDMS Basic Model Interface."""

import inspect
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import numpy as np

from ._function import Array, clock_parameters

# Wrapped Fortran and C often keep their state in globals, so a process has one instance at a time.
_ONE_INSTANCE = threading.Lock()


@contextmanager
def _instance(create: Callable[..., Any], **clock: object) -> Iterator[Any]:
    with _ONE_INSTANCE:
        model = create(**clock)
        try:
            yield model
        finally:
            model.finalize()


def _layout(model: Any, name: str) -> tuple[np.dtype[Any], int]:
    """A variable's type and length."""
    usable = sorted(set(model.get_input_var_names()) & set(model.get_output_var_names()))
    if name not in usable:
        raise ValueError(
            f"{name!r} is not both an input and an output of the model; those that are: {usable}"
        )
    dtype = np.dtype(model.get_var_type(name))
    if dtype.kind != "f":
        raise ValueError(f"{name!r} has type {dtype}, and a state needs floating-point variables")
    return dtype, model.get_var_nbytes(name) // dtype.itemsize


class BmiStep:
    """One step on a new instance, so that nothing hidden leaks between members, steps or retries."""

    def __init__(
        self, create: Callable[..., Any], variables: Sequence[str], duration: float, autonomous: bool
    ) -> None:
        names = [variables] if isinstance(variables, str) else list(variables)
        if not names or len(set(names)) < len(names):
            raise ValueError(f"variables must list at least one name, and none twice, and is {names}")
        if not 0 < duration < math.inf:
            raise ValueError(f"duration is {duration}, and must be positive")
        self.create, self.duration = create, duration
        self.wanted = clock_parameters("create", create, ())
        try:
            inspect.signature(create).bind()
        except TypeError:
            raise TypeError(f"create needs a default for {self.wanted}, to find the sizes with") from None
        except ValueError:  # Compiled functions may have no signature.
            pass
        self.replays = not (autonomous or {"time", "step_number"} & set(self.wanted))
        with _instance(create) as model:
            self.layout = {name: _layout(model, name) for name in names}
        self.size = sum(length for _, length in self.layout.values())

    def __call__(self, state: Array, time: datetime, end_time: datetime, step_number: int) -> Array:
        clock = {"time": time, "end_time": end_time, "step_number": step_number}
        ends = np.cumsum([length for _, length in self.layout.values()])
        with _instance(self.create, **{name: clock[name] for name in self.wanted}) as model:
            if self.replays and step_number > 0:
                self._run(model, step_number)
            for (name, (dtype, _)), values in zip(
                self.layout.items(), np.split(state, ends[:-1]), strict=True
            ):
                model.set_value(name, values.astype(dtype))
            self._run(model, 1)
            parts = {name: np.full(length, np.nan, dtype) for name, (dtype, length) in self.layout.items()}
            for name, part in parts.items():
                model.get_value(name, part)
        return np.concatenate(list(parts.values()), dtype=np.float64)

    def _run(self, model: Any, steps: int) -> None:
        target = model.get_current_time() + steps * self.duration
        model.update_until(target)
        if abs((reached := model.get_current_time()) - target) > 1e-3 * self.duration:
            raise RuntimeError(
                f"the model was to run until {target}, and stopped at {reached}; duration must be a "
                "multiple of its time step, and its end time late enough"
            )
