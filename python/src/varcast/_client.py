"""The client of `varcast.v1.AssimilationService`."""

import os
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import grpc
import pandas as pd
import xarray as xr
from google.protobuf.message import Message

from . import _observations, _states
from ._errors import ComputationError, UnavailableError, translated
from ._records import Cycle, PushResult, Refusal, System, read_cycle, read_system
from ._time import LeadLike, TimeLike, set_lead, to_datetime64, to_timestamp
from ._v1 import assimilation_pb2 as wire

Response = TypeVar("Response", bound=Message)
File: TypeAlias = str | os.PathLike[str]

_SERVICE = "/varcast.v1.AssimilationService/"
_RETRY_SECONDS = 0.2
_OPTIONS = [
    # By default gRPC backs off for up to two minutes, and shares that wait between channels.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.use_local_subchannel_pool", 1),
    # Without pings, a watch would wait for ever on a host that lost power.
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.max_receive_message_length", -1),
]


def _channel(
    address: str, ca_file: File | None, cert_file: File | None, key_file: File | None
) -> grpc.Channel:
    if address.startswith("https://") and ca_file is None:
        raise ValueError("TLS needs ca_file, the certificates to trust")
    bare = address.removeprefix("http://").removeprefix("https://").rstrip("/")
    # A resolver would take a bare number for a host.
    if bare.isdigit() or (":" not in bare and not address.startswith("https://")):
        raise ValueError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:7457")
    if (cert_file is None) != (key_file is None):
        raise ValueError("give both cert_file and key_file, or neither")
    if ca_file is None:
        if cert_file is not None:
            raise ValueError("a client certificate needs TLS; give ca_file too")
        return grpc.insecure_channel(bare, _OPTIONS)
    pems = (None if file is None else Path(file).read_bytes() for file in (ca_file, key_file, cert_file))
    return grpc.secure_channel(bare, grpc.ssl_channel_credentials(*pems), _OPTIONS)


def _serialise(message: Message) -> bytes:
    return message.SerializeToString()


class Client:
    """A connection to a daemon, made on first use. Threads may share it.

    Args:
        address: `HOST:PORT`. The default is `VARCAST_SERVER`, or `127.0.0.1:7457`.
        system: Needed if the daemon runs several. The default is `VARCAST_SYSTEM`.
        token: A bearer token, sent with or without TLS. The default is `VARCAST_TOKEN`.
        ca_file: PEM certificates to trust. Giving it turns TLS on. The default is `VARCAST_CA_FILE`.
        cert_file: The client's own PEM certificate, for mutual TLS. The default is `VARCAST_CERT_FILE`.
        key_file: That certificate's key. The default is `VARCAST_KEY_FILE`.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        system: str | None = None,
        token: str | None = None,
        ca_file: File | None = None,
        cert_file: File | None = None,
        key_file: File | None = None,
    ) -> None:
        self._address = address or os.environ.get("VARCAST_SERVER") or "127.0.0.1:7457"
        self._system = os.environ.get("VARCAST_SYSTEM", "") if system is None else system
        token = (os.environ.get("VARCAST_TOKEN", "") if token is None else token).strip()
        if not (token.isascii() and token.isprintable()):
            raise ValueError("the token must be printable ASCII")
        self._metadata = (("authorization", f"Bearer {token}"),) if token else ()
        files = {"CA": ca_file, "CERT": cert_file, "KEY": key_file}
        self._channel = _channel(
            self._address,
            *(file or os.environ.get(f"VARCAST_{role}_FILE") or None for role, file in files.items()),
        )

    def __enter__(self) -> "Client":  # noqa: PYI034 (Self needs Python 3.11)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connection, and cuts off calls in progress."""
        self._channel.close()

    def wait_until_ready(self, timeout: float = 60.0) -> None:
        """Waits for a daemon that is starting. Raises `UnavailableError` after `timeout` seconds."""
        request = wire.ListSystemsRequest(page_size=1)
        self._call("ListSystems", request, wire.ListSystemsResponse, timeout=timeout, wait_for_ready=True)

    def list_systems(self) -> list[System]:
        """Every system that the daemon runs."""
        pages = self._pages("ListSystems", wire.ListSystemsRequest(), wire.ListSystemsResponse)
        return [read_system(system) for page in pages for system in page.systems]

    def get_system(self) -> System:
        """This client's system, and how far it has come."""
        return read_system(self._call("GetSystem", wire.GetSystemRequest(name=self._system), wire.System))

    def list_cycles(self, *, first_cycle: int = 0) -> list[Cycle]:
        """The finished cycles in order, with their diagnostics."""
        request = wire.ListCyclesRequest(parent=self._system, first_cycle=first_cycle)
        pages = self._pages("ListCycles", request, wire.ListCyclesResponse)
        return [read_cycle(cycle) for page in pages for cycle in page.cycles]

    def push(self, observations: pd.DataFrame) -> PushResult:
        """Stores observations, and returns once they are on disk. Sending them again is safe.

        The frame has a row for each, and an observation file's columns: `time`, `value`, `sigma`, a place
        (`station`, `index`, `x`, `y`, `lat`, `lon`), and optionally `variable` and `source`. A cell that
        cannot be parsed raises `ValueError` before anything is sent. A row that the daemon finds invalid
        raises nothing, and is listed in the result. The system's `[files]` table is not applied.
        """
        call = self._channel.stream_stream(
            _SERVICE + "PushObservations", _serialise, wire.PushObservationsResponse.FromString
        )
        batches = _observations.batches(observations, self._system)
        answers = list(self._drain(call(batches, metadata=self._metadata)))
        reasons = {
            batch * _observations.BATCH + refusal.position: refusal.reason
            for batch, answer in enumerate(answers)
            for refusal in answer.refusals
        }
        labels = observations.index.take(list(reasons))
        return PushResult(
            accepted=sum(answer.accepted_count for answer in answers),
            duplicate=sum(answer.duplicate_count for answer in answers),
            missing=sum(answer.missing_count for answer in answers),
            late=sum(answer.late_count for answer in answers),
            refused=sum(answer.refused_count for answer in answers),
            corrected=sum(answer.corrected_count for answer in answers),
            reanalysed=sum(answer.reanalysed_count for answer in answers),
            last_cycle=max((window.cycle for answer in answers for window in answer.windows), default=None),
            refusals=tuple(
                Refusal(label=label, position=position, reason=reason)
                for label, (position, reason) in zip(labels, reasons.items(), strict=True)
            ),
        )

    def advance(
        self, to: TimeLike | None = None, *, cycle: int | None = None, max_empty_windows: int | None = None
    ) -> System:
        """Closes windows, and waits for their analyses and for any reanalysis that is due.

        Args:
            to: Close the windows that end by this time.
            cycle: Or those up to and including this cycle's.
            max_empty_windows: Refuse to cross more windows in a row than this without an observation.
                The default is 10,000.
        """
        if (to is None) == (cycle is None):
            raise ValueError(
                "give either a time or a cycle to advance to; a push of no valid row has no last_cycle"
            )
        request = wire.AdvanceRequest(
            system=self._system,
            end_time=None if to is None else to_timestamp(to),
            last_cycle=cycle,
            max_empty_windows=max_empty_windows,
        )
        return read_system(self._call("Advance", request, wire.AdvanceResponse).system)

    def analysis(
        self,
        *,
        all_steps: bool = False,
        cycle: int | None = None,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        variables: Iterable[str] | None = None,
        stations: Iterable[str] | None = None,
        indices: Iterable[int] | int | None = None,
        at: Mapping[str, float] | Iterable[Mapping[str, float]] | None = None,
    ) -> xr.Dataset:
        """Stored analyses, as `mean` and `std` over `time` and `index`. The default is the latest step.

        Args:
            all_steps: Every stored step.
            cycle: Or the steps of one cycle.
            start: Or the steps from this time on.
            end: And up to and including this one.
            variables: Only these variables.
            stations: Only these stations, with the places of the next two arguments.
            indices: Elements of the state, from 0.
            at: Coordinates, such as `{"lat": 51.4, "lon": 3.6}`, each for its nearest element.
        """
        ranged = start is not None or end is not None
        if all_steps + (cycle is not None) + ranged > 1:
            raise ValueError("give only one of all_steps, cycle, and start or end")
        first, last = (None if bound is None else to_timestamp(bound) for bound in (start, end))
        request = wire.ReadAnalysisRequest(
            system=self._system,
            cycle=cycle,
            time_range=wire.TimeRange(start_time=first, end_time=last) if all_steps or ranged else None,
            selection=_states.selection(variables, stations, indices, at),
        )
        responses = self._stream("ReadAnalysis", request, wire.ReadAnalysisResponse)
        return _states.dataset(response.chunk for response in responses)

    def forecast(
        self,
        lead: LeadLike | None = None,
        *,
        steps: int | None = None,
        variables: Iterable[str] | None = None,
        stations: Iterable[str] | None = None,
        indices: Iterable[int] | int | None = None,
        at: Mapping[str, float] | Iterable[Mapping[str, float]] | None = None,
        quantiles: Iterable[float] | float = (),
        above: Iterable[float] | float = (),
        below: Iterable[float] | float = (),
        members: bool = False,
        samples: int | None = None,
    ) -> xr.Dataset:
        """Every step after the latest analysis, up to a lead. It selects elements as `analysis` does.

        Args:
            lead: A `timedelta`, or text such as `6h` or `3mo`. It is rounded up to whole steps.
            steps: Or a number of steps.
            quantiles: Levels from 0 to 1, which add `quantiles`.
            above: Thresholds, which add the chance of being above each at a step, `probability_above`,
                and at any step so far, `probability_above_so_far`.
            below: The same for lower values.
            members: Whether to add `members`.
            samples: How many members to draw for those, if the method has no ensemble of its own.
        """
        if (lead is None) == (steps is None):
            raise ValueError("give either a lead or a number of steps")
        request = wire.ReadForecastRequest(
            system=self._system,
            lead_steps=steps,
            selection=_states.selection(variables, stations, indices, at),
            quantiles=_states.each(quantiles),
            thresholds=[wire.Threshold(value=value) for value in _states.each(above)]
            + [wire.Threshold(value=value, below=True) for value in _states.each(below)],
            include_members=members,
            sample_count=samples,
        )
        if lead is not None:
            set_lead(request, lead)
        base = {}

        def chunks() -> Iterator[wire.StateChunk]:
            for response in self._stream("ReadForecast", request, wire.ReadForecastResponse):
                base["base_time"] = to_datetime64(response.base_time)
                yield response.chunk

        return _states.dataset(chunks()).assign_coords(base)

    def watch_cycles(
        self,
        *,
        first_cycle: int | None = None,
        on_failure: Callable[[str], object] | None = None,
        on_revision: Callable[[Cycle], object] | None = None,
    ) -> Generator[Cycle, None, None]:
        """Yields each cycle once, in order, as it finishes. It waits out any restart of the daemon.

        Args:
            first_cycle: The first cycle, which may have finished long ago. The default is the next to
                finish after this call.
            on_failure: Called with the reason when a cycle fails, after which the watch goes on.
                Without it, a failure raises `ComputationError`.
            on_revision: Called with a cycle that was run again while the watch was connected.
        """
        # Fixed now, or cycles that finish before the first `next` or during an outage would be missed.
        first = self.get_system().finished_cycles if first_cycle is None else first_cycle
        return self._watch(
            wire.WatchCyclesRequest(system=self._system, first_cycle=first), on_failure, on_revision
        )

    def _watch(
        self,
        request: wire.WatchCyclesRequest,
        on_failure: Callable[[str], object] | None,
        on_revision: Callable[[Cycle], object] | None,
    ) -> Generator[Cycle, None, None]:
        while True:
            events = self._stream("WatchCycles", request, wire.WatchCyclesResponse, wait_for_ready=True)
            try:
                for event in events:
                    if event.HasField("cycle"):
                        request.first_cycle = event.cycle.number + 1
                        yield read_cycle(event.cycle)
                    elif event.HasField("revision") and on_revision is not None:
                        on_revision(read_cycle(event.revision))
                    elif event.HasField("failure"):
                        if on_failure is None:
                            raise ComputationError(event.failure)
                        on_failure(event.failure)
            except UnavailableError:
                pass
            finally:
                events.close()
            time.sleep(_RETRY_SECONDS)

    def _call(self, method: str, request: Message, response: type[Response], **options: Any) -> Response:
        call = self._channel.unary_unary(_SERVICE + method, _serialise, response.FromString)
        with translated(self._address):
            return call(request, metadata=self._metadata, **options)

    def _pages(self, method: str, request: Any, response: type[Response]) -> Iterator[Response]:
        while True:
            page: Any = self._call(method, request, response)
            yield page
            if not page.next_page_token:
                return
            request.page_token = page.next_page_token

    def _stream(
        self, method: str, request: Message, response: type[Response], **options: Any
    ) -> Generator[Response, None, None]:
        call = self._channel.unary_stream(_SERVICE + method, _serialise, response.FromString)
        return self._drain(call(request, metadata=self._metadata, **options))

    def _drain(self, responses: "grpc._CallIterator[Response]") -> Generator[Response, None, None]:
        """Reads a stream, and frees the daemon's side of it if the reader leaves early."""
        try:
            with translated(self._address):
                yield from responses
        finally:
            responses.cancel()
