"""Describes a forecast model and its observation operators."""

from collections.abc import Callable, Mapping, Sequence
from operator import index
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from ._bmi import BmiStep
from ._function import Function
from ._jax import derive

ArrayFunction: TypeAlias = Callable[..., ArrayLike]


def _positive(size: int) -> int:
    if index(size) < 1:
        raise ValueError(f"size is {size}, and must be positive")
    return index(size)


class Operator:
    """An observation operator: a function from a state to values that can be measured.

    Its functions may ask for `time` and `step_number` as a `Model`'s do.

    Args:
        observe: `observe(state)` gives the values.
        size: How many there are.
        adjoint: `adjoint(state, vector)` applies the transpose of the derivative at `state` to a vector of
            `size` elements. Variational methods need it.
        vectorized: Whether the last argument and the result are blocks, with a vector in each row.
    """

    def __init__(
        self,
        observe: ArrayFunction,
        *,
        size: int,
        adjoint: ArrayFunction | None = None,
        vectorized: bool = False,
    ) -> None:
        self._observe, self._adjoint = observe, adjoint
        self._size, self._vectorized = _positive(size), vectorized

    @classmethod
    def from_jax(cls, observe: Callable[..., Any], *, size: int) -> "Operator":
        """An operator whose adjoint JAX derives, as in `Model.from_jax`."""
        values, _, adjoint = derive("observe", observe)
        return cls(values, size=size, adjoint=adjoint, vectorized=True)

    def _functions(self, name: str, state_size: int) -> dict[tuple[str, str], Function]:
        role, size, vectorized = f"operator {name!r}", self._size, self._vectorized
        functions = {
            ("Observe", name): Function(
                role, self._observe, inputs=state_size, outputs=size, vectorized=vectorized
            )
        }
        if self._adjoint is not None:
            functions["ObserveAdjoint", name] = Function(
                f"the adjoint of {role}",
                self._adjoint,
                inputs=size,
                outputs=state_size,
                about=state_size,
                vectorized=vectorized,
            )
        return functions


class Model:
    """A forecast model, for `serve` or `ModelServer`.

    Each function's result must depend on its arguments alone: calls come in any order, and may be
    repeated. A function that has a parameter named `time` or `end_time` is given the UTC `datetime` at which
    the step starts or ends, and one named `step_number` the number of the step that it starts from.

    Args:
        step: `step(state)` gives the state one step later.
        size: The number of elements in a state.
        tangent: `tangent(state, vector)` applies the derivative of `step` at `state`.
        adjoint: `adjoint(state, vector)` applies its transpose. 4D-Var needs both.
        operators: Observation operators, by the name that observations give as their `variable`.
        vectorized: Whether the last argument and the result are blocks, with a vector in each row.
        linear: Whether the derivative is the same matrix at every state and time.
        version: Any text that changes when the model does, so that the daemon drops what it has cached.
    """

    def __init__(
        self,
        step: ArrayFunction,
        *,
        size: int,
        tangent: ArrayFunction | None = None,
        adjoint: ArrayFunction | None = None,
        operators: Mapping[str, Operator] | None = None,
        vectorized: bool = False,
        linear: bool = False,
        version: str = "",
    ) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function, and is {step!r}")
        if (tangent is None) != (adjoint is None):
            raise ValueError("give both tangent and adjoint, or neither")
        self._size = size = _positive(size)
        self._linear, self._version = linear, version
        # Keyed by the protocol's call, and the operator's name.
        self._functions = {
            (role.title(), ""): Function(
                role, function, inputs=size, outputs=size, about=about, vectorized=vectorized
            )
            for role, function, about in [
                ("step", step, 0),
                ("tangent", tangent, size),
                ("adjoint", adjoint, size),
            ]
            if function is not None
        }
        for name, operator in (operators or {}).items():
            if not name or not isinstance(operator, Operator):
                raise TypeError(
                    f"operators must map names to varcast.Operator, and has {name!r}: {operator!r}"
                )
            self._functions |= operator._functions(name, size)

    @property
    def size(self) -> int:
        """The number of elements in a state."""
        return self._size

    @classmethod
    def from_jax(
        cls,
        step: Callable[..., Any],
        *,
        size: int,
        operators: Mapping[str, Operator] | None = None,
        linear: bool = False,
        version: str = "",
    ) -> "Model":
        """A model whose tangent and adjoint JAX derives. This turns on JAX's 64-bit mode.

        `step` takes one state, and is compiled and vectorised. It may ask for `step_number`, but not for
        `time` or `end_time`, which JAX cannot trace.
        """
        values, tangent, adjoint = derive("step", step)
        return cls(
            values,
            size=size,
            tangent=tangent,
            adjoint=adjoint,
            operators=operators,
            vectorized=True,
            linear=linear,
            version=version,
        )

    @classmethod
    def from_bmi(
        cls,
        create: Callable[..., Any],
        *,
        variables: Sequence[str],
        duration: float,
        autonomous: bool = False,
        operators: Mapping[str, Operator] | None = None,
        version: str = "",
    ) -> "Model":
        """A model behind the CSDMS Basic Model Interface.

        That interface cannot rewind, so each step of each member gets a new instance, which is run from
        its start up to the step before the state is set. Only `variables` carry over between steps.

        Args:
            create: Returns a new, initialised instance, whose start is the system's step 0. If it has a
                parameter `time` or `step_number`, it returns one that is already at that step, and the run up
                to it is saved. It is called once with that parameter's default, to find the sizes.
            variables: The state: these variables, flattened and end to end. Each must be an input and an
                output of the model.
            duration: One step of the system, in the model's own time units.
            autonomous: Whether a step is the same at any time, which also saves the run up to it.
        """
        step = BmiStep(create, variables, duration, autonomous)
        return cls(step, size=step.size, operators=operators, version=version)
