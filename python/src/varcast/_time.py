"""Times and leads, as users give them and as the protocol carries them."""

import re
from datetime import date, datetime, timedelta, timezone
from typing import TypeAlias

import numpy as np
import pandas as pd
from google.protobuf.timestamp_pb2 import Timestamp

from ._v1 import assimilation_pb2 as wire

TimeLike: TypeAlias = str | date | np.datetime64
LeadLike: TypeAlias = str | timedelta | np.timedelta64

# pandas would also guess at 03/04/2026, and take a number as nanoseconds.
_ISO_8601 = re.compile(r"\d{4}(-\d\d-\d\d|\d{4})([T ]\d.*)?", re.IGNORECASE)
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_MONTHS = {"mo": 1, "y": 12}


def to_timestamp(time: object) -> Timestamp:
    """Reads a time, which is UTC unless it has an offset."""
    if isinstance(time, str) and _ISO_8601.fullmatch(time.strip()):
        parsed = pd.Timestamp(time.strip().upper())
    elif isinstance(time, date | np.datetime64) and not pd.isna(time):
        parsed = pd.Timestamp(time)
    else:
        raise ValueError(f"{time!r} is not a time; give a datetime, or text such as 2026-03-01T06:00:00Z")
    # The cast rounds down, so the fraction is positive before 1970 too, as the protocol requires.
    seconds = int(parsed.to_datetime64().astype("datetime64[s]").astype(np.int64))
    return Timestamp(seconds=seconds, nanos=1000 * parsed.microsecond + parsed.nanosecond)


def to_datetime(time: Timestamp) -> datetime:
    return time.ToDatetime(tzinfo=timezone.utc)


def to_datetime64(time: Timestamp) -> np.datetime64:
    """In microseconds, since nanoseconds only reach from 1678 to 2262."""
    return np.datetime64(time.seconds * 1_000_000 + time.nanos // 1000, "us")


def set_lead(request: wire.ReadForecastRequest, lead: LeadLike) -> None:
    if isinstance(lead, timedelta | np.timedelta64):
        request.lead_duration.FromTimedelta(pd.Timedelta(lead).to_pytimedelta())
    elif isinstance(lead, str) and (match := re.fullmatch(r"(\d+) *(s|m|min|h|d|w|mo|y)", lead.strip())):
        count, unit = int(match[1]), match[2]
        if unit in _MONTHS:
            request.lead_months = count * _MONTHS[unit]
        else:
            request.lead_duration.FromSeconds(count * _SECONDS[unit])
    else:
        raise ValueError(
            f"{lead!r} is not a lead; give a timedelta, text such as 30s, 10m, 6h, 2d, 3mo or 1y, or steps="
        )
