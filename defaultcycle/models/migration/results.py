"""The results of `VasicekMigration`. The symbols k, sigma and ``theta`` are those of `likelihood`.

Estimation error
----------------
The approximation is ours. Draws start from the large-sample normal distribution of ``theta``. But sigma is the standard
deviation of a short history of factors, whose distribution is skewed. A sample standard deviation on nu degrees of
freedom has the variance sigma^2 / (2 nu), which gives nu. A draw of sigma is then, as in a regression,

    sigma w,    w = sqrt(nu / X),    X ~ chi2(nu - 1),    nu = sigma^2 / (2 Var(sigma)),                     (1)

with X at the quantile that matches the normal draw. The thresholds' common error is that of the factors' mean, so it is
multiplied by w too.

The last factor
---------------
With an autocorrelation, the outlook starts from a normal distribution of the last z, with its mean m and its variance
given the counts. The counts fix the shift sigma z better than z, so it is the shift that is taken as linear in the
parameters. With m_k and m_sigma the derivatives of m, a draw (k + dk, sigma + dsigma) has the mean

    (sigma (m + m_k'dk) + (m + sigma m_sigma) dsigma) / (sigma + dsigma).                                    (2)
"""

from collections.abc import Hashable
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import pandas
from scipy import special

from defaultcycle import plots
from defaultcycle._typing import Array, Seed
from defaultcycle.errors import DataError
from defaultcycle.models.base.default_results import DefaultResults, law_name
from defaultcycle.models.base.diagnosed_results import persistence_notes
from defaultcycle.models.base.migrations import MigrationModel, RatingRegressors
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.migration.likelihood import MigrationLikelihood
from defaultcycle.models.scenarios.scenario import next_periods, warn_of_idle_scenario
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.models.vasicek.likelihood import MAX_AR
from defaultcycle.models.vasicek.parameters import rho_of
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.optimize import Optimum, covariance
from defaultcycle.numerics.sampling.quasi_random import covariance_root, sobol
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.processes.credit_index import CreditIndex, CreditIndexLaw, matrices
from defaultcycle.outlook.processes.factor import Factor, Start, Stationary
from defaultcycle.outlook.processes.migration import MigrationLongRun
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import listing, scalar
from defaultcycle.tables.summary import Block

#: The number of Sobol draws of the parameters. More would steady a high quantile, and cost time in proportion.
_DRAWS = 1024
#: A weakly identified sigma gets at least this nu in equation (1), so that its draws have a mean.
_LEAST_DEGREES_OF_FREEDOM = 3


class VasicekMigrationResults(DefaultResults):
    """A fitted `VasicekMigration`. `conf_int` gives profile-likelihood intervals for rho and ``ar.L1``.

    Parameters
    ----------
    model : VasicekMigration
        The model that was fitted.
    estimate : Estimate
        The parameters, their covariance and the fit's warnings.
    likelihood, complete : MigrationLikelihood
        The likelihood of the periods that were fitted, and that of all periods, from which the factor is read.
    """

    model: MigrationModel
    title = "Rating migration under one factor"

    def __init__(
        self,
        model: MigrationModel,
        estimate: Estimate,
        likelihood: MigrationLikelihood,
        complete: MigrationLikelihood,
    ) -> None:
        super().__init__(model, estimate)
        self._likelihood = likelihood
        self._complete = complete
        self._sigma_at = likelihood.sigma_at
        self._theta = likelihood.working(estimate.params)

    @cached_property
    def _optimum(self) -> Optimum:
        return self._likelihood.problem.at(self._theta)

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        """Return the profile-likelihood intervals of rho and of any autocorrelation."""
        problem = self._likelihood.problem
        low, high = rho_of(np.array(problem.profile_interval(self._optimum, self._sigma_at, alpha)))
        intervals = {"rho": (low, high)}
        if self._likelihood.ar:
            intervals["ar.L1"] = problem.profile_interval(self._optimum, -1, alpha)
        return intervals

    @property
    def factor(self) -> pandas.Series:
        """The credit index Z by period: the factor's mean given the migrations. Low is bad."""
        return pandas.Series(self._complete.integrate(self._theta).mean, self.sample.periods, name="factor")

    def predict(self, z: float | None = None) -> pandas.DataFrame:
        """Give the migration matrix for one period.

        Parameters
        ----------
        z : float, optional
            The factor, for the point-in-time matrix; low is bad. By default the matrix is the long-run one.

        Returns
        -------
        DataFrame
            Probabilities, with a row for each starting rating and a column for each final one.
        """
        thresholds = self.estimate.params[: self._sigma_at]
        if z is not None:
            thresholds = self._theta[: self._sigma_at] - self._theta[self._sigma_at] * scalar("z", z).numbers()
        states = self.model.scale.states
        return pandas.DataFrame(matrices(self._likelihood.table(thresholds)), states, states)

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        """Return equally likely draws of ``params`` by equation (1). The first is the estimate."""
        theta, at = self._theta, self._sigma_at
        if np.isnan(self.estimate.model_cov.diagonal()).any():
            raise DataError("Estimation error needs a fit inside the parameters' range; see the fit's warnings.")
        cov = covariance(self._optimum.hessian)
        errors = ndtri(sobol(_DRAWS, len(theta), seed)) @ covariance_root(cov).T
        nu = max(theta[at] ** 2 / (2 * cov[at, at]), _LEAST_DEGREES_OF_FREEDOM)
        upper_tail = ndtr(errors[:, at] / np.sqrt(cov[at, at]))
        w = np.sqrt(nu / special.chdtri(nu - 1, upper_tail))
        # The thresholds' common error is the generalised least-squares mean of their errors.
        weights = np.linalg.solve(cov[:at, :at], np.ones(at))
        common_error = errors[:, :at] @ weights / weights.sum()
        draws = theta + errors
        draws[:, :at] += ((w - 1) * common_error)[:, None]
        draws[:, at] = theta[at] * w
        draws[:, at + 1 :] = np.clip(draws[:, at + 1 :], -MAX_AR, MAX_AR)
        draws[0] = theta
        return Draws(self._likelihood.natural(draws), np.full(_DRAWS, 1 / _DRAWS))

    def _after_the_sample(self, factor: Factor, thetas: Array) -> Factor:
        """Return the stationary `factor`, started instead from the last z: equation (2) for each row of `thetas`."""
        theta, at = self._theta, self._sigma_at
        sigma = theta[at]
        given_counts = self._complete.integrate(theta)
        m = given_counts.mean[-1]
        slopes = self._complete.derivatives(theta, given_counts).of_last_factor
        variance = given_counts.probability[-1] @ (given_counts.z[-1] - m) ** 2
        means = m + (thetas[:, :at] - theta[:at]) @ slopes[:at]
        if sigma > 0:
            means = (sigma * means + (m + sigma * slopes[at]) * (thetas[:, at] - sigma)) / thetas[:, at]
        variances = np.full((len(thetas), 1, 1), variance)
        # The outlook's factor is minus z.
        return Factor.after(factor.weights, factor.ar, factor.mean, factor.shock_sd, Start(-means[:, None], variances))

    def outlook(
        self,
        steps: int = 1,
        exog: Any = None,
        *,
        conditional: bool = True,
        uncertainty: bool = False,
        seed: Seed = 0,
        executor: Executor | None = None,
    ) -> Outlook:
        """Look ahead to the next periods, in which obligors migrate by the matrix that each period's factor gives.

        A portfolio needs a column ``rating``, or one named as the formula's starting rating. A loan's own PD moves with
        its grade's cumulative PD, at a fixed distance on the probit scale.

        Parameters
        ----------
        steps : int
            The number of periods of the data.
        exog : DataFrame, optional
            The model has no regressors, so a scenario has no effect, and there is a warning.
        conditional : bool
            With ``ar=1``, whether the factor starts from the last period's, or in its stationary distribution.
        uncertainty : bool
            Whether to integrate the estimation error in. By default the estimates count as known.
        seed : int or Generator
            The seed of the parameters' draws.
        executor : concurrent.futures.Executor, optional
            It is not used, as the draws are cheap.

        Returns
        -------
        Outlook
            Forecasts, term structures, loss distributions and provisions are read from it.
        """
        if exog is not None:
            warn_of_idle_scenario()
        periods = next_periods(self.sample, steps)
        draws = self._draws(uncertainty, seed, executor)
        at = self._sigma_at
        thetas = self._likelihood.working(draws.params)
        process = Stationary.standard(thetas[:, at + 1 :])
        index = CreditIndex(self._likelihood.table(thetas[:, :at]), thetas[:, at], process, draws.weights)
        factor = process.factor(draws.weights, len(periods))
        grades = pandas.Index(self.model.scale.states[:-1], name="rating")
        every = np.ones(len(grades), dtype=bool)
        ratings = RatingRegressors(grades, self.sample.options["rating_from"].name, every, every)
        law = CreditIndexLaw(
            name=law_name("VasicekMigration", steps, uncertainty),
            periods=periods,
            long_run=MigrationLongRun(regressors=ratings, draws=draws.axis, cumulative=index.stationary_cumulative),
            index=index,
            factor=self._after_the_sample(factor, thetas) if conditional and self._likelihood.ar else factor,
        )
        return Outlook.of(law)

    def implied_rho(self) -> float:
        """Give the asset correlation by which models are compared.

        Returns
        -------
        float
            The estimate of rho.
        """
        return float(self.params["rho"])

    def likelihood_of(self) -> Hashable | None:
        """Identify the data that ``llf`` is the likelihood of.

        Returns
        -------
        hashable
            Equal for fits of the same migration counts, whose likelihoods can be compared.
        """
        return "migrations", self._likelihood.counts.tobytes()

    def plot(self, ax: Any = None) -> Any:
        """Draw the credit index by period.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Figure
        """
        z = self.factor
        return self._marked(plots.factor(ax, "Credit index Z", "standard deviations", z, 0, z.to_numpy() < 0), ax)

    def _contents(self, alpha: float) -> tuple[list[Block], list[str]]:
        """Return the summary's tables and its notes."""
        facts, parameters = self._overview(alpha)
        matrix = self.predict().iloc[:-1]
        cycle = Block("", parameters.header, parameters.rows[self._sigma_at :])
        long_run = Block.of(matrix.map(lambda share: f"{100 * share:.2f}"), "Long-run matrix, in percent")
        notes = [f"rho is the asset correlation. {self._interval_note('rho', 'from the profile likelihood')}"]
        notes.append(
            "A threshold is the probit of ending in that rating or a worse one. Migrations never seen have none."
        )
        if (riskless := matrix.iloc[:, -1] == 0).any():
            notes.append(f"No default was seen from {listing(matrix.index[riskless])}, so that one-period PD is 0.")
        if not self._likelihood.ar and calendar.ordinals(self.sample.periods) is not None:
            notes += persistence_notes(self.factor.to_numpy()[~self.sample.excluded_periods], "ar=1")
        blocks = [facts, cycle, long_run, Block("Thresholds", parameters.header, parameters.rows[: self._sigma_at])]
        return blocks, notes + self.model.scale_notes + self._provenance()
