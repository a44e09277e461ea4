"""Calls a user's function on a block of vectors, and checks what it returns."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Clock: TypeAlias = Mapping[str, Any]

CLOCK = ("time", "end_time", "step_number")


class FunctionError(Exception):
    """A user's function failed. It holds only text, so that it can cross between processes."""


def clock_parameters(role: str, function: Callable[..., object], arguments: tuple[str, ...]) -> list[str]:
    """The names in `CLOCK` that a function has parameters for, after its positional `arguments`."""
    if not callable(function):
        raise TypeError(f"{role} must be a function, and is {function!r}")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled functions may have none.
        return []
    wanted = [name for name in CLOCK if name in signature.parameters]
    try:
        signature.bind(*arguments, **dict.fromkeys(wanted))
    except TypeError as error:
        raise TypeError(
            f"{role} must take ({', '.join(arguments)}), and may have parameters named "
            f"{', '.join(CLOCK)}: {error}"
        ) from None
    return wanted


class Function:
    """A user's function from vectors of `inputs` elements to vectors of `outputs`.

    A derivative also takes a state of `about` elements first. It can be pickled if the function can.
    """

    def __init__(
        self,
        role: str,
        function: Callable[..., object],
        *,
        inputs: int,
        outputs: int,
        about: int = 0,
        vectorized: bool,
    ) -> None:
        self.role, self.function, self.vectorized = role, function, vectorized
        self.inputs, self.outputs, self.about = inputs, outputs, about
        self.wanted = clock_parameters(role, function, ("state", "vector") if about else ("state",))

    def __call__(self, about: Array, block: Array, clock: Clock) -> Array:
        """Gives a row for each row of `block`."""
        results = np.empty((len(block), self.outputs))
        for vectors, result in [(block, results)] if self.vectorized else zip(block, results, strict=True):
            result[...] = self._checked(about, vectors, clock, result.shape)
        return results

    def _checked(self, about: Array, vectors: Array, clock: Clock, shape: tuple[int, ...]) -> Array:
        # Copies, since many models update their argument in place.
        arguments = (about.copy(), vectors.copy()) if self.about else (vectors.copy(),)
        try:
            returned = self.function(*arguments, **{name: clock[name] for name in self.wanted})
            result = np.asanyarray(returned)
        except BaseException as error:
            raise FunctionError(f"{self.role} raised {type(error).__name__}: {error}") from error
        if result.dtype.kind not in "fiub":
            found = "None" if returned is None else f"values of type {result.dtype}"
            raise FunctionError(f"{self.role} returned {found}, and must return real numbers")
        if result.shape != shape and not (shape[-1] == 1 and result.shape == shape[:-1]):
            raise FunctionError(f"{self.role} returned shape {result.shape}, and must return shape {shape}")
        # What lies under a mask is not a value. The daemon judges NaN, as it does for its own models.
        return np.asarray(np.ma.filled(result.astype(np.float64, copy=False), np.nan)).reshape(shape)
