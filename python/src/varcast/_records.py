"""What the daemon reports. These classes may gain fields."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from google.protobuf.duration_pb2 import Duration
from google.protobuf.message import Message

from ._time import to_datetime
from ._v1 import assimilation_pb2 as wire


@dataclass(frozen=True, kw_only=True)
class Refusal:
    """An observation that was not stored."""

    label: Hashable
    """Its row's label, for `frame.loc`."""
    position: int
    """Its row's position, for `frame.iloc`."""
    reason: str


@dataclass(frozen=True, kw_only=True)
class PushResult:
    """The fate of a frame's rows. The first five counts add up to its length."""

    accepted: int
    duplicate: int
    missing: int
    late: int
    refused: int
    corrected: int
    """How many of the accepted rows replaced an earlier value."""
    reanalysed: int
    """How many of them are for a closed window, which will be analysed again."""
    last_cycle: int | None
    """The cycle of the latest row that was not refused."""
    refusals: tuple[Refusal, ...] = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class System:
    """A system and its progress."""

    name: str
    state: str
    """`idle`, `cycling` or `failed`."""
    failure: str | None
    start_time: datetime
    step: str
    """As a system file gives it: `10m`, `6h`, `1mo`."""
    window_steps: int
    state_size: int
    variables: tuple[str, ...]
    quantities: tuple[str, ...]
    """What else an observation's variable may be."""
    closed_windows: int
    finished_cycles: int
    analysis_time: datetime | None
    alerts: tuple[str, ...]
    """What is wrong now, such as a silent station."""


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """A finished cycle."""

    number: int
    revision: int
    """0 at first, and one more each time that it is run again."""
    start_time: datetime
    """The time of the first step that it outputs."""
    end_time: datetime
    create_time: datetime
    """When it was stored, by the wall clock."""
    diagnostics: Mapping[str, Any]
    """The fields of the protocol's `Diagnostics`, with durations as `timedelta`."""


def read_system(system: wire.System) -> System:
    state = system.DESCRIPTOR.enum_types_by_name["State"].values_by_number.get(system.state)
    return System(
        name=system.name.removeprefix("systems/"),
        state=state.name.lower() if state else "unknown",
        failure=system.failure or None,
        start_time=to_datetime(system.start_time),
        step=system.step,
        window_steps=system.window_steps,
        state_size=system.state_size,
        variables=tuple(system.variables),
        quantities=tuple(system.quantities),
        closed_windows=system.closed_window_count,
        finished_cycles=system.finished_cycle_count,
        analysis_time=to_datetime(system.analysis_time) if system.HasField("analysis_time") else None,
        alerts=tuple(system.alerts),
    )


def read_cycle(cycle: wire.Cycle) -> Cycle:
    return Cycle(
        number=cycle.number,
        revision=cycle.revision,
        start_time=to_datetime(cycle.start_time),
        end_time=to_datetime(cycle.end_time),
        create_time=to_datetime(cycle.create_time),
        diagnostics=_plain(cycle.diagnostics),
    )


def _plain(value: Any) -> Any:
    """A message as built-in types, so that new fields need no new code."""
    if isinstance(value, bool | int | float | str | bytes):
        return value
    if isinstance(value, Duration):
        return value.ToTimedelta()
    if isinstance(value, Message):
        return {entry.name: _plain(getattr(value, entry.name)) for entry in value.DESCRIPTOR.fields}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value]
