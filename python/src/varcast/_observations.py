"""Reads a data frame of observations."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ._time import to_timestamp
from ._v1 import assimilation_pb2 as wire

# With the longest names that the daemon takes, a batch is about 2 MiB of the 16 MiB allowed.
BATCH = 5000


def name(cell: Any) -> str:
    """A name as text. One gap turns a column of whole numbers into floats, and 7.0 is not a name."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _number(cell: Any) -> float | None:
    if isinstance(cell, str) and cell.strip().upper() in ("", "NA", "NAN", "M", "MM"):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError):
        raise ValueError(f"{cell!r} is not a number") from None


def _index(cell: Any) -> int | None:
    number = _number(cell)
    if number is not None and not (number.is_integer() and abs(number) < 2**63):
        raise ValueError(f"{cell!r} is not a whole number")
    return None if number is None else int(number)


_PLACE: dict[str, Callable[[Any], object]] = {
    "station": name,
    "index": _index,
    "x": _number,
    "y": _number,
    "lat": _number,
    "lon": _number,
}
# These tell apart measurements at one place.
_LEVELS = ("depth", "altitude", "elevation")
_COLUMNS: dict[str, Callable[[Any], object]] = {
    "time": to_timestamp,
    "value": _number,
    "sigma": _number,
    "variable": name,
    "source": name,
    **_PLACE,
    **dict.fromkeys(_LEVELS, name),
}


def _columns(frame: pd.DataFrame) -> dict[str, "pd.Index[Any]"]:
    """The known columns in any letter case, or else index levels of those names."""
    found: dict[str, pd.Index[Any]] = {}
    for position, label in enumerate(frame.columns):
        if (key := str(label).strip().lower()) in found:
            raise ValueError(f"the frame has two columns named {key!r}")
        if key in _COLUMNS:
            found[key] = pd.Index(frame.iloc[:, position])
    for level, title in enumerate(frame.index.names):
        if (key := str(title).strip().lower()) in _COLUMNS:
            found.setdefault(key, frame.index.get_level_values(level))
    if absent := [key for key in ("time", "value", "sigma") if key not in found]:
        raise ValueError(
            f"the frame has no column {absent[0]!r}; it needs time, value, sigma and a place, "
            f"and has {list(frame.columns)}"
        )
    return found


def _parse(key: str, column: "pd.Index[Any]", labels: "pd.Index[Any]") -> list[Any]:
    """A column's cells, with None in its gaps. Each distinct cell is parsed once."""
    codes, cells = pd.factorize(column)
    if key == "time" and (codes < 0).any():
        raise ValueError(f"row {labels[int(np.argmin(codes))]}: the time is missing")
    parsed = []
    for code, cell in enumerate(cells):
        try:
            parsed.append(_COLUMNS[key](cell))
        except ValueError as error:
            raise ValueError(f"row {labels[int(np.argmax(codes == code))]}, {key}: {error}") from None
    return [parsed[code] if code >= 0 else None for code in codes.tolist()]


def batches(frame: pd.DataFrame, system: str) -> Iterator[wire.PushObservationsRequest]:
    """Parses the whole frame at once, so that a bad cell stops the push before anything is sent."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a DataFrame, not {type(frame).__name__}; `varcast push` reads files")
    columns = {key: _parse(key, column, frame.index) for key, column in _columns(frame).items()}
    place = {key: columns.pop(key) for key in _PLACE if key in columns}
    count = len(frame)
    levels = [(key, columns.pop(key)) for key in _LEVELS if key in columns]
    for key, cells in levels[:1]:
        sources = zip(columns.get("source", [None] * count), cells, strict=True)
        columns["source"] = [
            f"{source or ''} {key}={cell}".strip() if cell else source for source, cell in sources
        ]

    def observation(row: int) -> wire.Observation:
        return wire.Observation(
            place=wire.Place(**{key: cells[row] for key, cells in place.items()}),
            **{key: cells[row] for key, cells in columns.items()},
        )

    return (
        wire.PushObservationsRequest(
            system=system, observations=map(observation, range(first, min(first + BATCH, count)))
        )
        for first in range(0, count, BATCH)
    )
