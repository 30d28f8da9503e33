"""The package's exception and warning."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import Any

__all__ = ["DataError", "FitWarning"]

_PACKAGE = str(Path(__file__).parent)
_collected = ContextVar[list[str] | None]("collected", default=None)


class DataError(ValueError):
    """Input that cannot be used. The message names the column, the row or period, and the remedy."""


class FitWarning(UserWarning):
    """A result that needs care: on a boundary, not converged, or less exact than promised."""


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather the package's warnings, and do not issue them. Unlike `warnings.catch_warnings` this is thread-safe."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the caller's line, however deep in the package it arises."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def require(module: str, purpose: str) -> Any:
    """Import a module of the extra ``report``, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the extra defaultcycle[report]. "
            'In a checkout of defaultcycle run: pip install ".[report]"'
        ) from error
