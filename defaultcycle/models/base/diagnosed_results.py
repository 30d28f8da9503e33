"""Residuals, influence and diagnostic tests, for every model that can say what it expected of each row."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, breaks_cusumolsresid, normal_ad
from statsmodels.tsa.stattools import acf, breakvar_heteroskedasticity_test

from defaultcycle import plots
from defaultcycle._typing import Array
from defaultcycle.errors import DataError, DominantPeriodWarning, FitWarning
from defaultcycle.models.base.results import Results
from defaultcycle.models.diagnostics.influence import Linearised
from defaultcycle.models.diagnostics.one_step import OneStep
from defaultcycle.tables.columns import listing

#: With fewer periods no test has any power, and some have no p-value.
_FEWEST_PERIODS = 8
#: The customary lags of a Ljung-Box test. Further ones dilute its power against short-range dependence.
_MOST_LAGS = 10
#: With fewer periods than this for each lag, the test's chi-squared law fits badly.
_PERIODS_PER_LAG = 5
#: A path seen at n points peaks this many times 1 / sqrt(n) below the continuous one that the tables are for
#: (Siegmund's correction).
_OVERSHOOT = 0.5826
#: Standard errors beyond which an autocorrelation is significant, at about 5%.
SIGNIFICANT = 2


def ljung_box_lags(periods: int, order: int) -> int:
    """The lags to test after an autoregression of this order."""
    return max(order + 1, min(_MOST_LAGS, periods // _PERIODS_PER_LAG))


def autocorrelation(values: Array) -> float:
    """At lag 1; 0 for a constant."""
    centred = values - values.mean()
    return float(centred[1:] @ centred[:-1] / (centred @ centred)) if centred.any() else 0.0


def persistence_notes(factor: Array, remedy: str) -> list[str]:
    """What the summary of a static fit says if its factor is serially correlated."""
    factor = factor[np.isfinite(factor)]
    if len(factor) < _FEWEST_PERIODS or (found := autocorrelation(factor)) < SIGNIFICANT / np.sqrt(len(factor)):
        return []
    return [
        f"The factor is serially correlated ({found:.2f} at lag 1), but this fit takes periods as independent, so its "
        f"intervals are too narrow. Use {remedy}."
    ]


class DiagnosedResults(Results):
    """Results with residuals. They are one step ahead, and leave out the first lags and any excluded periods."""

    def _predicted(self) -> OneStep:
        """Each row's place in its law given the earlier periods."""
        raise DataError(f"{type(self.model).__name__} has no residuals: it does not forecast its rows one by one.")

    def _linearised(self) -> Linearised | None:
        """The fit as a regression, with the sample's periods numbered from 0; None if it is no regression."""
        return None

    @property
    def _fitted_lags(self) -> int:
        """The parameters that describe serial dependence, which cost a Ljung-Box test degrees of freedom."""
        return sum(name.startswith("ar.L") for name in self.params.index)

    @property
    def _overlap(self) -> int:
        """The residuals of periods closer than this are correlated by construction."""
        return 1

    @property
    def _periods(self) -> pandas.Index:
        """The periods of the responses, as ``exclude=`` names them."""
        return self.sample.periods

    @cached_property
    def one_step(self) -> OneStep:
        """Where each response in the likelihood lay in its law given the earlier periods."""
        found = self._predicted()
        return found.take(self._in_likelihood[found.rows])

    @property
    def _in_likelihood(self) -> Array:
        return np.asarray(~self.sample.excluded)

    def _by_row(self, values: Array, name: str) -> pandas.Series:
        """Values for the rows of `one_step`, under their labels."""
        whole = np.full(len(self.sample.position), np.nan)
        whole[self.one_step.rows] = values
        return self.sample.labelled(whole, name=name).dropna()

    @property
    def fittedvalues(self) -> pandas.Series:
        """The mean of each response given the earlier periods: a rate, a count or a probability."""
        return self._by_row(self.one_step.fitted, "fitted")

    @property
    def resid(self) -> pandas.Series:
        """The response less `fittedvalues`."""
        return self._by_row(self.model.endog[self.one_step.rows] - self.one_step.fitted, "resid")

    @property
    def resid_quantile(self) -> pandas.Series:
        """Phi^-1 of each response's cdf given the earlier periods, which is standard normal under the model.

        Counts and censored rates are randomised within their probability, from a fixed seed. The rows of one period
        share its draw of the cycle, so they are correlated.
        """
        return self._by_row(self.one_step.quantile_residuals(), "resid_quantile")

    def _by_period(self) -> pandas.Series:
        """One residual a period: its rows' mean, which for a panel is scaled to a variance of 1."""
        period = self.sample.period[self.one_step.rows]
        means = pandas.Series(self.one_step.quantile_residuals()).groupby(period).mean()
        means = (means if len(means) == len(period) else means / means.std()).iloc[:: self._overlap]
        if len(means) < _FEWEST_PERIODS:
            raise DataError(f"Diagnostics need {_FEWEST_PERIODS} periods with a residual, but there are {len(means)}.")
        return means.set_axis(self._periods[means.index])

    def influence(self) -> pandas.DataFrame:
        """How much each period influences the coefficients.

        For least squares the figures are exact. Other fits are linearised about their estimate.

        Returns
        -------
        DataFrame
            By period: ``cooks_distance``, how far the coefficients would move without it, and its ``leverage``. A
            distance above 1 means that the period dominates the fit.
        """
        linearised = self._linearised()
        if linearised is None:
            raise DataError(f"{type(self.model).__name__} has no coefficients whose influence could be measured.")
        periods, distance, leverage = linearised.influence()
        return pandas.DataFrame({"cooks_distance": distance, "leverage": leverage}, self._periods[periods])

    def cautions(self) -> list[FitWarning]:
        linearised, exact = self._linearised(), not self.model.counted
        periods, distance = (np.zeros(0), np.zeros(0)) if linearised is None else linearised.dominant(exact)
        if len(periods) == 0:
            return []
        worst = self._periods[periods[0]]
        others = f" So do {listing(self._periods[periods[1:]])}." if len(periods) > 1 else ""
        return [
            DominantPeriodWarning(
                f"Period {worst} dominates the fit: its Cook's distance is {distance[0]:.1f}.{others} If it does not "
                f"show how defaults respond, leave it out with exclude=['{worst}']; see influence().",
                periods=list(self._periods[periods]),
                distances=distance.tolist(),
            )
        ]

    def diagnostics(self) -> pandas.DataFrame:
        """Test `resid_quantile`, averaged by period, for what the model assumes of it.

        Returns
        -------
        DataFrame
            A row each for serial correlation, normality, changing variance and parameter stability, with the
            ``statistic``, its ``pvalue``, the ``null`` hypothesis and the name of the ``test``. After `apply`, a row
            ``level`` tests whether the new periods lie above or below what the parameters say.
        """
        residuals, order = self._by_period().to_numpy(), self._fitted_lags
        lags = min(ljung_box_lags(len(residuals), order), len(residuals) - 1)
        peak = breaks_cusumolsresid(residuals - residuals.mean())[0]
        rows = {
            "serial correlation": (
                *acorr_ljungbox(residuals, [lags], model_df=order).iloc[0],
                f"the residuals are uncorrelated up to lag {lags}",
                "Ljung-Box",
            ),
            "normality": (*normal_ad(residuals), "the residuals are normal", "Anderson-Darling"),
            "changing variance": (
                *breakvar_heteroskedasticity_test(residuals),
                "the first and the last third have the same variance",
                "Goldfeld-Quandt",
            ),
            "parameter stability": (
                peak,
                stats.kstwobign.sf(peak + _OVERSHOOT / np.sqrt(len(residuals))),
                "the level of the default rate's relation does not shift",
                "CUSUM",
            ),
        }
        if self.origin is not None:
            rows["level"] = (*self._level_test(self.origin), "the new periods' residuals have a mean of 0", "z test")
        table = pandas.DataFrame.from_dict(rows, orient="index", columns=["statistic", "pvalue", "null", "test"])
        return table.astype({"statistic": float, "pvalue": float})

    def _level_test(self, origin: Results) -> tuple[float, float]:
        """Test the mean residual of the periods that the `origin` was not fitted on, or of all if there are none.

        A fit's own residuals average 0, so the other tests take their mean out. Applied parameters must show it. The
        mean of n new residuals has the variance 1 / n, and the intercept's error from T periods adds about 1 / T.
        """
        residuals = self._by_period()
        is_new = ~residuals.index.isin(origin.sample.periods)
        new = residuals[is_new] if is_new.any() else residuals
        z = float(new.mean() / np.sqrt(1 / len(new) + self._overlap / len(origin.sample.periods)))
        return z, float(2 * stats.norm.sf(abs(z)))

    def plot_diagnostics(self, fig: Any = None, lags: int = _MOST_LAGS) -> Any:
        """Draw the residuals by period, their histogram, a normal Q-Q plot and their correlogram.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw. By default on a new figure.
        lags : int
            The lags of the correlogram.

        Returns
        -------
        matplotlib Figure
        """
        residuals = self._by_period()
        correlations = acf(residuals.to_numpy(), nlags=min(lags, len(residuals) - 1))[1:]
        return plots.residual_panels(fig, residuals, correlations)
