"""`RegimeImpliedCorrelation`: its input and its estimation."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas
from statsmodels.base.model import LikelihoodModel

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.migration.matrices import as_matrix, stochastic
from defaultcycle.migration.regime_paths import REGIMES
from defaultcycle.migration.scale import Verbatim
from defaultcycle.models.base.migrations import MigrationModel, log_multinomial_coefficients
from defaultcycle.models.base.responses import read_regimes
from defaultcycle.models.implied.paths import ImpliedPaths
from defaultcycle.models.implied.results import RegimeImpliedCorrelationResults
from defaultcycle.models.implied.transitions import Transitions
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.search import Search
from defaultcycle.tables.columns import listing, whole_number

#: A century of months. The memory of the sampled paths grows with the horizon.
_MAX_HORIZON = 1200


class RegimeImpliedCorrelation(MigrationModel):
    """The PD and asset correlation that migration matrices for expansion and recession imply.

    Each path of regimes over the horizon has a probability and a cumulative PD q. With the mean m and variance v of
    Phi^-1(q), the matching Vasicek model has rho = v / (1 + v) and pd = Phi(m / sqrt(1 + v)). The matrices are
    estimated from migrations, or given to `from_matrices`.

    Parameters
    ----------
    endog, exog : array or Series
        The rating at the end of the period, and at its start.
    period : column name, array or Series
        The period of the migration; periods must be consecutive.
    recession : column name, array or Series
        1 if that period is a recession, else 0.
    count : column name, array or Series, optional
        How many obligors the row stands for; by default 1.
    horizon : int
        In periods: 4 quarters are a year.
    default : label, optional
        The rating that means default, if its name does not say. ``SD`` and ``RD`` are defaults too, and migrations
        to or from a withdrawn rating are left out.
    exclude : slice or list of periods, optional
        Periods whose responses leave the likelihood; a slice includes both ends. Their regimes still
        count for the switching matrix.
    grades : list, optional
        The grades from best to worst. By default the order of an ordered categorical, or an agency's; any other is
        guessed from the labels and the defaults.

    References
    ----------
    Lucas and Klaassen (2003), Discrete versus Continuous State Switching Models for Portfolio Credit Risk.

    Examples
    --------
    >>> model = dc.RegimeImpliedCorrelation.from_matrices([[0.99, 0.01]], [[0.98, 0.02]], [[0.85, 0.15], [0.6, 0.4]])
    >>> model.fit().predict().round(4).to_dict("records")
    [{'pd': 0.0471, 'rho': 0.0078}]
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        period: PerRow,
        recession: PerRow,
        count: PerRow = None,
        horizon: int = 4,
        default: Any = None,
        exclude: Any = None,
        grades: Any = None,
    ) -> None:
        if recession is None:
            raise DataError("recession is needed: each migration has a starting rating, a period and a regime.")
        options = {"period": period, "recession": recession, "count": count, "exclude": exclude}
        sample, target, by_period = self._read(endog, exog, options, default, grades, ordered=True)
        by_period[sample.excluded_periods] = 0
        states, regimes, switches = self.scale.states, read_regimes(sample), np.zeros((2, 2))
        np.add.at(switches, (regimes[:-1], regimes[1:]), 1)
        if not switches.sum(axis=1).all():
            raise DataError(
                f"Only the last period, {sample.periods[-1]}, is in its regime, so no switch from it is seen."
            )
        constant = 0.0 if count is None else log_multinomial_coefficients(by_period)
        migrations = np.array([by_period[regimes == flag].sum(axis=0) for flag in (0, 1)])
        self.horizon, self.transitions = _read_horizon(horizon), Transitions.of(states, migrations, switches)
        problem, settings = self.transitions.problem(float(constant)), {"horizon": self.horizon} | self.scale_settings
        if isinstance(default, Verbatim):
            settings["verbatim"] = True
        super().__init__(sample, target, self.transitions.names, problem, settings)
        self.nobs = int(migrations[:, :-1].sum())
        self._counts, self._regimes = by_period, regimes

    @classmethod
    def from_matrices(
        cls, expansion: Any, recession: Any, switching: Any, horizon: int = 4, *, default: Any = None
    ) -> Self:
        """The model of published matrices. It has no likelihood, so its `fit` has no standard errors.

        Parameters
        ----------
        expansion, recession : DataFrame or array
            One period's migration probabilities, from the row's rating to the column's, in fractions or percent.
            Default's row may be left out. Labels are matched by name; without labels default is last.
        switching : DataFrame or array
            2 by 2, from the row's regime to the column's, expansion first unless labelled.
        horizon : int
            In periods: 4 quarters are a year.
        default : label, optional
            The rating that means default, if its name does not say.

        Returns
        -------
        RegimeImpliedCorrelation
        """
        calm = as_matrix(expansion, "the expansion matrix", default)
        bad = as_matrix(recession, "the recession matrix", default)
        if set(calm.index) != set(bad.index) or calm.index[-1] != bad.index[-1]:
            raise DataError(
                f"The labels of the two matrices do not match: {listing(calm.index)} and {listing(bad.index)}."
            )
        matrices = np.nan_to_num([calm, bad.loc[calm.index, calm.index]])
        return cls._from_table(Transitions.of(list(calm.index), matrices, _read_switching(switching)), horizon)

    @classmethod
    def _from_table(cls, transitions: Transitions, horizon: int) -> Self:
        model = cls.__new__(cls)
        model.horizon, model.transitions = _read_horizon(horizon), transitions
        model.problem = transitions.problem(np.nan)
        LikelihoodModel.__init__(model, transitions.shares)
        model.data.ynames, model.nobs = "rating_to", 0
        model.param_names = model.data.param_names = transitions.names
        return model

    def applied_to(self, data: Any, exog: Any = None, **options: Any) -> Self:
        raise DataError(
            "This model's parameters are the migrations that it saw, so other data has other parameters. Its outlook "
            "depends on the present only through outlook(start=)."
        )

    def on_rows(self, keep: Array) -> Self:
        return self.rebuild(**self.arguments(keep) | {"settings": self.settings | {"horizon": 1}})

    def arguments(self, keep: Array | slice = slice(None)) -> dict[str, Any]:
        if self.has_history:
            return super().arguments(keep)
        design = {"states": self.transitions.states, "table": self.transitions.table}
        return {"design": design, "options": {}, "settings": {"horizon": self.horizon}}

    @classmethod
    def rebuild(cls, design: dict[str, Any], options: dict[str, Any], settings: dict[str, Any]) -> Self:
        if "table" in design:
            return cls._from_table(Transitions(**design), **settings)
        if settings.get("verbatim"):
            settings = {"horizon": settings["horizon"], "default": Verbatim(settings["default"])}
        return super().rebuild(design, options, settings)

    def predict(self, params: Any = None, exog: Any = None, *, start: str = "stationary", **options: Any) -> Any:
        """What a fit would predict if these were its estimates.

        Parameters
        ----------
        params : array or Series
            The migration and switching probabilities.
        exog : None
            This model has no regressors.
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.

        Returns
        -------
        DataFrame
            The implied ``pd`` and ``rho``, by rating.
        """
        if params is None or isinstance(params, str):
            raise TypeError("predict needs params; or call .fit() first, also after from_matrices.")
        if exog is not None:
            raise DataError("This model has no regressors: leave out exog.")
        return super().predict(params, start, **options)

    def fit(
        self,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> RegimeImpliedCorrelationResults:
        """Estimate every probability by its share of the observations, which is maximum likelihood.

        Parameters
        ----------
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        RegimeImpliedCorrelationResults
            Its ``params`` are the migration and switching probabilities.
        """
        results: RegimeImpliedCorrelationResults = self._fit(
            start_params=start_params, maxiter=maxiter, disp=disp, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
        )
        return results

    def _estimate(self, search: Search) -> Estimate:
        search.not_needed("A share")
        transitions = self.transitions
        params, cov = transitions.shares, transitions.covariance()
        if not self.has_history:
            cov = np.full_like(cov, np.nan)
        on_boundary = cov.diagonal() == 0
        cov[on_boundary] = cov[:, on_boundary] = np.nan
        return Estimate(params, cov, {}, True, self._on_boundary(params, on_boundary))

    @property
    def used_periods(self) -> Array:
        """Every period has a term, since an excluded one's regime still counts."""
        return np.ones(len(self.sample.periods), dtype=bool)

    @cached_property
    def _period_tables(self) -> Array:
        """Each period's part of the `transitions`: its migrations, and the switch that led to it."""
        regimes, period = self._regimes, np.arange(len(self._regimes))
        migrations, switches = np.zeros((len(period), 2, *self._counts.shape[1:])), np.zeros((len(period), 2, 2))
        migrations[period, regimes] = self._counts
        switches[period[1:], regimes[:-1], regimes[1:]] = 1
        return np.array([Transitions.of(self.scale.states, *parts).table for parts in zip(migrations, switches)])

    def period_terms(self, params: Array) -> Array:
        """Return each period's log-likelihood given the regime before."""
        terms = self.transitions.period_terms(params, self._period_tables)
        return (
            terms + list(map(log_multinomial_coefficients, self._counts)) if "count" in self.sample.options else terms
        )

    def period_scores(self, params: Array) -> Array:
        """Return the gradient of each of those terms."""
        return self.transitions.period_scores(params, self._period_tables)

    def results(self, estimate: Estimate) -> RegimeImpliedCorrelationResults:
        return RegimeImpliedCorrelationResults(
            self, estimate, ImpliedPaths(self.transitions, estimate.params, self.horizon)
        )


def _read_horizon(horizon: int) -> int:
    periods = whole_number("horizon", horizon, 1)
    if periods > _MAX_HORIZON:
        raise DataError(f"horizon is {horizon}, past the limit of {_MAX_HORIZON} periods; use longer periods.")
    return periods


def _read_switching(switching: Any) -> Array:
    if np.shape(switching) != (2, 2):
        raise DataError(f"The switching matrix must be 2 by 2, not of shape {np.shape(switching)}.")
    table = pandas.DataFrame(switching)
    names = {0: 0, 1: 1} | {name: at for at, regime in enumerate(REGIMES) for name in (regime[0], regime[:3], regime)}
    rows, columns = (
        [names.get(x.strip().lower() if isinstance(x, str) else x, 2) for x in axis] for axis in table.axes
    )
    if sorted(rows) != [0, 1] or sorted(columns) != [0, 1]:
        raise DataError(
            f"The switching matrix's labels must be {listing(REGIMES)}, not {listing([*table.index, *table.columns])}."
        )
    values = stochastic(table.iloc[rows, columns], "the switching matrix").to_numpy()
    if np.isnan(values).any():
        raise DataError("The switching matrix has an empty row; each must sum to 1.")
    return np.asarray(values)
