"""The model that ``ProbitAR(lags="auto")`` and ``ProbitAR(dist="t")`` make.

It takes observed rates for true PDs. Counts are turned into rates, so their sampling noise passes for part of the
shocks. That is harmless where defaults are many, and widens the forecast where they are few.
"""

from dataclasses import replace
from typing import Any

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, FitWarning, IdentificationWarning
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.restrictions import Restrictions
from defaultcycle.models.inference.search import Search
from defaultcycle.models.limits import check_serial_periods
from defaultcycle.models.probit_ar.averaged.likelihood import AveragedLikelihood
from defaultcycle.models.probit_ar.averaged.recursion import Recursion
from defaultcycle.models.probit_ar.averaged.results import AveragedResults
from defaultcycle.models.probit_ar.averaged.shocks import SHOCK_LAWS
from defaultcycle.models.probit_ar.drivers import periods_a_year
from defaultcycle.models.probit_ar.likelihood import NO_VARIANCE
from defaultcycle.models.probit_ar.model import ProbitAR
from defaultcycle.models.probit_ar.observed import FEWEST_DEFAULTS, Observations
from defaultcycle.tables.columns import choice

#: If sampling noise is more than this share of the shocks' variance, the equation describes it more than the cycle.
_MOSTLY_NOISE = 0.5
#: How the model's errors name what to use in its place.
_PLAIN = "a number for lags=, dist='normal'"


class AveragedProbitAR(ProbitAR):
    """`ProbitAR` with its own estimator, `recursion`. `lags` is the likeliest order."""

    likelihood: AveragedLikelihood
    #: The recursion chooses its own coordinates.
    better_conditioned = None

    def _likelihood_of(self, observed: Observations, settings: dict[str, Any]) -> AveragedLikelihood:
        sample, law = observed.sample, SHOCK_LAWS[choice("dist", settings["dist"], SHOCK_LAWS)]
        if settings["censor"] is not None:
            raise DataError(f"{_options(settings)} cannot allow for censored rates. Use lags=1 and dist='normal'.")
        check_serial_periods(len(sample.periods))
        # A year and one more lag can compare the last period with the same season before, and with the change then.
        orders = range(1, periods_a_year(sample) + 2) if settings["lags"] == "auto" else [settings["lags"]]
        fitted = Observations.read(sample.reference, None) if sample.is_applied else observed
        if not fitted.are_nearly_rates:
            raise DataError(
                f"{_options(settings)} takes counts as rates, so a typical period needs {FEWEST_DEFAULTS} defaults or "
                f"more. With fewer, use {_PLAIN} and fit(method='mle'), which allows for the sampling noise."
            )
        recursion = Recursion.run(self._read_series(fitted, orders[-1]), orders, law.discounts)
        series = self._read_series(observed, orders[-1]) if sample.is_applied else recursion.series
        paths = recursion.paths_on(series) if sample.is_applied else recursion.paths
        likeliest = replace(series, order=int(recursion.order[recursion.likeliest]), hold_back=series.order)
        return AveragedLikelihood(likeliest, None, None, None, law, recursion, paths, observed.counts)

    def period_scores(self, params: Array) -> Array:
        """Return the gradients of `period_terms`, in closed form."""
        return self.likelihood.period_scores(params)

    def influence_by_period(self, estimate: Estimate) -> Array:
        """Return each period's part in the recursion's error."""
        return self.likelihood.influence_by_period(estimate.params)

    def _estimate(self, search: Search, method: str | None = None) -> Estimate:
        if method == "two-step":
            raise DataError(
                f"{_options(self.settings)} has its own estimator, so leave out method=. For the paper's two steps, "
                f"use {_PLAIN}."
            )
        choice("method", method or "recursive", ("recursive", "ols", "mle"))
        search.not_needed(f"The estimate with {_options(self.settings)}")
        if self.likelihood.series.least_squares(unbiased=False).params[-1] < NO_VARIANCE:
            raise DataError(f"The lags and regressors give {self.endog_names!r} exactly, so sigma2 would be 0.")
        params, cov = self.likelihood.estimate
        return Estimate(params, cov, {"method": "recursive"}, warnings=self._noise_warnings())

    def _noise_warnings(self) -> list[FitWarning]:
        if (share := self.likelihood.noise_share) <= _MOSTLY_NOISE:
            return []
        message = (
            f"About {share:.0%} of the shocks' variance is the counts' sampling noise, which hides the cycle and "
            f"widens a large portfolio's losses. Compare {_PLAIN} and fit(method='mle')."
        )
        return [IdentificationWarning(message, parameters=["sigma2"])]

    def _restricted_estimate(self, restrictions: Restrictions, search: Search, **options: Any) -> Estimate:
        raise DataError(
            f"{_options(self.settings)} averages several equations, so it has no one likelihood to restrict. Use "
            f"lags={self.lags} and dist='normal'."
        )

    def results(self, estimate: Estimate) -> AveragedResults:
        """Return the results at an estimate, be it new or saved."""
        return AveragedResults(self, estimate, self.likelihood)


def _options(settings: dict[str, Any]) -> str:
    """Name the option that made this model."""
    return "lags='auto'" if settings["lags"] == "auto" else f"dist={settings['dist']!r}"
