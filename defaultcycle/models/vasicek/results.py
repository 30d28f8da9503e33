"""The results of `VasicekFit`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas
from scipy import stats

from defaultcycle._typing import Array, PerRow
from defaultcycle.distributions.basel import corporate_correlation
from defaultcycle.distributions.normal import ndtr, ndtri
from defaultcycle.distributions.paths import Paths
from defaultcycle.loss.bernoulli import bernoulli_mixture
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.loss.projection import project
from defaultcycle.models.base.forecast import Forecast
from defaultcycle.models.base.future import Future
from defaultcycle.models.base.optimize import Optimum, covariance
from defaultcycle.models.base.results import Results
from defaultcycle.models.vasicek.likelihood import filtered
from defaultcycle.tables.columns import column, distinct, listing, whole_number
from defaultcycle.tables.hypothesis import HypothesisTest
from defaultcycle.tables.periods import following
from defaultcycle.tables.summary import Block


class VasicekFitResults(Results):
    """A fitted `VasicekFit`. `conf_int` gives profile-likelihood intervals for rho."""

    _title = "Vasicek one-factor model"

    @property
    def _beta(self) -> Array:
        return self._estimate.params[: self.model._layout.sigmas.start]

    @property
    def _rho(self) -> Array:
        return np.asarray(self._estimate.params[self.model._layout.sigmas])

    @cached_property
    def _optimum(self) -> Optimum:
        model = self.model
        moments = self._estimate.options["method"] == "moments"
        best: Optimum = model._maximum() if moments else model._problem.at(model._working(self._estimate.params))
        return best

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        model, best, found = self.model, self._optimum, {}
        inflation = np.ones(len(best.x))
        if model._composite:
            inflation = np.maximum(np.diag(model._covariance(best, None)) / np.diag(covariance(best.hessian)), 1)
        for at in range(len(best.x))[model._layout.sigmas]:
            low, high = np.square(model._problem.profile_interval(best, at, alpha, inflation[at]))
            found[model.param_names[at]] = (low / (1 + low), high / (1 + high))
        if model.ar:
            found["ar.L1"] = model._problem.profile_interval(best, -1, alpha, inflation[-1])
        return found

    def test_rho(self) -> HypothesisTest:
        """The likelihood-ratio test that every rho is 0, which respects that 0 is a boundary.

        With k correlations the p-value is from an even mixture of chi-squared laws with k - 1 and k degrees of
        freedom: the limit law for k = 1, and conservative beyond. With ``ar=1``, k counts the autocorrelation, which
        is unidentified under the null, and the p-value is approximate. Rates that vary at all reject outright.
        """
        k, statistic = len(self._rho) + self.model.ar, np.inf
        if self.model._cohorts is not None:
            statistic = 2 * (self._optimum.value - self.model._without_factor(self._optimum.x).value)
            statistic = statistic if statistic > 1e-8 else 0.0
        pvalue = (stats.chi2.sf(statistic, k) + (stats.chi2.sf(statistic, k - 1) if k > 1 else 0)) / 2
        return HypothesisTest(
            "Likelihood-ratio test of rho = 0",
            "obligors default independently",
            statistic,
            float(pvalue) if statistic > 0 else 1.0,
            f"half chi2({k - 1}), half chi2({k})",
        )

    @property
    def factor(self) -> pandas.Series:
        """The factor z by period; low is bad. For counts, its mean given the data."""
        z = self.model._factor(self.model._working(self._estimate.params), self.model.ar > 0)
        return pandas.Series(z, index=self._sample.periods, name="factor")

    def _level_of(self, table: pandas.DataFrame | None, where: str) -> Array:
        levels = self.model._levels
        if table is None:
            return np.asarray(self.model._layout.level)
        if levels is None:
            return np.zeros(len(table), dtype=np.int64)
        found = column(table, self._sample.options["rho_by"].name, f"{where}, which needs it to choose rho")
        level = levels.astype(object).get_indexer(found.labels().astype(object))
        found.refuse(level < 0, f"the fit has a rho only for {listing(levels)}")
        return np.asarray(level)

    def predict(self, exog: Any = None, *, z: PerRow = None) -> pandas.Series:
        """Default probabilities: long-run, or point-in-time given the factor.

        Parameters
        ----------
        exog : DataFrame, optional
            Rows with the formula's columns. By default the sample.
        z : float, column name, array or Series, optional
            The factor; low is bad. A Series by period, such as `factor`, is matched to each row's period.
        """
        table, regressors = self._rows(exog)
        threshold = regressors @ self._beta
        if z is not None:
            rho = self._rho[self._level_of(table, "the new data")]
            threshold = (threshold - np.sqrt(rho) * self._per_row("z", z, table).numbers()) / np.sqrt(1 - rho)
        return self._label(table, ndtr(threshold))

    def _factor_law(self, params: Array, steps: int, conditional: bool) -> Paths:
        """The law of minus the factor in the next periods."""
        model, lags = self.model, np.arange(1, steps + 1)
        weights, last, phi = np.ones(1), np.zeros(1), params[-1] if model.ar else 0.0
        cov = phi ** np.abs(lags - lags[:, None])
        if model.ar and conditional:
            x, cov = model._working(params), cov - phi ** (lags + lags[:, None])
            if model._cohorts is None:
                last = model._factor(x, True)[-1:]
            else:
                found = filtered(x, model._layout, model._cohorts)
                weights, last = found.filtered[-1], found.grid[-1]
        ones = np.ones((len(last), 1))
        return Paths(weights, -np.outer(last, phi**lags)[:, :, None], ones, ones[:, None] * cov)

    def _paths(self, params: Array, factor: Paths, threshold: Array, level: Array) -> Paths:
        """The probits of rows with long-run `threshold`, steps by rows."""
        rho = params[self.model._layout.sigmas][level]
        sigma = np.sqrt(rho / (1 - rho))
        return Paths(
            factor.weights, threshold / np.sqrt(1 - rho) + sigma * factor.mean, sigma * factor.slope, factor.cov
        )

    def get_forecast(self, steps: int = 1, exog: Any = None) -> Forecast:
        """The law of the default rate in the next `steps` periods: see ``.summary_frame(alpha)``.

        `exog` is a table by date with the future values of any numeric regressors, or an undated table of the rows to
        forecast. By default there is a row for each grade.
        """
        future = Future.of(self._sample, following(self._sample.periods, whole_number("steps", steps, 1)), exog)
        params, level = self._estimate.params, self._level_of(future.rows, "exog")
        factor = self._factor_law(params, steps, True)
        return Forecast(future, self._paths(params, factor, future.complete() @ self._beta, level))

    def forecast(self, steps: int = 1, exog: Any = None) -> Any:
        """The mean PD in the next periods: a Series or, for a panel, a column for each grade. See `get_forecast`."""
        return self.get_forecast(steps, exog).predicted_mean

    def loss_distribution(
        self, portfolio: Portfolio, *, conditional: bool = True, pd: PerRow = None, loss_unit: float | None = None
    ) -> LossDistribution:
        """The portfolio's loss in the next period, by the Gaussian copula at the fitted PDs and rho.

        Parameters
        ----------
        portfolio : DataFrame or int
            With the formula's columns, and that of `rho_by`.
        conditional : bool
            With ``ar=1``, whether the factor starts from the end of the sample or from its stationary law.
        pd : column name, array, Series or float, optional
            Long-run PDs to use instead of the model's.
        loss_unit : float, optional
            As in `defaultcycle.loss.gaussian_copula`.
        """
        book, params = Book.read(portfolio), self._estimate.params
        level = self._level_of(book.frame, "the portfolio")
        if pd is None:
            threshold = self._sample.new_rows(book.frame, "the portfolio", dated=False) @ self._beta
        else:
            threshold = ndtri(book.option("pd", pd).fractions())
        curve, first = distinct(threshold, level)
        threshold, level, factor = threshold[first], level[first], self._factor_law(params, 1, conditional)
        stake = np.bincount(curve, book.loss * book.count)
        cycle = project(lambda rows: self._paths(params, factor, threshold[rows], level[rows]), threshold, level, stake)
        return bernoulli_mixture(book, cycle.take(curve), "VasicekFit", loss_unit)

    def _facts(self) -> list[tuple[str, Any]]:
        method = {"mle": "maximum likelihood", "moments": "moments"}[self._estimate.options["method"]]
        return [("Data", "rates" if self.model._cohorts is None else "counts"), ("Method", method)]

    def _details(self, alpha: float) -> tuple[list[Block], list[str]]:
        labels, rows = self._typical_rows()
        threshold, k = rows @ self._beta, len(self._beta)
        margin = stats.norm.isf(alpha / 2) * np.sqrt(
            np.diag(self.cov_params(np.pad(rows, [(0, 0), (0, len(self.params) - k)])))
        )
        table = {"long-run PD": ndtr(threshold), f"[{alpha / 2:g}": ndtr(threshold - margin)}
        table |= {f"{1 - alpha / 2:g}]": ndtr(threshold + margin)}
        table |= {"Basel corporate rho": corporate_correlation(ndtr(threshold))}
        notes = ["rho is the asset correlation, and its interval is from the profile likelihood."]
        if self.model._cohorts is not None:
            notes.append(str(self.test_rho()))
        if len(self._sample.design.variables) > len(self._sample.design.keys):
            notes.append("The long-run PD is at the mean of the numeric regressors.")
        if self.model._composite:
            notes.append(
                "Several rates share a period, so the log-likelihood is the sum of their marginal densities and does "
                "not compare with other models'. Standard errors and intervals are clustered by period."
            )
        return [Block.of(pandas.DataFrame(table, index=labels).sort_values("long-run PD"))], notes
