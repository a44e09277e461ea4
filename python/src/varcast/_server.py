"""The server of `varcast.v1.Model`."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Any

import grpc
import numpy as np

from ._function import Array, Clock, Function, FunctionError
from ._model import Model
from ._time import to_datetime
from ._v1 import model_pb2 as wire

_LOG = logging.getLogger("varcast")
_ADDRESS = "127.0.0.1:50051"
_CALLS = ("Step", "Tangent", "Adjoint", "Observe", "ObserveAdjoint")
_CONCURRENT_CALLS = 32
_POLL_SECONDS = 0.2
# The protocol's 1 MiB, less room for the field's header.
_CHUNK_BYTES = 2**20 - 8
# Longer reasons would pass the limit on a response's headers, and hide the status with them.
_REASON_BYTES = 2000
_OPTIONS = [
    # Otherwise a second server on the port silently takes some of the first one's calls.
    ("grpc.so_reuseport", 0),
    # The daemon may ping during a long step.
    ("grpc.http2.max_ping_strikes", 0),
]


def _describe(model: Model) -> wire.DescribeResponse:
    functions = model._functions
    description = wire.DescribeResponse(
        state_size=model.size,
        has_adjoint=("Adjoint", "") in functions,
        is_linear=model._linear,
        version=model._version,
    )
    for (call, name), function in functions.items():
        if call == "Observe":
            has_adjoint = ("ObserveAdjoint", name) in functions
            description.operators.add(name=name, size=function.outputs, has_adjoint=has_adjoint)
    return description


class _Service:
    def __init__(self, model: Model, executor: Executor | None, members_per_task: int) -> None:
        self.model, self.executor, self.members_per_task = model, executor, members_per_task
        # The user's functions need not be thread-safe, though the daemon's calls overlap.
        self.one_at_a_time = threading.Lock()

    def handler(self) -> grpc.GenericRpcHandler:
        description = _describe(self.model)
        handlers: dict[str, grpc.RpcMethodHandler[Any, Any]] = {
            call: grpc.stream_stream_rpc_method_handler(
                partial(self.answer, call), wire.BlockRequest.FromString, wire.BlockResponse.SerializeToString
            )
            for call in _CALLS
        }
        handlers["Describe"] = grpc.unary_unary_rpc_method_handler(
            lambda request, context: description,
            wire.DescribeRequest.FromString,
            wire.DescribeResponse.SerializeToString,
        )
        return grpc.method_handlers_generic_handler("varcast.v1.Model", handlers)

    def answer(
        self, call: str, requests: Iterator[wire.BlockRequest], context: grpc.ServicerContext
    ) -> Iterator[wire.BlockResponse]:
        function, about, block, clock = self.read(call, list(requests), context)
        try:
            if self.executor is None:
                results = self.run_here(function, about, block, clock, context)
            else:
                results = self.run_on(self.executor, function, about, block, clock, context)
        except Exception as error:  # noqa: BLE001 (an executor may raise anything)
            _LOG.exception("%s failed at step %d", function.role, clock["step_number"])
            reason = str(error) if isinstance(error, FunctionError) else f"the executor failed: {error!r}"
            short = reason.encode(errors="replace")[:_REASON_BYTES].decode(errors="ignore")
            context.abort(grpc.StatusCode.FAILED_PRECONDITION, short)
        values = b"".join(result.astype("<f8", copy=False).tobytes() for result in results)
        for first in range(0, len(values), _CHUNK_BYTES):
            yield wire.BlockResponse(values=values[first : first + _CHUNK_BYTES])

    def read(
        self, call: str, requests: list[wire.BlockRequest], context: grpc.ServicerContext
    ) -> tuple[Function, Array, Array, Clock]:
        if not requests:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the call has no message")
        head = requests[0]
        function = self.model._functions.get((call, head.operator))
        if function is None:
            operator = f" for operator {head.operator!r}" if head.operator else ""
            context.abort(grpc.StatusCode.UNIMPLEMENTED, f"the model does not serve {call}{operator}")
        about = b"".join(request.about for request in requests)
        values = b"".join(request.values for request in requests)
        if (len(values), len(about)) != (8 * head.count * function.inputs, 8 * function.about):
            context.abort(
                grpc.StatusCode.INVALID_ARGUMENT,
                f"{function.role} takes vectors of length {function.inputs}, and was sent {len(values) // 8} "
                f"values for {head.count} vectors, about a state of {len(about) // 8}; "
                "restart the daemon if the model's size has changed",
            )
        clock = {
            "time": to_datetime(head.time),
            "end_time": to_datetime(head.end_time),
            "step_number": head.step,
        }
        block = np.frombuffer(values, "<f8").reshape(head.count, function.inputs)
        return function, np.frombuffer(about, "<f8"), block, clock

    def run_here(
        self, function: Function, about: Array, block: Array, clock: Clock, context: grpc.ServicerContext
    ) -> list[Array]:
        results = []
        with self.one_at_a_time:
            for part in [block] if function.vectorized else block[:, np.newaxis]:
                # Work for a call that timed out would only delay its retry.
                if not context.is_active():
                    return []
                results.append(function(about, part, clock))
        return results

    def run_on(
        self,
        executor: Executor,
        function: Function,
        about: Array,
        block: Array,
        clock: Clock,
        context: grpc.ServicerContext,
    ) -> list[Array]:
        tasks: list[Future[Array]] = []
        try:
            for first in range(0, len(block), self.members_per_task):
                part = block[first : first + self.members_per_task]
                tasks.append(executor.submit(function, about, part, clock))
            while context.is_active():
                done, pending = wait(tasks, _POLL_SECONDS, FIRST_EXCEPTION)
                for task in done:
                    task.result()
                if not pending:
                    return [task.result() for task in tasks]
            return []
        finally:
            for task in tasks:
                task.cancel()


class ModelServer:
    """Serves a model from background threads, from now until `close`. It has no authentication.

    Args:
        model: What to serve.
        address: `HOST:PORT` to listen on. Port 0 picks a free one.
        executor: Runs the members of a call side by side. The caller shuts it down. Without one, the
            model's functions run in this process, one at a time.
        members_per_task: How many members go into each of the executor's tasks.
    """

    def __init__(
        self,
        model: Model,
        address: str = _ADDRESS,
        *,
        executor: Executor | None = None,
        members_per_task: int = 1,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"model is {model!r}; wrap a step function as varcast.Model(step, size=...)")
        if members_per_task < 1:
            raise ValueError(f"members_per_task is {members_per_task}, and must be positive")
        host, _, port = address.rpartition(":")
        if not (host and port.isdigit() and int(port) < 2**16):
            raise ValueError(f"the address is {address!r}, and must be HOST:PORT, such as {_ADDRESS}")
        self._threads = ThreadPoolExecutor(_CONCURRENT_CALLS, "varcast-model")
        handler = _Service(model, executor, members_per_task).handler()
        self._server = grpc.server(self._threads, [handler], options=_OPTIONS)
        try:
            self._address = f"{host}:{self._server.add_insecure_port(address)}"
        except RuntimeError:
            raise OSError(f"cannot listen on {address}; is another server using it?") from None
        self._server.start()

    @property
    def address(self) -> str:
        """`HOST:PORT`, for the system file's `model.endpoints`."""
        return self._address

    def __enter__(self) -> "ModelServer":  # noqa: PYI034 (Self needs Python 3.11)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stops serving. The daemon repeats the calls that this cuts off."""
        self._server.stop(grace=None).wait()
        self._threads.shutdown(wait=False, cancel_futures=True)


def serve(
    model: Model, address: str = _ADDRESS, *, executor: Executor | None = None, members_per_task: int = 1
) -> None:
    """Runs a `ModelServer` until Ctrl-C or SIGTERM, and prints its address to standard error."""
    with ModelServer(model, address, executor=executor, members_per_task=members_per_task) as server:
        # Returning on SIGTERM lets the caller shut down its executor's workers.
        main = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler) if main else None
        try:
            with suppress(KeyboardInterrupt):
                print(
                    f"serving a model of size {model.size} on {server.address}", file=sys.stderr, flush=True
                )
                server._server.wait_for_termination()
        finally:
            if previous is not None:
                signal.signal(signal.SIGTERM, previous)
