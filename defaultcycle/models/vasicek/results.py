"""The results of `VasicekFit`."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas
from scipy import stats

from defaultcycle._typing import Array, PerRow
from defaultcycle.distributions.basel import corporate_correlation
from defaultcycle.distributions.binomial_probit import posterior
from defaultcycle.distributions.normal import ndtr, ndtri
from defaultcycle.loss.bernoulli import bernoulli_mixture
from defaultcycle.loss.cycle import Cycle
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.models.base.optimize import Optimum, covariance
from defaultcycle.models.base.results import Results
from defaultcycle.tables.columns import column, listing
from defaultcycle.tables.hypothesis import HypothesisTest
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
        return found

    def test_rho(self) -> HypothesisTest:
        """The likelihood-ratio test that every rho is 0, which respects that 0 is a boundary.

        With k correlations the p-value is from an even mixture of chi-squared laws with k - 1 and k degrees of
        freedom: the limit law for k = 1, and conservative beyond. Rates that vary at all reject outright.
        """
        k, statistic = len(self._rho), np.inf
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
        model, period = self.model, self._sample.period
        a, sigma = model._layout.line(model._working(self._estimate.params))
        if model._cohorts is None:
            z = np.bincount(period, sigma * (a - ndtri(model.endog))) / np.bincount(period, sigma**2)
        else:
            _, nodes, shares = posterior(model._cohorts, a, sigma)
            z = np.sum(nodes * shares, axis=1)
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

    def loss_distribution(
        self, portfolio: Portfolio, *, pd: PerRow = None, loss_unit: float | None = None
    ) -> LossDistribution:
        """The portfolio's loss over one period, by the Gaussian copula at the fitted PDs and rho.

        Parameters
        ----------
        portfolio : DataFrame or int
            With the formula's columns, and that of `rho_by`.
        pd : column name, array, Series or float, optional
            Long-run PDs to use instead of the model's.
        loss_unit : float, optional
            As in `defaultcycle.loss.gaussian_copula`.
        """
        book = Book.read(portfolio)
        if pd is None:
            long_run = ndtr(self._sample.new_rows(book.frame, "the portfolio", dated=False) @ self._beta)
        else:
            long_run = book.option("pd", pd).fractions()
        cycle = Cycle.gaussian(long_run, self._rho[self._level_of(book.frame, "the portfolio")])
        return bernoulli_mixture(book, cycle, "VasicekFit", loss_unit)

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
