"""The package's exception, and a class for each kind of warning.

Each warning has a `message` and the fields that its class names. To silence one kind:
``warnings.filterwarnings("ignore", category=dc.errors.BoundaryWarning)``.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, replace
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import Any, Literal, Self

__all__ = [
    "AccuracyWarning",
    "AmbiguousColumnWarning",
    "BoundaryWarning",
    "ConditionalForecastWarning",
    "ConvergenceWarning",
    "CorrelatedSectorsWarning",
    "DataError",
    "DominantPeriodWarning",
    "DroppedLinesWarning",
    "EstimationErrorWarning",
    "ExtrapolationWarning",
    "FitWarning",
    "GuessWarning",
    "IdentificationWarning",
    "MissingForecastWarning",
    "NonStationaryWarning",
    "PlausibilityWarning",
    "RepairWarning",
    "RepeatedPeriodWarning",
    "ScenarioConflictWarning",
    "SelectionWarning",
    "SeparationWarning",
    "SeveralCyclesWarning",
    "StaleFitWarning",
    "UnknownArgumentError",
    "UnobservedRatingWarning",
    "UnusedInputWarning",
    "WithdrawalWarning",
]

_PACKAGE = str(Path(__file__).parent)


class DataError(ValueError):
    """Input that cannot be used. The message names the column, the row or period, and the remedy."""


class UnknownArgumentError(DataError, TypeError):
    """A keyword that the function does not take. If statsmodels takes it, the message says what to do here."""


class FitWarning(UserWarning):
    """A result that needs care: on a boundary, not converged, or less exact than promised."""


@dataclass(eq=False)
class _FieldedWarning(FitWarning):
    """A warning that prints as its `message`, and keeps its fields when it is sent to another process."""

    message: str

    def __post_init__(self) -> None:
        self.args = (self.message,)

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


@dataclass(eq=False)
class ConvergenceWarning(_FieldedWarning):
    """The optimiser stopped short of a maximum of the likelihood of this `model`."""

    model: str


@dataclass(eq=False)
class BoundaryWarning(_FieldedWarning):
    """A `parameter` is estimated on the edge of its range, at this `value`, and has no standard error."""

    parameter: str
    value: float


@dataclass(eq=False)
class SeparationWarning(_FieldedWarning):
    """Some `rows` of the sample have no defaults, or only defaults, so their PD is estimated as 0 or 1."""

    rows: Sequence[Any]


@dataclass(eq=False)
class NonStationaryWarning(_FieldedWarning):
    """The autoregression with these `coefficients` has a unit or explosive root, and so no stationary law."""

    coefficients: Sequence[float]


@dataclass(eq=False)
class IdentificationWarning(_FieldedWarning):
    """The data say little or nothing about some `parameters`."""

    parameters: Sequence[str]


@dataclass(eq=False)
class DominantPeriodWarning(_FieldedWarning):
    """Some `periods` decide the estimates, with these Cook's `distances`, the largest first."""

    periods: Sequence[Any]
    distances: Sequence[float]


@dataclass(eq=False)
class SeveralCyclesWarning(_FieldedWarning):
    """The levels of a `column` do not move together, but the model gives them one factor."""

    column: str


@dataclass(eq=False)
class CorrelatedSectorsWarning(_FieldedWarning):
    """Sectors that CreditRisk+ takes as independent had this `correlation` in the history."""

    correlation: float


@dataclass(eq=False)
class RepeatedPeriodWarning(_FieldedWarning):
    """A `period` has several rows, and each is given a factor of its own."""

    period: Any


@dataclass(eq=False)
class EstimationErrorWarning(_FieldedWarning):
    """The draws behind ``uncertainty=True`` cannot be relied on, for this `cause`."""

    cause: Literal["unsettled chains", "few effective draws", "boundary", "unseen regime", "approximate"]


@dataclass(eq=False)
class AccuracyWarning(_FieldedWarning):
    """VaR may be off by this relative `error`, which is more than is promised."""

    error: float


@dataclass(eq=False)
class RepairWarning(_FieldedWarning):
    """A matrix of correlations or of migrations was not valid, and its entries were moved by up to `size`."""

    size: float


@dataclass(eq=False)
class ExtrapolationWarning(_FieldedWarning):
    """A formula or a curve is needed beyond the `limit` of a `quantity`, and is held at its value there."""

    quantity: str
    limit: float


@dataclass(eq=False)
class UnusedInputWarning(_FieldedWarning):
    """The argument or column of this `name` was given, but has no effect on the result."""

    name: str


@dataclass(eq=False)
class ScenarioConflictWarning(_FieldedWarning):
    """A scenario differs from the history in some `columns`, in periods that both cover."""

    columns: Sequence[str]


@dataclass(eq=False)
class GuessWarning(_FieldedWarning):
    """The input leaves a `subject` open, such as ``"encoding"`` or ``"sheet"``, and this `guess` was made."""

    subject: str
    guess: Any


@dataclass(eq=False)
class AmbiguousColumnWarning(_FieldedWarning):
    """Several `columns` qualify as one `field`, and the first is taken."""

    field: str
    columns: Sequence[Any]


@dataclass(eq=False)
class PlausibilityWarning(_FieldedWarning):
    """The input could be used as it was read, but fails a `check` for sense, such as ``"currencies"``."""

    check: str


@dataclass(eq=False)
class DroppedLinesWarning(_FieldedWarning):
    """Some `lines` of a file, such as totals or notes, are no part of the table that was read."""

    lines: Sequence[int]


@dataclass(eq=False)
class UnobservedRatingWarning(_FieldedWarning):
    """The migrations give no PD or no correlation for some `ratings`."""

    ratings: Sequence[Any]


@dataclass(eq=False)
class WithdrawalWarning(_FieldedWarning):
    """Withdrawn ratings, up to this `share` of a row, were removed from a migration matrix."""

    share: float


@dataclass(eq=False)
class StaleFitWarning(_FieldedWarning):
    """The saved estimates of this `model` do not fit what its formula now makes of the saved data."""

    model: str


@dataclass(eq=False)
class MissingForecastWarning(_FieldedWarning):
    """A backtest could not forecast some `periods`."""

    periods: Sequence[Any]


@dataclass(eq=False)
class ConditionalForecastWarning(_FieldedWarning):
    """A backtest's forecasts use some `columns` of the very period that they forecast."""

    columns: Sequence[str]


@dataclass(eq=False)
class SelectionWarning(_FieldedWarning):
    """A selection needs care for this `cause`, which concerns so many `models`."""

    cause: Literal["failed", "wrong signs", "warned"]
    models: int


def reworded(warning: FitWarning | str, message: str) -> FitWarning:
    """A warning of the same kind and with the same fields, under another `message`."""
    return replace(warning, message=message) if isinstance(warning, _FieldedWarning) else FitWarning(message)


_collected = ContextVar[list[FitWarning] | None]("collected", default=None)


@contextmanager
def collected() -> Iterator[list[FitWarning]]:
    """Gather the package's warnings, and do not issue them. Unlike `warnings.catch_warnings` this is thread-safe."""
    gathered: list[FitWarning] = []
    token = _collected.set(gathered)
    try:
        yield gathered
    finally:
        _collected.reset(token)


def warn(warning: FitWarning) -> None:
    """Issue a warning that points at the caller's line, however deep in the package it arises."""
    if (gathered := _collected.get()) is not None:
        gathered.append(warning)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def require(module: str, purpose: str) -> Any:
    """Import a module of the extra ``report``, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which comes with the extra defaultcycle[report]. "
            'In a checkout of defaultcycle run: pip install ".[report]"'
        ) from error
