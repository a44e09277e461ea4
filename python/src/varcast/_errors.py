"""The exceptions that a call to the daemon raises."""

from collections.abc import Iterator
from contextlib import contextmanager

import grpc


class VarcastError(Exception):
    """A call to the daemon failed."""


class InvalidRequestError(VarcastError):
    """The daemon refused the request, and would refuse it again."""


class NotFoundError(VarcastError):
    """There is no such system, or no such analysis yet."""


class ComputationError(VarcastError):
    """A cycle or a forecast failed."""


class UnavailableError(VarcastError):
    """The daemon is unreachable, stopping or busy. Every call is safe to repeat."""


class AccessDeniedError(VarcastError):
    """The token is missing or wrong, or does not allow this call."""


_BY_CODE: dict[grpc.StatusCode, type[VarcastError]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InvalidRequestError,
    grpc.StatusCode.OUT_OF_RANGE: InvalidRequestError,
    grpc.StatusCode.NOT_FOUND: NotFoundError,
    grpc.StatusCode.FAILED_PRECONDITION: ComputationError,
    grpc.StatusCode.UNAVAILABLE: UnavailableError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: UnavailableError,
    grpc.StatusCode.DEADLINE_EXCEEDED: UnavailableError,
    grpc.StatusCode.UNAUTHENTICATED: AccessDeniedError,
    grpc.StatusCode.PERMISSION_DENIED: AccessDeniedError,
}


@contextmanager
def translated(address: str) -> Iterator[None]:
    """Turns gRPC's one exception into those above."""
    try:
        yield
    except grpc.RpcError as error:
        kind, message = _BY_CODE.get(error.code(), VarcastError), error.details() or error.code().name
        if kind is UnavailableError:
            message = f"the daemon at {address} is unavailable: {message}"
        raise kind(message) from None
