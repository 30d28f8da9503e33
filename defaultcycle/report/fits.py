"""Each model, fitted to the report's inputs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from defaultcycle.models.vasicek import VasicekFit
from defaultcycle.report.inputs import Inputs


@dataclass(frozen=True)
class Fit:
    """A model's results, with the options of its `loss_distribution` if it has one."""

    results: Any
    loss_options: dict[str, Any] | None = field(default_factory=dict)


def _formula(inputs: Inputs) -> str:
    return f"{'defaults' if inputs.counts else 'default_rate'} ~ {'0 + C(rating)' if inputs.graded else '1'}"


def _columns(inputs: Inputs) -> dict[str, Any]:
    return {"obligors": "obligors" if inputs.counts else None, "period": "period"}


def _vasicek(inputs: Inputs) -> Fit:
    return Fit(VasicekFit.from_formula(_formula(inputs), inputs.history, **_columns(inputs)).fit())


MODELS: dict[str, Callable[[Inputs], Fit]] = {"VasicekFit": _vasicek}
