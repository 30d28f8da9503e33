"""`FryeJacobs`: a nonlinear regression of a period's mean LGD on its default rate p,

    lgd[t] = LGD(p[t]) + e[t],     e normal with the variance sigma2,                                            (1)

where LGD(p) is equation (1) of `defaultcycle.distributions.frye_jacobs`. Its PD and rho are Vasicek's estimates from
the default rates, and its long-run LGD is the history's default-weighted mean,

    LGD = sum_t w[t] lgd[t],     w[t] = p[t] / sum p,                                                            (2)

so that the fit keeps the history's expected loss. Then c is fitted by least squares, with those three as known. With
J[t] the curve's slope in c, the errors of the two estimates are

    sum_t w[t] e[t]     and     sum_t J[t] e[t] / sum_t J[t]^2.                                                  (3)
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas
from scipy import linalg, optimize

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.frye_jacobs.curve import LgdCurve
from defaultcycle.models.frye_jacobs.results import FryeJacobsResults
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.restrictions import Restrictions
from defaultcycle.models.inference.search import Search
from defaultcycle.numerics.normal import log_density
from defaultcycle.numerics.optimize import Evaluation, Optimum, Problem
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, listing

#: Two parameters of the mean and a variance leave a fit with fewer periods than this nothing to go by.
_FEWEST_PERIODS = 5
#: The long-run LGD stays this far inside 0 and 1, where the curve is flat.
_LGD_MARGIN = 1e-4
#: The largest c. Published estimates lie below 3.
_MOST_CYCLE = 20.0
#: The least sigma2, which a history that lies on the curve reaches.
_LEAST_VARIANCE = 1e-14
#: The steps in LGD and c of the curve's central differences. k is solved to 1e-9, so they leave five digits.
_STEP = 1e-4


class FryeJacobs(Model):
    """How far LGD rises with the default rate: the ``lgd`` and ``lgd_cycle`` of a portfolio, estimated from a history.

    The formula is ``"lgd ~ default_rate"``. Do not use charge-off rates, which hold the LGD's cycle already.

    Parameters
    ----------
    endog : array or Series
        Each period's mean LGD, as a fraction.
    exog : array or Series
        Its default rate, as a fraction. A quarter's or a month's is compounded to a year.
    exclude : slice or list of periods, optional
        Periods to leave out; a slice includes both ends.

    References
    ----------
    Frye and Jacobs (2012), Credit loss and systematic loss given default, Journal of Credit Risk 8(1).

    Examples
    --------
    >>> history = pd.DataFrame({"rate": [0.01, 0.02, 0.08, 0.04, 0.03], "lgd": [0.5, 0.57, 0.66, 0.58, 0.6]})
    >>> round(float(dc.FryeJacobs.from_formula("lgd ~ rate", history).fit().params["lgd"]), 1)
    0.6
    """

    def __init__(self, endog: Any, exog: Any = None, *, exclude: Any = None) -> None:
        sample = Sample.read(endog, exog, {"exclude": exclude}).trimmed()
        terms = [at for at, name in enumerate(sample.design.names) if name not in ("Intercept", "const")]
        if len(terms) != 1:
            found = listing([sample.design.names[at] for at in terms]) or "none"
            raise DataError(f"FryeJacobs has one regressor, the default rate, as in 'lgd ~ default_rate'; not {found}.")
        sample.require(_FEWEST_PERIODS, _FEWEST_PERIODS)
        self._term, self._used = terms[0], ~sample.excluded
        self.rate_name = sample.design.names[self._term]
        lgds, given = (
            sample.endog.numbers(),
            sample.take(Column(self.rate_name, sample.regressors[:, self._term], None)),
        )
        sample.endog.refuse(
            (lgds < 0) | (lgds > 1), "an LGD lies between 0 and 1; give it as a fraction, not in percent (0.45 for 45%)"
        )
        self.rates = given.fractions()
        given.refuse(
            (self.rates % 1 == 0) & self._used, "its probit is not finite; leave that period out with exclude="
        )
        fitted = sample.reference
        rates = fitted.exog[~fitted.excluded, self._term]
        if np.ptp(rates) == 0:
            raise DataError(f"Column {self.rate_name!r} never changes, so it shows no cycle.")
        self.curve = LgdCurve.of(rates, calendar.per_year(fitted.periods) or 1)
        lower, upper = np.array([[_LGD_MARGIN, 0, _LEAST_VARIANCE], [1 - _LGD_MARGIN, _MOST_CYCLE, np.inf]])
        scale = np.array([0.1, 1, max(lgds.var(), _LEAST_VARIANCE)])
        problem = replace(Problem.unbounded(self._evaluate, scale), lower=lower, upper=upper)
        super().__init__(sample, lgds, ["lgd", "lgd_cycle", "sigma2"], problem)
        self.df_model, self.k_constant = 1, 1

    def _residuals(self, params: Array) -> Array:
        return np.asarray(np.where(self._used, self.endog - self.curve.at(self.rates, params[0], params[1]), 0))

    def _slopes(self, params: Array) -> Array:
        """Return the curve's derivatives in LGD and c, as periods by the two. At a bound they are one-sided."""
        slopes = []
        for step in _STEP * np.eye(len(params))[:2]:
            low, high = np.clip([params - step, params + step], self.problem.lower, self.problem.upper)
            slopes.append((self._residuals(low) - self._residuals(high)) / (high - low).sum())
        return np.column_stack(slopes)

    def period_terms(self, params: Array) -> Array:
        """Return each period's log-likelihood under (1)."""
        return np.asarray(
            self._used * (log_density(self._residuals(params) / np.sqrt(params[2])) - np.log(params[2]) / 2)
        )

    def period_scores(self, params: Array) -> Array:
        """Return the gradient of each of the `period_terms`."""
        e, variance = self._residuals(params), params[2]
        by_variance = self._used * (e**2 / variance - 1) / 2
        return np.asarray(np.column_stack([self._slopes(params) * e[:, None], by_variance]) / variance)

    def _evaluate(self, params: Array) -> Evaluation:
        return float(self.period_terms(params).sum()), self.period_scores(params).sum(axis=0), None

    def _least_squares(self, lgd: float) -> Optimum:
        """Return the maximum of the likelihood over c and sigma2."""
        found = optimize.least_squares(
            lambda c: self._residuals(np.append(lgd, c)),
            [1.0],
            bounds=(0, _MOST_CYCLE),
            method="dogbox",
            diff_step=_STEP,
        )
        return self._given(lgd).at(np.array([lgd, *found.x, max(2 * found.cost / self._used.sum(), _LEAST_VARIANCE)]))

    def _given(self, lgd: float) -> Problem:
        return replace(
            self.problem, lower=np.append(lgd, self.problem.lower[1:]), upper=np.append(lgd, self.problem.upper[1:])
        )

    @property
    def _weights(self) -> Array:
        """The w[t] of (2)."""
        return np.asarray(self._used * self.rates / (self._used @ self.rates))

    def _loadings(self, params: Array) -> Array:
        """Return what each e[t] is multiplied by in (3), as periods by the two estimates."""
        slope = self._slopes(params)[:, 1]
        return np.column_stack([self._weights, slope / max(slope @ slope, np.finfo(float).tiny)])

    def influence_by_period(self, estimate: Estimate) -> Array:
        """Return each period's term of (3), and its part in sigma2. A restricted fit maximises the likelihood."""
        if estimate.constraints is not None:
            return super().influence_by_period(estimate)
        e = self._residuals(estimate.params)
        of_variance = self._used * (e**2 - estimate.params[2]) / self._used.sum()
        return np.column_stack([self._loadings(estimate.params) * e[:, None], of_variance])

    def wider_error(self, params: Array) -> float:
        """Return the standard error of c if the error of the long-run LGD is passed on to it."""
        of_lgd, of_c = self._loadings(params).T
        return float(np.sqrt(params[2]) * np.linalg.norm(of_c - (of_c @ self._slopes(params)[:, 0]) * of_lgd))

    def predict(self, params: Any, exog: Any = None, **options: Any) -> Any:
        """Give the mean LGD at some default rates, at any parameters.

        Parameters
        ----------
        params : array or Series
            ``lgd``, ``lgd_cycle`` and ``sigma2``.
        exog : DataFrame or array, optional
            New data, or a matrix of regressors. By default the sample.
        **options
            There are none.

        Returns
        -------
        Series or array
        """
        if not isinstance(exog, np.ndarray) or exog.shape[1:] != self.exog.shape[1:]:
            return super().predict(params, exog, **options)
        rates = Column(self.rate_name, exog[:, self._term], pandas.RangeIndex(len(exog)))
        rates.refuse(
            (rates.values < 0) | (rates.values > 1), "a default rate lies between 0 and 1; give it as a fraction"
        )
        lgd, c, _ = self._vector(params)
        return self.curve.at(rates.values, lgd, c)

    def fit(
        self,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> FryeJacobsResults:
        """Take the default-weighted mean LGD, and estimate ``lgd_cycle`` by least squares.

        Parameters
        ----------
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        FryeJacobsResults
            Its ``params`` are ``lgd``, ``lgd_cycle`` and ``sigma2``.
        """
        results: FryeJacobsResults = self._fit(
            start_params=start_params, maxiter=maxiter, disp=disp, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
        )
        return results

    def _estimate(self, search: Search) -> Estimate:
        lgd = float(np.clip(self._weights @ self.endog, _LGD_MARGIN, 1 - _LGD_MARGIN))  # (2)
        best = search.maximum(self._given(lgd), lambda: self._least_squares(lgd), lambda x: np.append(lgd, x[1:]))
        loadings, variance, inside = self._loadings(best.x), best.x[2], self.problem.inside(best.x)
        cov = variance * linalg.block_diag(loadings.T @ loadings, 2 * variance / self._used.sum())  # (3)
        cov[~inside] = cov[:, ~inside] = np.nan
        return Estimate(best.x, cov, {}, best.converged, self._on_boundary(best.x, ~inside))

    def _restricted_estimate(self, restrictions: Restrictions, search: Search, **options: Any) -> Estimate:
        """Keep (2), unless the restrictions are on the long-run LGD itself."""
        free = self._estimate(Search())
        if restrictions.matrix[:, 0].any():
            return self._restricted_maximum(self.problem, restrictions, search, free)
        held = Restrictions(np.vstack([restrictions.matrix, [1, 0, 0]]), np.append(restrictions.values, free.params[0]))
        found = self._restricted_maximum(self.problem, held, search, free)
        return replace(found, cov=found.cov + np.diag([found.params[2] * self._weights @ self._weights, 0, 0]))

    def results(self, estimate: Estimate) -> FryeJacobsResults:
        """Return the results at an `estimate`, be it new or saved."""
        return FryeJacobsResults(self, estimate, self.curve, self.rates, self.wider_error(estimate.params))
