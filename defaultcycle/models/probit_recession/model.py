"""`ProbitRecession`: the probability of a recession some periods ahead."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from statsmodels.discrete.discrete_model import Probit

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.inference.estimate import Estimate, Request
from defaultcycle.models.inference.search import Search
from defaultcycle.models.probit_recession.likelihood import RecessionLikelihood
from defaultcycle.models.probit_recession.results import ProbitRecessionResults
from defaultcycle.numerics.optimize import covariance
from defaultcycle.tables.columns import choice, listing, whole_number


class ProbitRecession(Model, Probit):  # type: ignore[misc]
    """A probit of the recession indicator, `horizon` periods ahead: P(X[t + h] = 1) = Phi(b'Y[t]).

    Give the indicator and the predictors by their own dates; the model does the shifting. Recent rows whose status
    is not yet dated (NaN) are kept for `forecast`.

    Parameters
    ----------
    endog : array or Series
        1 in a recession, else 0, in consecutive periods.
    exog : array or DataFrame, optional
        The predictors, constant included.
    horizon : int
        In periods of the data's index.
    target : {"at", "within"}
        A recession in period t + h, or in any of t + 1 to t + h.
    exclude : slice or list of periods, optional
        Periods whose responses leave the likelihood; a slice includes both ends. These are the
        periods of the indicator; their predictors are still used.

    References
    ----------
    Pederzoli (2007), Default risk: Poisson mixture and the business cycle, equation (3).

    Examples
    --------
    >>> curve = dc.datasets.load("us_yield_curve").loc["1959-01":"2009-12"]
    >>> dc.ProbitRecession.from_formula("recession ~ spread", curve, horizon=12).fit().params.round(4).tolist()
    [-0.5333, -0.6333]
    """

    _check_rank, k_extra = False, 0

    def __init__(
        self, endog: Any, exog: Any = None, *, horizon: int = 0, target: str = "at", exclude: Any = None
    ) -> None:
        self.horizon, self.target = whole_number("horizon", horizon, 0), choice("target", target, ("at", "within"))
        if target == "within" and horizon == 0:
            raise DataError("target='within' needs a horizon of at least 1.")
        self._read(Sample.read(endog, exog, {"exclude": exclude}, ordered=True))

    def predict(self, params: Any, exog: Any = None, **options: Any) -> Any:
        """The probability of recession that a fit would predict if these were its estimates.

        Parameters
        ----------
        params : array or Series
            The coefficients.
        exog : DataFrame or array, optional
            New rows, or a matrix of regressors. By default the sample.
        **options
            Those of statsmodels' ``Probit.predict``, such as ``which=``.

        Returns
        -------
        Series or array
            It is an array for a matrix, or with options.
        """
        of_probit = options.keys() <= {"which", "linear", "offset"} and (bool(options) or isinstance(exog, np.ndarray))
        if not of_probit:
            return super().predict(params, exog, **options)
        if isinstance(exog, pandas.DataFrame) and list(exog.columns) != self.exog_names:
            exog = self.sample.new_rows(exog)
        return Probit.predict(self, params, exog, **options)

    def as_known(self, rows: Array, status: Array) -> Self:
        """This model on the rows at some positions, knowing only this `status` of their indicator."""
        design, options = self.likelihood.whole.on_rows(rows)
        whole = Sample.read(design, None, options, ordered=True)
        return self._of_sample(replace(whole, response=replace(whole.response, values=status)))

    def _in_basis(self, basis: Array) -> Self:
        whole = self.likelihood.whole
        return self._of_sample(replace(whole, regressors=whole.regressors @ basis))

    def _of_sample(self, whole: Sample) -> Self:
        model = type(self).__new__(type(self))
        model.horizon, model.target = self.horizon, self.target
        model._read(whole)  # noqa: SLF001 (a constructor)
        return model

    def concurrent_columns(self, steps: int = 1) -> list[str]:
        return [] if self.horizon else super().concurrent_columns()

    def _at_target(self, flags: Array) -> Array:
        """For each period, the flag of its target, or the largest of those `within` it; NaN past the end."""
        found, known = np.full(len(flags), np.nan), len(flags) - self.horizon
        if known > 0 and self.target == "within":
            found[:known] = sliding_window_view(flags[1:], self.horizon).max(axis=1)
        elif known > 0:
            found[:known] = flags[self.horizon :]
        return found

    def _read(self, whole: Sample) -> None:
        horizon, target = self.horizon, self.target
        dated = replace(whole, regressors=np.zeros_like(whole.regressors)).trimmed()
        status = np.full(len(whole.time), np.nan)
        status[dated.position] = dated.endog.flags()
        status[whole.position] = self._at_target(status[whole.position])
        if np.isnan(status).all():
            raise DataError(f"There are too few periods: {len(dated.periods)} dated ones, for a horizon of {horizon}.")
        sample = replace(whole, response=replace(whole.response, values=status)).trimmed()
        used = np.zeros(len(whole.time), dtype=bool)
        used[whole.position] = self._at_target(whole.excluded) == 0
        used = used[sample.position]
        sample.require(3, sample.exog.shape[1] + 1)
        sample.check_regressors()
        outcome = status[sample.position]
        if outcome[used].sum() in (0, used.sum()) and not sample.is_applied:
            lacking = "expansion" if outcome[used].any() else "recession"
            raise DataError(f"Column {whole.response.name!r} has no {lacking} to predict; use a longer sample.")
        dated_rows = int(np.argmax(whole.position == dated.position[-1])) + 1
        self.likelihood = RecessionLikelihood(sample.exog, outcome, whole, dated_rows, used)
        settings = {"horizon": horizon, "target": target}
        super().__init__(sample, outcome, list(sample.design.names), self.likelihood.problem, settings)
        self.nobs = int(used.sum())

    def _check_separation(self, params: Array) -> None:
        separating = self.likelihood.separating(params)
        if separating is not None:
            names = [name for name, involved in zip(self.param_names, separating) if involved]
            raise DataError(
                f"There is complete or quasi-complete separation: {listing(names)} predicts {self.endog_names!r} "
                "perfectly in part of the sample, so the estimates are infinite. Drop a predictor or add periods."
            )

    def fit(
        self,
        *,
        cov_type: str | None = None,
        maxlags: int | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ProbitRecessionResults:
        """Estimate by maximum likelihood.

        Parameters
        ----------
        cov_type : {"HAC", "nonrobust", "HC0", "HC1", "cluster"}, optional
            Forecast errors overlap when the horizon exceeds 1, so the default is then ``"HAC"``.
        maxlags : int, optional
            The lags of the Bartlett kernel; by default the horizon.
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_kwds, use_t
            As in statsmodels: ``{"maxlags": 4}`` or ``{"groups": column}``, and whether tests use Student's t.

        Returns
        -------
        ProbitRecessionResults
        """
        results: ProbitRecessionResults = self._fit(
            maxlags=maxlags,
            start_params=start_params,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
        )
        return results

    def _request(  # type: ignore[override]
        self, cov_type: str | None = None, maxlags: int | None = None, cov_kwds: Any = None, **options: Any
    ) -> Request:
        """Fill in the default covariance, and its lags."""
        if maxlags is not None and "maxlags" in (cov_kwds or {}):
            raise DataError("maxlags is given twice, once in cov_kwds; give only one.")
        has_lags = maxlags is not None or "maxlags" in (cov_kwds or {})
        if cov_type is None:
            cov_type = "HAC" if self.horizon > 1 or has_lags else "nonrobust"
        if str(cov_type).upper() == "HAC":
            cov_kwds = {"maxlags": self.horizon if maxlags is None else maxlags, **(cov_kwds or {})}
        elif maxlags is not None:
            raise DataError("maxlags applies to cov_type='HAC' only.")
        return super()._request(cov_type=cov_type, cov_kwds=cov_kwds, **options)

    def _estimate(self, search: Search) -> Estimate:
        best = search.maximum(self.problem, lambda: self.problem.maximize(np.zeros(self.exog.shape[1])))
        self._check_separation(best.x)
        return Estimate(best.x, covariance(best.hessian), {}, best.converged, [])

    @property
    def used_periods(self) -> Array:
        """Whether each row has a term: its target is not excluded."""
        return self.likelihood.used

    def period_terms(self, params: Array) -> Array:
        """Return each row's log-likelihood."""
        return self.likelihood.period_terms(params)

    def period_scores(self, params: Array) -> Array:
        """Return each row's score."""
        return self.likelihood.period_scores(params)

    def get_distribution(self, params: Any, exog: Any = None) -> Any:
        """The Bernoulli law of the indicator at these `params`, for the sample or for the new rows `exog`."""
        return stats.bernoulli(np.asarray(self.predict(params, exog)))

    def fit_regularized(self, *args: Any, **options: Any) -> NoReturn:
        """Not available: a penalised fit has no valid standard errors."""
        raise NotImplementedError(
            "A penalised fit has no valid standard errors. Choose predictors with dc.validation.select, or hold a "
            "coefficient with fit_constrained."
        )

    cov_params_func_l1 = fit_regularized

    def results(self, estimate: Estimate) -> ProbitRecessionResults:
        return ProbitRecessionResults(self, estimate, self.likelihood)
