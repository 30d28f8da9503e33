"""The results of `ProbitAR` with ``lags="auto"`` or ``dist="t"``."""

from collections.abc import Hashable
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array, Seed
from defaultcycle.errors import FitWarning
from defaultcycle.models.base.default_results import DefaultResults
from defaultcycle.models.diagnostics.one_step import OneStep
from defaultcycle.models.probit_ar.averaged.draws import draw_equations
from defaultcycle.models.probit_ar.averaged.likelihood import AveragedLikelihood
from defaultcycle.models.probit_ar.averaged.outlook import AveragedProbits
from defaultcycle.models.probit_ar.drivers import Drivers, periods_a_year
from defaultcycle.models.probit_ar.results import ProbitARResults
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.summary import Block

#: What every summary of such a fit says of its outlook.
OUTLOOK_NOTE = (
    "The parameters are those of the likeliest equation, and an outlook averages all of them by their weights. After "
    "its first year it returns to the sample's mean and variance."
)


class AveragedResults(ProbitARResults):
    """A fitted `ProbitAR` that averages equations. `params`, `process` and the residuals are the likeliest one's.

    `parameter_draws` have a coefficient for each lag of the highest order.
    """

    _likelihood: AveragedLikelihood

    @property
    def _is_regression(self) -> bool:
        return False

    @property
    def order_weights(self) -> pandas.Series:
        """The probability of each order of the autoregression, given the data."""
        return self._weights_by(self._likelihood.recursion.order, "lags")

    def _weights_by(self, values: Array, name: str) -> pandas.Series:
        return pandas.Series(self._likelihood.recursion.weights, name="weight").groupby(values).sum().rename_axis(name)

    @cached_property
    def probits(self) -> AveragedProbits:
        """What the fit says of the probits in its sample, and of those that follow."""
        return AveragedProbits(self._likelihood, None, self.estimate.params, Drivers(self.sample, self._series))

    def _equations(self, uncertainty: bool, seed: Seed) -> Draws:
        return draw_equations([(self._likelihood, self.estimate.params)], np.eye(1), uncertainty, seed)[0]

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        return self._equations(True, seed)

    def _draws(self, uncertainty: bool, seed: Seed, executor: Executor | None = None) -> Draws:
        """Even known estimates are a mixture. After `apply` the variance is this sample's, so the draws are too."""
        return self.parameter_draws(seed) if uncertainty else self._equations(False, seed)

    def implied_rho(self) -> float:
        """Return the asset correlation that the variance of the fitted sample's probits implies."""
        series = self._likelihood.recursion.series
        variance = float(series.y[series.used].var())
        return variance / (1 + variance)

    def likelihood_of(self) -> Hashable | None:
        return "as rates" if self.model.counted else None, super().likelihood_of()

    def _one_step_pds(self) -> Array:
        return self._likelihood.one_step_pds(self.estimate.params)

    def _predicted(self) -> OneStep:
        pds, scores = self._one_step_pds(), self._likelihood.normal_scores(self.estimate.params)
        rows, counts = np.arange(self._series.first, len(self._series.y)), self._likelihood.counts
        return OneStep(rows, pds if counts is None else counts.obligors[rows] * pds, scores, scores)

    def _errors_in_time(self) -> Array:
        return self.one_step.quantile_residuals()

    def cautions(self) -> list[FitWarning]:
        """A root beyond 1 needs no warning, since no outlook follows it for more than a year."""
        return DefaultResults.cautions(self)

    def choices(self) -> dict[str, Any]:
        """Return what was chosen and how firmly, by the summary's labels."""
        likelihood, found = self._likelihood, dict[str, Any]()
        if len(self.order_weights) > 1:
            found |= {"Likeliest lags": self.model.lags}
        if len(likelihood.law.discounts) > 1:
            recursion = likelihood.recursion
            found["Weight of drift"] = recursion.weights[recursion.discount < 1].sum()
            found["Degrees of freedom"] = likelihood.paths.degrees_of_freedom[recursion.likeliest, -1]
        return found

    def _facts(self) -> list[tuple[str, Any]]:
        return [*super()._facts(), ("Shocks", self._likelihood.law.title)]

    def _details(self, alpha: float) -> tuple[list[Block], list[str]]:
        likelihood, recursion, drivers = self._likelihood, self._likelihood.recursion, self.probits.drivers
        sigma2_now = self.estimate.params[-1] * likelihood.relative_variances[-1]
        facts = [*self.choices().items(), ("Shocks' scale now", np.sqrt(sigma2_now))]
        facts += [("Over the sample", np.sqrt(recursion.mean_square)), ("Long-run rho", self.implied_rho())]
        notes = [OUTLOOK_NOTE, str(self.test_serial_correlation())]
        if drivers.has_macro:
            gamma = self._series.split(self.estimate.params).gamma
            facts.append(("Macro autocorrelation", float(self._fitted.probits.drivers.macro_persistence(gamma))))
            notes.append("Without a scenario, the macro impact persists by that autocorrelation.")
        if likelihood.counts is not None:
            notes.append(
                f"Counts are taken as rates. About {likelihood.noise_share:.0%} of the shocks' variance is then their "
                "sampling noise, which the outlook keeps."
            )
        if calendar.per_year(self.sample.reference.periods) is None:
            notes.append(f"The periods' length is not known, so {periods_a_year(self.sample)} count as a year.")
        tables = {
            "Weight of each order": self.order_weights.to_frame(),
            "Weight of each discount of the variance; 1 is no drift": self._weights_by(
                recursion.discount, ""
            ).to_frame(),
        }
        return [Block.facts(facts), *weight_tables(tables)], notes


def weight_tables(tables: dict[str, pandas.DataFrame]) -> list[Block]:
    """Lay out some weights by title, with the choices across. A table of one choice is left out."""
    shown = {title: table.map("{:.0%}".format).rename(index="{:g}".format).T for title, table in tables.items()}
    return [Block.of(table, title) for title, table in shown.items() if table.shape[1] > 1]
