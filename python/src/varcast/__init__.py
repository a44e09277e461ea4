"""A client for the varcast data assimilation daemon, and a server for models that it calls."""

from ._client import Client
from ._errors import (
    AccessDeniedError,
    ComputationError,
    InvalidRequestError,
    NotFoundError,
    UnavailableError,
    VarcastError,
)
from ._model import Model, Operator
from ._records import Cycle, PushResult, Refusal, System
from ._server import ModelServer, serve

__all__ = [
    "AccessDeniedError",
    "Client",
    "ComputationError",
    "Cycle",
    "InvalidRequestError",
    "Model",
    "ModelServer",
    "NotFoundError",
    "Operator",
    "PushResult",
    "Refusal",
    "System",
    "UnavailableError",
    "VarcastError",
    "serve",
]
