"""Each model, fitted to the report's inputs.

`MODELS` lists the functions in the order in which they run. Each takes the inputs and the earlier fits, and one whose
model does not apply raises a `DataError` with the reason.

ProbitAR takes one series for each segment, so the grades are pooled. A drift towards worse grades would then pass for a
bad cycle. Our correction is an indirect standardisation. With n_gt obligors in the grade g and the period t, and the
grades' long-run PDs p_g from the base model, the period's mix has the relative risk

    r_t = e_t / (mean of e over the periods),    where e_t = (sum over g of n_gt p_g) / (sum over g of n_gt).   (1)

The pooled default rate is divided by r_t. With counts, the number of obligors is multiplied by it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas

from defaultcycle import datasets
from defaultcycle.errors import DataError, FitWarning
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.models.implied import RegimeImpliedCorrelation
from defaultcycle.models.poisson import ERPoissonMixture, GammaPoissonMixture
from defaultcycle.models.probit_ar import ProbitAR
from defaultcycle.models.probit_recession import ProbitRecession
from defaultcycle.models.vasicek import VasicekFit
from defaultcycle.report.analysis.backtests import Backtester
from defaultcycle.report.inputs.gather import Inputs
from defaultcycle.report.inputs.histories import censor_of, keys_of, pooled, sizes
from defaultcycle.report.inputs.macro import PER_YEAR, expected_sign
from defaultcycle.report.options import SPECIFICATIONS
from defaultcycle.tables.periods import frequency_name, holding, per_year

#: The model whose input errors stop the report.
BASE = "VasicekFit"
#: A free correlation matrix of k segments is too noisy unless each has more than this times k + 1 periods.
_PERIODS_A_SEGMENT = 2
#: Migrations whose periods have no known length are taken as quarterly, as in Lucas and Klaassen (2003).
_DEFAULT_HORIZON = 4


@dataclass(frozen=True)
class Fit:
    """A model's results, and how the report uses them."""

    results: Any
    #: What the model assumes of the next period, in words.
    view: str
    #: The arguments of its outlook's `loss_distribution`. It is empty if the model gives no losses.
    loans: dict[str, Any] = field(default_factory=dict)
    #: Further arguments of its `outlook`.
    ahead: dict[str, Any] = field(default_factory=dict)
    #: Whether its periods are not the history's. Its losses are then always for a year.
    own_periods: bool = False
    #: How ``--model`` names it, if the model has several specifications.
    name: str | None = None

    @cached_property
    def backtester(self) -> Backtester:
        return Backtester(self.results)

    def warnings(self, category: type[FitWarning]) -> list[FitWarning]:
        """The fit's warnings of one class."""
        return [warning for warning in self.results.estimate.warnings if isinstance(warning, category)]

    def losses(self, steps: int, uncertainty: bool = False) -> LossDistribution:
        """Return the portfolio's loss over the next `steps` periods of the history."""
        outlook = self.results.outlook(None if self.own_periods else steps, uncertainty=uncertainty, **self.ahead)
        found: LossDistribution = outlook.loss_distribution(**self.loans)
        return found

    @property
    def estimates(self) -> pandas.DataFrame:
        return pandas.DataFrame({"estimate": self.results.params, "std_err": self.results.bse})


Fits = dict[str, Fit]


def _options(inputs: Inputs, data: pandas.DataFrame) -> dict[str, Any]:
    """Return the options that every model of the history takes."""
    options = {"obligors": "obligors" if inputs.counts else None, "exclude": inputs.exclude or None}
    return options if (censor := censor_of(data)) is None else options | {"censor": censor}


def _factor_by(inputs: Inputs) -> dict[str, Any]:
    """Return the options that give each segment its own cycle, with one common correlation if the history is short."""
    if "segment" not in inputs.history:
        return {}
    periods = inputs.history.groupby("segment", observed=True)["period"].nunique()
    enough = periods.min() > _PERIODS_A_SEGMENT * (len(periods) + 1)
    return {"factor_by": "segment", "corr": "free" if enough else "equal"}


def _fit_by_grade(model: Any, inputs: Inputs, **options: Any) -> Any:
    """Fit a model class to the history, with a coefficient for each grade and segment."""
    if not inputs.counts and model is not VasicekFit:
        raise DataError("it needs counts of defaults and obligors, and the history has rates.")
    keys = keys_of(inputs.history)
    formula = f"{'defaults' if inputs.counts else 'default_rate'} ~ {' + '.join(['0', *keys]) if keys else 1}"
    return model.from_formula(
        formula, inputs.history, period="period", **_options(inputs, inputs.history), **options
    ).fit()


def _last_period(earlier: Fits) -> Any:
    """Where the history ends, as the first model uses it."""
    return earlier[BASE].results.sample.periods[-1]


def _loan_arguments(inputs: Inputs) -> dict[str, Any]:
    """Return the portfolio and any PDs of its own. With those, ratings that the history lacks are not needed."""
    book, frame = inputs.book, inputs.book.frame
    if "pd" not in frame:
        return {"portfolio": book}
    if "rating" in frame and "rating" in inputs.history and not frame["rating"].isin(inputs.history["rating"]).all():
        book = replace(book, frame=frame.drop(columns="rating"))
    return {"portfolio": book, "pd": "pd", "pd_periods": inputs.pd_periods}


def _vasicek(inputs: Inputs, _earlier: Fits) -> Fit:
    if (censor := censor_of(inputs.history)) is not None:
        inputs.remarks.notes.append(f"A default rate of 0 counts as at most {censor:.3g}, half the least other one.")
    cycles = _factor_by(inputs)
    results = _fit_by_grade(VasicekFit, inputs, **cycles, rho_by="segment" if cycles else None)
    return Fit(results, "an average period, with a normal factor", _loan_arguments(inputs))


def _at_constant_mix(inputs: Inputs, long_run: pandas.Series) -> pandas.DataFrame:
    """Return each segment's pooled history, standardised by (1). `long_run` has p_g for each row of the history."""
    history = inputs.history.loc[long_run.index]
    segments = ["segment"] if "segment" in history else []
    data = pooled(inputs.history, segments).drop(columns="recession", errors="ignore").set_index(["period", *segments])
    if "rating" not in history:
        return data
    n = sizes(history)
    cells = [history[name] for name in data.index.names]
    e = (n * long_run).groupby(cells, observed=True).sum() / n.groupby(cells, observed=True).sum()
    mean_e = e.groupby("segment", observed=True).transform("mean") if segments else e.mean()
    relative_risk = (e / mean_e).reindex(data.index)
    if inputs.counts:
        return data.assign(obligors=(data["obligors"] * relative_risk).round().clip(lower=data["defaults"]))
    return data.assign(default_rate=data["default_rate"] / relative_risk)


def check_signs(params: pandas.Series, inputs: Inputs) -> None:
    """Caution of implausible signs. A trending level often gets one, and then a recession would lower the losses."""
    for term in inputs.regressors.terms:
        own = params[[name == term or name.endswith(f".{term}") for name in params.index]]
        if (own * expected_sign(term) < 0).any():
            change = f'its change, as in --regressors "diff({term})"' if term.isidentifier() else "other --regressors"
            inputs.remarks.doubt(
                "sign",
                f"In ProbitAR a higher {term} means {'fewer' if expected_sign(term) > 0 else 'more'} defaults, which "
                f"is implausible: a worse scenario may lower the losses. Try {change}, or --exclude for odd periods.",
            )


def autoregression(inputs: Inputs, earlier: Fits, name: str = "ProbitAR") -> Fit:
    """ProbitAR takes one series a segment. So grades are pooled, and each loan's long-run PD moves with the pool."""
    rates = _at_constant_mix(inputs, earlier[BASE].results.predict())
    regressors, cycles = inputs.regressors, _factor_by(inputs)
    if cycles:
        each = [
            own.droplevel("segment").join(regressors.history, how="outer").assign(segment=label)
            for label, own in rates.groupby("segment", observed=True)
        ]
        data = pandas.concat(each).rename_axis("period").reset_index()
        cycles["period"] = "period"
    else:
        data = rates.join(regressors.history, how="outer")
    formula = f"{'defaults' if inputs.counts else 'default_rate'} ~ {' + '.join(regressors.terms) or 1}"
    options = _options(inputs, data) | SPECIFICATIONS[name]
    method_on_rates = "ols" if regressors.selected or cycles else "two-step"
    method = "mle" if inputs.counts or "censor" in options else method_on_rates
    results = ProbitAR.from_formula(formula, data, **options, **cycles).fit(
        method=None if "dist" in options else method
    )
    if results.sample.periods[-1] != _last_period(earlier):
        raise DataError(f"its regressors end in {results.sample.periods[-1]}, before the history does.")
    loans = _loan_arguments(inputs)
    if "rating" in inputs.history and "pd" not in loans:
        loans["pd"] = earlier[BASE].results.predict(inputs.portfolio[keys_of(inputs.history)]).to_numpy()
    view = "today's point in the cycle" + (", with momentum and fat tails" if "dist" in options else "")
    return Fit(results, view, loans, name=name)


def _gamma(inputs: Inputs, _earlier: Fits) -> Fit:
    results = _fit_by_grade(GammaPoissonMixture, inputs, **_factor_by(inputs))
    return Fit(results, "an average period, with a gamma factor", _loan_arguments(inputs))


def _yield_curve(inputs: Inputs) -> pandas.DataFrame:
    """The user's spread with its recessions; else the US curve, if the history's recessions are the US ones."""
    flags = inputs.history.groupby("period")["recession"].max() if "recession" in inputs.history else None
    if inputs.macro is not None and "spread" in inputs.macro:
        curve = inputs.macro.set_index("period").sort_index()
        if "recession" in curve:
            return curve
        if flags is not None and frequency_name(curve.index) == frequency_name(flags.index):
            return curve.assign(recession=flags)
    if flags is None or frequency_name(inputs.periods) not in ("annual", "quarterly", "monthly"):
        raise DataError("it needs a 'spread' and a 'recession' column in --macro.")
    curve = datasets.load("us_yield_curve")
    # The share of each period that the US spent in recession. A period that was so only in part may have either flag.
    us = curve["recession"].groupby(holding(curve.index, flags.index)).mean().reindex(flags.index)
    if us.isna().any() or ((us == 0) & (flags == 1)).any() or ((us == 1) & (flags == 0)).any():
        raise DataError("the shipped US data does not match this history; give 'spread' and 'recession' in --macro.")
    inputs.sources["yield curve"] = "us_yield_curve, up to the end of the history"
    return curve


def _probit(inputs: Inputs, earlier: Fits) -> Fit:
    """Fit the probit of a recession a year ahead, on data up to the end of the history and no further."""
    curve, last = _yield_curve(inputs), _last_period(earlier)
    if frequency_name(curve.index) not in ("annual", "quarterly", "monthly"):
        raise DataError("it needs annual, quarterly or monthly macro data.")
    known = curve.loc[: last.asfreq(curve.index.freq, "end"), ["recession", "spread"]]
    results = ProbitRecession.from_formula(
        "recession ~ spread", known, horizon=PER_YEAR[frequency_name(curve.index)]
    ).fit()
    target = (last + 1).asfreq(curve.index.freq, "end")
    if target not in results.forecast().index:
        raise DataError(f"the spread ends too early to forecast {target}.")
    return Fit(results, f"a {results.forecast()[target]:.1%} chance of recession in {target}")


def _regimes(inputs: Inputs, earlier: Fits) -> Fit:
    """Fit the two-regime Poisson mixture. The probit, if there is one, gives the probability of the next recession."""
    observed = "recession" in inputs.history
    results = _fit_by_grade(ERPoissonMixture, inputs, recession="recession" if observed else None)
    last = _last_period(earlier)
    if results.sample.periods[-1] != last and "ProbitRecession" not in earlier:
        inputs.remarks.notes.append(
            f"ERPoissonMixture is fitted up to {results.sample.periods[-1]}, where the flags end."
        )
    if not observed or "ProbitRecession" not in earlier:
        return Fit(
            results,
            f"two regimes, the bad one at its usual {results.params['p_recession']:.1%}",
            _loan_arguments(inputs),
        )
    forecast = earlier["ProbitRecession"].results.forecast()
    p_recession = float(forecast[(last + 1).asfreq(forecast.index.freq, "end")])
    return Fit(
        results,
        f"two regimes, with the probit's {p_recession:.1%} for recession",
        _loan_arguments(inputs),
        {"p_recession": forecast if inputs.year > 1 else p_recession},
    )


def _implied(inputs: Inputs, _earlier: Fits) -> Fit:
    """Fit the regime-switching model of rating migrations, over a horizon of one year."""
    table = inputs.migrations
    if table is None:
        raise DataError("it needs rating migrations: pass --migrations.")
    if "recession" not in table:
        raise DataError("it needs a 'recession' column, in the migrations or in --macro.")
    horizon = per_year(pandas.Index(table["period"])) or _DEFAULT_HORIZON
    columns: dict[str, Any] = {"period": "period", "recession": "recession", "count": "count", "horizon": horizon}
    results = RegimeImpliedCorrelation.from_formula(
        "rating_to ~ rating_from", table, **columns, default=inputs.default
    ).fit()
    annual, view = frequency_name(inputs.periods) == "annual", "migrations along paths of two regimes"
    loans: dict[str, Any] = {"portfolio": inputs.book}
    if "pd" in inputs.portfolio and inputs.pd_periods == inputs.year:
        loans |= {"pd": "pd", "pd_periods": horizon}
    return Fit(results, view if annual else f"{view}, over {horizon} periods", loans, own_periods=True)


MODELS: dict[str, Callable[[Inputs, Fits], Fit]] = {
    "VasicekFit": _vasicek,
    "ProbitAR": autoregression,
    "GammaPoissonMixture": _gamma,
    "ProbitRecession": _probit,
    "ERPoissonMixture": _regimes,
    "RegimeImpliedCorrelation": _implied,
}
