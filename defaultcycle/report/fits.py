"""Each model, fitted to the report's inputs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from defaultcycle import datasets
from defaultcycle.errors import DataError
from defaultcycle.models.implied import RegimeImpliedCorrelation
from defaultcycle.models.poisson import ERPoissonMixture, GammaPoissonMixture
from defaultcycle.models.probit_ar import ProbitAR
from defaultcycle.models.probit_recession import ProbitRecession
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


def _vasicek(inputs: Inputs, _earlier: dict[str, Fit]) -> Fit:
    return Fit(VasicekFit.from_formula(_formula(inputs), inputs.history, **_columns(inputs)).fit())


def _autoregression(inputs: Inputs, _earlier: dict[str, Fit]) -> Fit:
    """ProbitAR takes one series, so grades are pooled."""
    columns = ["defaults", "obligors"] if inputs.counts else ["default_rate"]
    pooled = inputs.history.groupby("period")[columns].agg("sum" if inputs.counts else "mean")
    model = ProbitAR.from_formula(f"{columns[0]} ~ 1", pooled, obligors=_columns(inputs)["obligors"])
    return Fit(model.fit(method="mle" if inputs.counts else "two-step"))


def _needs_counts(inputs: Inputs) -> None:
    if not inputs.counts:
        raise DataError("it needs counts of defaults and obligors, and the history has rates.")


def _gamma(inputs: Inputs, _earlier: dict[str, Fit]) -> Fit:
    _needs_counts(inputs)
    return Fit(GammaPoissonMixture.from_formula(_formula(inputs), inputs.history, **_columns(inputs)).fit())


def _probit(inputs: Inputs, _earlier: dict[str, Fit]) -> Fit:
    """A year ahead, from the US yield curve up to the end of the history and no further."""
    curve, history = datasets.load("us_yield_curve"), inputs.history
    if "recession" not in history:
        raise DataError("the history has no 'recession' column.")
    flags = history.groupby("period")["recession"].max()
    us = curve["recession"].groupby(curve.index.asfreq(flags.index.freq)).mean().reindex(flags.index)
    if us.isna().any() or ((us == 0) & (flags == 1)).any() or ((us == 1) & (flags == 0)).any():
        raise DataError("the history's recessions are not those of the US yield curve's sample.")
    known = curve.loc[: flags.index[-1].asfreq("M", "end")]
    return Fit(ProbitRecession.from_formula("recession ~ spread", known, horizon=12).fit(), None)


def _regimes(inputs: Inputs, earlier: dict[str, Fit]) -> Fit:
    _needs_counts(inputs)
    observed = "recession" if "recession" in inputs.history else None
    model = ERPoissonMixture.from_formula(_formula(inputs), inputs.history, recession=observed, **_columns(inputs))
    if "ProbitRecession" not in earlier:
        return Fit(model.fit())
    target = (inputs.history["period"].max() + 1).asfreq("M", "end")
    return Fit(model.fit(), {"p_recession": float(earlier["ProbitRecession"].results.forecast().loc[target])})


def _implied(inputs: Inputs, _earlier: dict[str, Fit]) -> Fit:
    if inputs.migrations is None:
        raise DataError("it needs rating migrations: pass --migrations.")
    columns: dict[str, Any] = {"period": "period", "recession": "recession", "count": "count"}
    return Fit(RegimeImpliedCorrelation.from_formula("rating_to ~ rating_from", inputs.migrations, **columns).fit())


MODELS: dict[str, Callable[[Inputs, dict[str, Fit]], Fit]] = {
    "VasicekFit": _vasicek,
    "ProbitAR": _autoregression,
    "GammaPoissonMixture": _gamma,
    "ProbitRecession": _probit,
    "ERPoissonMixture": _regimes,
    "RegimeImpliedCorrelation": _implied,
}
