"""Derives tangents and adjoints with JAX, which is imported only when it is asked for."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ._function import Array, clock_parameters


def _import_jax() -> None:
    try:
        import jax
    except ImportError as error:
        raise ImportError("from_jax needs JAX; install varcast with its jax extra") from error
    # The daemon tests the adjoint identity to 1e-12, far beyond single precision.
    jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call, unused-ignore]


class _Derived:
    """A function and its derivatives, each over a block of vectors."""

    def __init__(self, function: Callable[..., Any], timed: bool) -> None:
        self.function, self.timed = function, timed

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker compiles for itself.
        return _Derived, (self.function, self.timed)

    @cached_property
    def compiled(self) -> dict[str, Callable[..., Any]]:
        _import_jax()
        import jax

        def at(number: Any) -> Callable[[Any], Any]:
            clock = {"step_number": number} if self.timed else {}
            return lambda state: jax.numpy.atleast_1d(self.function(state, **clock))

        def values(states: Any, number: Any) -> Any:
            return jax.vmap(at(number))(states)

        def tangent(state: Any, vectors: Any, number: Any) -> Any:
            return jax.vmap(jax.linearize(at(number), state)[1])(vectors)

        def adjoint(state: Any, vectors: Any, number: Any) -> Any:
            return jax.vmap(jax.vjp(at(number), state)[1])(vectors)[0]

        return {"values": jax.jit(values), "tangent": jax.jit(tangent), "adjoint": jax.jit(adjoint)}

    def values(self, states: Array, step_number: int) -> Array:
        return np.asarray(self.compiled["values"](states, step_number))

    def tangent(self, state: Array, vectors: Array, step_number: int) -> Array:
        return np.asarray(self.compiled["tangent"](state, vectors, step_number))

    def adjoint(self, state: Array, vectors: Array, step_number: int) -> Array:
        return np.asarray(self.compiled["adjoint"](state, vectors, step_number))


def derive(role: str, function: Callable[..., Any]) -> tuple[Callable[..., Array], ...]:
    """The block forms of a function of one state, its tangent and its adjoint."""
    _import_jax()
    wanted = clock_parameters(role, function, ("state",))
    if set(wanted) - {"step_number"}:
        raise TypeError(f"{role} asks for {wanted[0]}, which JAX cannot trace; use step_number")
    derived = _Derived(function, bool(wanted))
    return derived.values, derived.tangent, derived.adjoint
