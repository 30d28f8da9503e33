"""The choice of terms and lags under sign constraints, and the Bayesian average of the models that pass.

Every choice of terms is fitted to the same observations, and the models with a coefficient of the wrong sign are
dropped. With equal prior probabilities, the BIC approximates the posterior probability of each remaining model m:

    w_m = exp(-BIC_m / 2) / sum over k of exp(-BIC_k / 2).                                                      (1)

A candidate's posterior inclusion probability is the sum of w_m over the models that have it, at any lag.       (2)

The BIC charges a parameter the log of the number of observations that inform it. However many loans there are, only
the T periods inform a macro term or the cycle's own parameters. The N obligors of all periods inform a regressor that
differs within a period. So counts and the same defaults loan by loan select alike, by

    BIC = -2 llf + (parameters by period) log T + (parameters by loan) log N.                                   (3)

The averaged outlook is the mixture of the models' outlooks with the weights (1). `candidates` builds the models, and
`averaging` the mixture.
"""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas
from scipy.special import softmax

from defaultcycle import parallel
from defaultcycle.errors import DataError, FitWarning, SelectionWarning, UnusedInputWarning, collected, reworded, warn
from defaultcycle.models.base.default_results import DefaultResults
from defaultcycle.models.base.model import Model
from defaultcycle.models.formula.formula import FormulaDesign
from defaultcycle.models.probit_ar import ProbitAR
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.law import Law
from defaultcycle.tables.columns import whole_number
from defaultcycle.tables.summary import Block, Summary
from defaultcycle.validation.averaging import average
from defaultcycle.validation.candidates import Candidates, Term, subsets, terms_of

#: The outlook leaves out the worst models that together have at most this weight. No probability moves by more.
_NEGLIGIBLE_WEIGHT = 0.001
#: Other models' warnings are issued if those models carry more than this share of the average.
_NOTABLE_WEIGHT = 0.05
#: So many models go in one task, since a least-squares fit costs less than sending it to another process.
_BATCH = 16
#: So many models are listed in the summary.
_LISTED = 10


@dataclass(frozen=True)
class _Trial:
    """The result of fitting one choice of terms: its BIC and its first warning, or why it failed."""

    terms: tuple[Term, ...]
    bic: float = np.nan
    wrong_sign: bool = False
    warning: str | None = None
    failure: str | None = None


def _bic(results: Any) -> float:
    """Compute (3)."""
    sample, model = results.sample, results.model
    if not sample.shared:
        return float(results.bic)
    by_loan = sum(sample.varies_in_a_period(regressor) for regressor in sample.exog.T)
    by_loan *= max(len(model.coefficient_blocks), 1) * (not sample.parts)  # Each level's own equation is one series.
    loans = sample.option("obligors").counts()[~sample.excluded].sum() if "obligors" in sample.options else results.nobs
    by_period = len(results.params) - by_loan
    return float(by_period * np.log(model.used_periods.sum()) + by_loan * np.log(loans) - 2 * results.llf)


def _try(candidates: Candidates, fit: Mapping[str, Any], terms: tuple[Term, ...]) -> _Trial:
    """Fit the model with these `terms`, using the options `fit`, and check its signs."""
    try:
        with collected():
            results = candidates.quick(terms).fit(**fit)
            bic = _bic(results)
    except (DataError, np.linalg.LinAlgError) as error:
        return _Trial(terms, failure=str(error))
    if not results.converged or not np.isfinite(bic):
        return _Trial(terms, failure="The optimiser did not converge to a finite likelihood.")
    if results.nobs != candidates.nobs:
        return _Trial(terms, failure=f"It has {results.nobs} observations, and the others {candidates.nobs}.")
    signs = {name: term.sign for term in terms for name in candidates.names(term)}
    # A model with regimes has a coefficient in each, such as "recession.<name>".
    wrong = any(
        sign * value < 0
        for parameter, value in zip(results.model.param_names, results.estimate.params)
        for name, sign in signs.items()
        if parameter == name or parameter.endswith(f".{name}")
    )
    return _Trial(terms, bic, wrong, next(iter(results.warnings), None))


def _try_batch(candidates: Candidates, fit: Mapping[str, Any], batch: Sequence[tuple[Term, ...]]) -> list[_Trial]:
    return [_try(candidates, fit, terms) for terms in batch]


class _Member(NamedTuple):
    """One model of the average: the law of its outlook, the names of its regressors, and the outlook's warnings."""

    law: Law
    names: list[str]
    warnings: list[FitWarning]


def _member(
    candidates: Candidates, fit: Mapping[str, Any], arguments: Mapping[str, Any], terms: tuple[Term, ...]
) -> _Member:
    """Fit the model with these `terms` again, and make its outlook with the given `arguments`."""
    with collected():
        results = candidates.quick(terms).fit(**fit)
    try:
        with collected() as warnings:
            (part,) = results.outlook(**arguments).parts
    except DataError as error:
        raise DataError(f"The average includes {candidates.formula(terms)!r}, which has no outlook. {error}") from None
    if not terms:  # a scenario is meant for the other models
        warnings = [
            warning for warning in warnings if not (isinstance(warning, UnusedInputWarning) and warning.name == "exog")
        ]
    return _Member(part.law, results.sample.design.names, warnings)


class Selection:
    """The models that `select` kept, with their weights.

    Attributes
    ----------
    table : DataFrame
        The models with the right signs, best first: ``formula``, ``nobs``, ``bic`` and ``weight``.
    best : results
        The first of them, fitted on the common sample.
    inclusion : Series
        By candidate, the total weight of the models that have it at any lag.
    """

    def __init__(
        self, candidates: Candidates, fit: Mapping[str, Any], trials: Sequence[_Trial], names: Iterable[str]
    ) -> None:
        self._candidates = candidates
        self._fit = fit
        self._tried = len(trials)
        self._failed = [trial for trial in trials if trial.failure is not None]
        passed = [trial for trial in trials if trial.failure is None and not trial.wrong_sign]
        if not passed:
            raise DataError(f"No model with the right signs could be fitted. {self._failure_note()}")
        self._passed = sorted(passed, key=lambda trial: trial.bic)
        self._wrong_signs = self._tried - len(passed) - len(self._failed)

        bic = np.array([trial.bic for trial in self._passed])
        self._weights = softmax(-bic / 2)  # (1)
        formulas = [candidates.formula(trial.terms) for trial in self._passed]
        self.table = pandas.DataFrame(
            {"formula": formulas, "nobs": candidates.nobs, "bic": bic, "weight": self._weights}
        )
        inclusion = dict.fromkeys(names, 0.0)
        for trial, weight in zip(self._passed, self._weights):
            for term in trial.terms:
                inclusion[term.candidate] += weight  # (2)
        self.inclusion = pandas.Series(inclusion, name="inclusion").rename_axis("candidate")
        self.best = candidates.full(self._passed[0].terms).fit(**fit)
        if isinstance(self.best, DefaultResults) and self.best.likelihood_of() is None:
            raise DataError("This model's likelihood is a composite one, which has no BIC. Select on one series.")
        self._warn()

    def _warn(self) -> None:
        """Warn of failed fits, of a search that kept no candidate, and of warnings from models that carry weight."""
        if self._failed:
            warn(SelectionWarning(self._failure_note(), cause="failed", models=len(self._failed)))
        if not any(trial.terms for trial in self._passed):
            warn(
                SelectionWarning(
                    "No model with a candidate in it has the right signs, so no scenario can move the outlook.",
                    cause="wrong signs",
                    models=self._wrong_signs,
                )
            )
        newly_warned = [at for at in self._warned if self._has_new_warning(at)]
        if self._weights[newly_warned].sum() > _NOTABLE_WEIGHT:
            warn(SelectionWarning(self._warning_note(newly_warned), cause="warned", models=len(newly_warned)))

    @property
    def _warned(self) -> list[int]:
        """The positions, in `table`, of the models whose fits warned."""
        return [at for at, trial in enumerate(self._passed) if trial.warning is not None]

    def _has_new_warning(self, at: int) -> bool:
        """Tell whether the model at this position gave a warning that the best model has not issued already."""
        return at > 0 and self._passed[at].warning not in self.best.warnings

    def _failure_note(self) -> str:
        first = self._failed[0]
        return (
            f"{len(self._failed):,} of {self._tried:,} models could not be fitted and are left out. The first is "
            f"{self._candidates.formula(first.terms)!r}: {first.failure}"
        )

    def _warning_note(self, warned: list[int]) -> str:
        first = self._passed[warned[0]]
        return (
            f"Models with {self._weights[warned].sum():.1%} of the weight ({len(warned):,} of {len(self._passed):,}) "
            f"gave warnings. The best of them is {self._candidates.formula(first.terms)!r}: {first.warning}"
        )

    @property
    def _averaged(self) -> int:
        """How many of the best models the outlook takes."""
        return int(np.searchsorted(np.cumsum(self._weights), 1 - _NEGLIGIBLE_WEIGHT)) + 1

    def outlook(self, steps: int = 1, exog: Any = None, **options: Any) -> Outlook:
        """Average the models' outlooks by their weights.

        The worst models, with at most 0.1% of the weight together, are left out.

        Parameters
        ----------
        steps : int
            The number of periods ahead.
        exog : DataFrame, optional
            A scenario. It needs the variables of all the models that are averaged.
        **options
            Passed to each model's ``outlook``: ``conditional``, ``uncertainty``, ``seed`` and the like.

        Returns
        -------
        Outlook
            The mixture of the models' outlooks, which counts as one scenario.
        """
        if not isinstance(self.best, DefaultResults):
            raise DataError(f"{type(self.best.model).__name__} is no model of defaults and has no outlook; use .best.")
        work = partial(_member, self._candidates, self._fit, {"steps": steps, "exog": exog, **options})
        chosen = [trial.terms for trial in self._passed[: self._averaged]]
        laws, names, warnings = zip(*parallel.run(work, chosen, None, "Outlooks"))
        if distinct := list({str(warning): warning for own in warnings for warning in own}.values()):
            others = f" The models gave {len(distinct) - 1} other warnings." if len(distinct) > 1 else ""
            warn(reworded(distinct[0], f"{distinct[0]}{others}"))
        weights = self._weights[: len(chosen)]
        return average(laws, names, weights / weights.sum())

    def summary(self) -> Summary:
        """Summarise the search.

        Returns
        -------
        Summary
            The size of the search, the ten best models, each candidate's inclusion, and what failed or warned.
        """
        facts = [
            ("Model", type(self.best.model).__name__),
            ("Observations", self._candidates.nobs),
            ("Models tried", self._tried),
            ("Wrong sign", self._wrong_signs),
            ("Failed", len(self._failed)),
            ("Kept", len(self._passed)),
        ]
        blocks = [
            Block.facts(facts, "Model selection"),
            Block.of(self.table.head(_LISTED).set_index("formula")[["bic", "weight"]], "Best models"),
            Block.of(self.inclusion.to_frame(), "Weight of the models with each candidate"),
        ]
        notes = [
            "Weights are proportional to exp(-BIC / 2). The best model's standard errors ignore the search.",
            f"The best {self._averaged:,} models hold at least {1 - _NEGLIGIBLE_WEIGHT:.1%} of the weight.",
        ]
        if self._failed:
            notes.append(self._failure_note())
        if self._warned:
            notes.append(self._warning_note(self._warned))
        return Summary(blocks, notes)

    def __repr__(self) -> str:
        return f"<Selection of {len(self._passed):,} models; the best is {self.table['formula'].iloc[0]!r}>"


def select(
    model: type[Model],
    response: str,
    candidates: Mapping[str, int],
    data: pandas.DataFrame,
    *,
    lags: Iterable[int] = (0,),
    ar_lags: int | str | None = None,
    max_terms: int = 3,
    fit: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Selection:
    """Fit every choice of terms and lags on one sample, drop wrong signs, and weight the rest by exp(-BIC / 2).

    The sample is the periods in which every candidate has a value at every lag. The model without any candidate is
    tried too. A search of more than 50,000 models is refused.

    Parameters
    ----------
    model : class
        A model with regressors, such as `ProbitAR`.
    response : str
        The left side of the formulas.
    candidates : dict
        From a formula's term to the sign that its coefficient must have: +1, -1, or 0 for either. In
        `ERPoissonMixture` both regimes must have it.
    data : DataFrame
        The history, with the columns that the response and the candidates read.
    lags : sequence of int
        A candidate enters a model at one of these lags at most. They add to `ProbitAR`'s ``exog_lag``.
    ar_lags : int or "auto", optional
        `ProbitAR`'s own ``lags``, the order of its autoregression.
    max_terms : int
        The most candidates in one model.
    fit : dict, optional
        The options of ``fit``. BIC presumes the likelihood's maximum, so give `ProbitAR` ``{"method": "ols"}``.
    executor : concurrent.futures.Executor, optional
        Runs the fits.
    **options
        Those of ``from_formula``, such as ``obligors=`` and ``exclude=``.

    Returns
    -------
    Selection
        With the models and their weights in ``table``, the ``best`` fit, each candidate's ``inclusion``, ``summary()``
        and the averaged ``outlook()``.

    References
    ----------
    Gross and Poblacion (2015), A False Sense of Security in Applying Handpicked Equations for Stress Test Purposes.
    ECB Working Paper 1845.

    Examples
    --------
    >>> data = dc.datasets.load("us_loan_performance").loc[:"2019Q4"]
    >>> signs = {"dlog(unemployment)": +1, "gdp_growth": -1}
    >>> found = dc.validation.select(dc.ProbitAR, "card_delinquency", signs, data, lags=(0, 1), fit={"method": "ols"})
    >>> found.table["nobs"].unique().tolist()
    [113]
    """
    if not (isinstance(model, type) and issubclass(model, Model)) or not model.has_terms:
        raise DataError(f"model must be the class of a model with regressors, such as dc.ProbitAR, not {model!r}.")
    if not isinstance(response, str) or "~" in response:
        raise DataError("response must be the left side of a formula, such as a column's name.")
    if not isinstance(candidates, Mapping) or not candidates or not all(isinstance(key, str) for key in candidates):
        raise DataError('candidates must be a dict from terms to signs, such as {"dlog(unemployment)": +1}.')
    if not isinstance(fit, Mapping | None):
        raise DataError('fit must be a dict of the options of fit(), such as {"method": "ols"}.')
    distinct_lags = sorted({whole_number("Each of lags", lag, 0) for lag in lags}) if isinstance(lags, Iterable) else []
    if not distinct_lags:
        raise DataError("lags must list the lags to try, such as (0, 1, 2).")
    if ar_lags is not None:
        if not issubclass(model, ProbitAR):
            raise DataError(f"ar_lags= is the order of ProbitAR. {model.__name__} has none, or takes it as ar=.")
        options["lags"] = ar_lags
    terms = []
    for candidate, sign in candidates.items():
        design = FormulaDesign(f"{response} ~ {candidate}", data, options.get("context"))
        terms += terms_of(candidate, sign, distinct_lags, design)
    choices = [(), *subsets(terms, whole_number("max_terms", max_terms, 1))]
    shared = Candidates(model, response, terms, data, options)
    fit = dict(fit or {})
    batches = [choices[start : start + _BATCH] for start in range(0, len(choices), _BATCH)]
    done = parallel.run(partial(_try_batch, shared, fit), batches, executor, "Selection")
    return Selection(shared, fit, [trial for batch in done for trial in batch], candidates)
