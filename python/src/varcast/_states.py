"""Selects parts of a state, and assembles the daemon's chunks into a dataset."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ._observations import name
from ._time import to_datetime64
from ._v1 import assimilation_pb2 as wire

_LABELS = {"variable": "variables", "station": "stations", "x": "x", "y": "y", "lat": "lat", "lon": "lon"}
_UNITS = {"lat": {"units": "degrees_north"}, "lon": {"units": "degrees_east"}}


def each(items: object) -> list[Any]:
    """One thing stands for a list of it."""
    if getattr(items, "ndim", None) == 0:
        return [np.asarray(items).item()]
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str | Mapping) else [items]


def _listed(argument: str, items: object) -> list[Any]:
    if items is None:
        return []
    listed = each(items)
    if not listed:
        # The daemon would take it to mean everything.
        raise ValueError(f"{argument} is empty; leave it out to select all")
    return listed


def selection(
    variables: Iterable[str] | None,
    stations: Iterable[str] | None,
    indices: Iterable[int] | int | None,
    at: Mapping[str, float] | Iterable[Mapping[str, float]] | None,
) -> wire.Selection:
    places = [wire.Place(station=name(station)) for station in _listed("stations", stations)]
    places += [wire.Place(index=index) for index in _listed("indices", indices)]
    places += [wire.Place(**coordinates) for coordinates in _listed("at", at)]
    return wire.Selection(variables=_listed("variables", variables), places=places)


def _fields(chunk: wire.StateChunk) -> Iterator[tuple[str, tuple[str, ...], Any]]:
    """Each field's name, its dimensions between time and index, and its values."""
    yield "mean", (), chunk.mean
    yield "std", (), chunk.std or np.full(len(chunk.indices), np.nan)
    if chunk.quantiles:
        yield "quantiles", ("quantile",), [quantile.values for quantile in chunk.quantiles]
    for side, below in (("above", False), ("below", True)):
        if chances := [chance for chance in chunk.exceedances if chance.threshold.below == below]:
            yield f"probability_{side}", (side,), [chance.probability for chance in chances]
            yield f"probability_{side}_so_far", (side,), [chance.probability_so_far for chance in chances]
    if chunk.members:
        yield "members", ("member",), [member.values for member in chunk.members]


def _coordinates(step: list[wire.StateChunk]) -> dict[str, Any]:
    """Those that are the same at every step."""
    coordinates: dict[str, Any] = {"index": [index for chunk in step for index in chunk.indices]}
    for label, field in _LABELS.items():
        if values := [value for chunk in step for value in getattr(chunk, field)]:
            coordinates[label] = ("index", values, _UNITS.get(label))
    thresholds = [chance.threshold for chance in step[0].exceedances]
    axes = {
        "quantile": [quantile.level for quantile in step[0].quantiles],
        "above": [threshold.value for threshold in thresholds if not threshold.below],
        "below": [threshold.value for threshold in thresholds if threshold.below],
        "member": list(range(len(step[0].members))),
    }
    return coordinates | {axis: values for axis, values in axes.items() if values}


def dataset(chunks: Iterable[wire.StateChunk]) -> xr.Dataset:
    """Joins chunks that come in order of time and then of element."""
    steps: list[int] = []
    times = []
    coordinates: dict[str, Any] = {"index": np.empty(0, np.int64)}
    rows: dict[tuple[str, tuple[str, ...]], list[NDArray[np.float64]]] = {}
    for number, group in groupby(chunks, lambda chunk: chunk.step):
        step = list(group)
        if not steps:
            coordinates = _coordinates(step)
        elif [index for chunk in step for index in chunk.indices] != coordinates["index"]:
            raise ValueError(
                f"other variables are stored at step {number} than before it, and one dataset cannot "
                "hold both; select a variable or a time range"
            )
        steps.append(number)
        times.append(to_datetime64(step[0].time))
        for parts in zip(*map(_fields, step), strict=True):
            row = np.concatenate([np.array(values, np.float64) for _, _, values in parts], axis=-1)
            rows.setdefault(parts[0][:2], []).append(row)
    fields = {field: (("time", *axes, "index"), np.stack(values)) for (field, axes), values in rows.items()}
    empty = {field: (("time", "index"), np.empty((0, 0))) for field in ("mean", "std")}
    clock = {"time": np.array(times, "datetime64[us]"), "step": ("time", np.array(steps, np.int64))}
    return xr.Dataset(fields or empty, clock | coordinates)
