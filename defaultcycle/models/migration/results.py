"""The results of `VasicekMigration`. The symbols k, sigma and ``theta`` are those of `likelihood`.

Estimation error
----------------
The approximation is ours. Draws start from the large-sample normal distribution of ``theta``. But sigma is the standard
deviation of a short history of factors, whose distribution is skewed. A sample standard deviation on nu degrees of
freedom has the variance sigma^2 / (2 nu), which gives nu. A draw of sigma is then, as in a regression,

    sigma w,    w = sqrt(nu / X),    X ~ chi2(nu - 1 - terms),    nu = sigma^2 / (2 Var(sigma)),             (1)

with X at the quantile that matches the normal draw. The thresholds' common error and the macro terms' are those of a
regression on the periods' factors, so they are multiplied by w too. For the same reason the macro terms' intervals are
Student's, with T - 1 - terms degrees of freedom for T periods, and an error that is corrected for those.

The long run
------------
With macro terms, the long-run matrix is the mean over the fitted periods of the matrix at each one's terms.

The last factor
---------------
With an autocorrelation, the outlook starts from a normal distribution of the last z, with its mean m and its variance
given the counts. The counts fix the shift sigma z better than z, so it is the shift that is taken as linear in the
parameters. With m_k and m_sigma the derivatives of m, a draw (k + dk, sigma + dsigma) has the mean

    (sigma (m + m_k'dk) + (m + sigma m_sigma) dsigma) / (sigma + dsigma).                                    (2)
"""

from collections.abc import Hashable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas
from scipy import linalg, special

from defaultcycle import plots
from defaultcycle._typing import Array, Seed
from defaultcycle.errors import DataError
from defaultcycle.models.base.default_results import DefaultResults, law_name
from defaultcycle.models.base.diagnosed_results import persistence_notes
from defaultcycle.models.base.migrations import MigrationModel, RatingRegressors
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.migration.likelihood import MigrationLikelihood
from defaultcycle.models.migration.macro import MacroTerms
from defaultcycle.models.scenarios.scenario import next_periods, warn_of_idle_scenario
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.models.vasicek.likelihood import MAX_AR
from defaultcycle.models.vasicek.parameters import rho_of
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.optimize import Optimum, covariance
from defaultcycle.numerics.ordered_probit import FAR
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
#: Stands for a sigma of 0. It moves no probability by more than its square.
_LEAST_LOADING = 1e-6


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
    macro : MacroTerms or None
        The macro terms.
    """

    model: MigrationModel
    title = "Rating migration under one factor"

    def __init__(
        self,
        model: MigrationModel,
        estimate: Estimate,
        likelihood: MigrationLikelihood,
        complete: MigrationLikelihood,
        macro: MacroTerms | None,
    ) -> None:
        super().__init__(model, estimate)
        self._likelihood = likelihood
        self._complete, self._macro = complete, macro
        self._sigma_at = likelihood.sigma_at
        self._theta = likelihood.working(estimate.params)

    @cached_property
    def _optimum(self) -> Optimum:
        return self._likelihood.problem.at(self._theta)

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        """Return the profile-likelihood intervals of rho and any autocorrelation, and the macro terms' t intervals."""
        problem = self._likelihood.problem
        low, high = rho_of(np.array(problem.profile_interval(self._optimum, self._sigma_at, alpha)))
        intervals = {"rho": (low, high)}
        if self._likelihood.ar:
            intervals["ar.L1"] = problem.profile_interval(self._optimum, -1, alpha)
        periods, names = int(self.model.used_periods.sum()), self._macro.names if self._macro else []
        freedom = periods - 1 - len(names)
        for name in names:
            half = special.stdtrit(freedom, 1 - alpha / 2) * self.bse[name] * np.sqrt(periods / freedom)
            intervals[name] = self.params[name] - half, self.params[name] + half
        return intervals

    @property
    def factor(self) -> pandas.Series:
        """The credit index Z by period: the factor's mean given the migrations. Low is bad."""
        return pandas.Series(self._complete.integrate(self._theta).mean, self.sample.periods, name="factor")

    def predict(self, z: Any = None, exog: Any = None) -> pandas.DataFrame:  # type: ignore[override]
        """Give the migration matrix for one period.

        Parameters
        ----------
        z : float, optional
            The factor, for the point-in-time matrix; low is bad. By default the matrix is the mean over it.
        exog : DataFrame, optional
            The macro terms' raw columns, by date if they have lags. By default the matrix is the mean over the sample.

        Returns
        -------
        DataFrame
            Probabilities, with a row for each starting rating and a column for each final one. For several rows of
            `exog` the matrices are stacked, under those rows' labels.
        """
        z, exog = (None, z) if isinstance(z, pandas.DataFrame | Mapping) and exog is None else (z, exog)
        if exog is not None and self._macro is None:
            raise DataError("This model has no regressors: leave out exog, and give the factor as z=.")
        at, theta, states = self._likelihood.macro_at, self._theta, self.model.scale.states
        labels, terms = (None, self._fitted_terms) if exog is None or self._macro is None else self._macro.at(exog)
        thresholds, sigma = theta[: at.start] + (terms @ theta[at])[:, None], theta[self._sigma_at]
        thresholds = thresholds / np.hypot(1, sigma) if z is None else thresholds - sigma * scalar("z", z).numbers()
        found = matrices(self._likelihood.table(thresholds))
        if labels is None or len(labels) == 1:
            return pandas.DataFrame(found.mean(axis=0), states, states)
        return pandas.DataFrame(
            found.reshape(-1, len(states)), pandas.MultiIndex.from_product([labels, states]), states
        )

    @property
    def _fitted_terms(self) -> Array:
        """The macro terms of the fitted periods; without any, one empty row."""
        return np.zeros((1, 0)) if self._macro is None else self._macro.exog[self.model.used_periods]

    def _long_run_index(self, index: CreditIndex, b: Array) -> CreditIndex:
        """Return the index whose matrix is the long-run one, and whose factor has the macro terms' variance too."""
        shifts = b @ self._fitted_terms.T  # draws by periods
        scale, loading = np.hypot(1, index.loading)[:, None, None], np.hypot(index.loading, shifts.std(axis=1))
        or_worse = np.mean([ndtr((index.thresholds + shift[:, None, None]) / scale) for shift in shifts.T], axis=0)
        thresholds = np.clip(ndtri(or_worse) * np.hypot(1, loading)[:, None, None], -FAR, FAR)
        return replace(index, thresholds=thresholds, loading=loading)

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        """Return equally likely draws of ``params`` by equation (1). The first is the estimate."""
        theta, at = self._theta, self._sigma_at
        if np.isnan(self.estimate.model_cov.diagonal()).any():
            raise DataError("Estimation error needs a fit inside the parameters' range; see the fit's warnings.")
        cov, terms = covariance(self._optimum.hessian), self._likelihood.exog.shape[1]
        errors = ndtri(sobol(_DRAWS, len(theta), seed)) @ covariance_root(cov).T
        nu = max(theta[at] ** 2 / (2 * cov[at, at]), _LEAST_DEGREES_OF_FREEDOM)
        upper_tail = ndtr(errors[:, at] / np.sqrt(cov[at, at]))
        w = np.sqrt(nu / special.chdtri(max(nu - terms, _LEAST_DEGREES_OF_FREEDOM) - 1, upper_tail))
        # The errors of the thresholds' level and of b, by generalised least squares.
        common = linalg.block_diag(np.ones((at - terms, 1)), np.eye(terms))
        weights = np.linalg.solve(cov[:at, :at], common)
        common_errors = errors[:, :at] @ weights @ np.linalg.solve(common.T @ weights, common.T)
        draws = theta + errors
        draws[:, :at] += (w - 1)[:, None] * common_errors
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
            A scenario: the macro terms' raw columns by date. `lag` and `dlog` continue from the stored history.
        conditional : bool
            With ``ar=1``, whether the factor starts from the last period's, or in its stationary distribution.
            With macro terms and no scenario, False gives the long run.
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
        if exog is not None and self._macro is None:
            warn_of_idle_scenario()
        periods = next_periods(self.sample, steps)
        draws = self._draws(uncertainty, seed, executor)
        at = self._sigma_at
        thetas = self._likelihood.working(draws.params)
        process = Stationary.standard(thetas[:, at + 1 :])
        macro_at = self._likelihood.macro_at
        index = CreditIndex(self._likelihood.table(thetas[:, : macro_at.start]), thetas[:, at], process, draws.weights)
        factor, long_run = process.factor(draws.weights, len(periods)), index
        if conditional and self._likelihood.ar:
            factor = self._after_the_sample(factor, thetas)
        if self._macro is not None:
            long_run = self._long_run_index(index, thetas[:, macro_at])
            if exog is None and not conditional:
                index = long_run
            else:  # The terms enter as the factor's mean, which needs a loading above 0.
                index = replace(index, loading=np.maximum(index.loading, _LEAST_LOADING))
                shifts = thetas[:, macro_at] @ self._macro.ahead(len(periods), exog).T
                factor = replace(factor, mean=factor.mean + shifts / index.loading[:, None])
        grades = pandas.Index(self.model.scale.states[:-1], name="rating")
        every = np.ones(len(grades), dtype=bool)
        ratings = RatingRegressors(grades, self.sample.options["rating_from"].name, every, every)
        law = CreditIndexLaw(
            name=law_name("VasicekMigration", steps, uncertainty),
            periods=periods,
            long_run=MigrationLongRun(regressors=ratings, draws=draws.axis, cumulative=long_run.stationary_cumulative),
            index=index,
            long_run_index=long_run,
            factor=factor,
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
        matrix, thresholds = self.predict().iloc[:-1], self._likelihood.macro_at.start
        cycle = Block("", parameters.header, parameters.rows[thresholds:])
        long_run = Block.of(matrix.map(lambda share: f"{100 * share:.2f}"), "Long-run matrix, in percent")
        notes = [f"rho is the asset correlation. {self._interval_note('rho', 'from the profile likelihood')}"]
        notes.append(
            "A threshold is the probit of ending in that rating or a worse one. Migrations never seen have none."
        )
        if self._macro is not None:
            notes.append(
                "A macro term is added to every threshold, so a positive one means more downgrades and defaults. "
                + self._interval_note("a macro term", "Student's, by the number of periods")
            )
        if (riskless := matrix.iloc[:, -1] == 0).any():
            notes.append(f"No default was seen from {listing(matrix.index[riskless])}, so that one-period PD is 0.")
        if not self._likelihood.ar and calendar.ordinals(self.sample.periods) is not None:
            notes += persistence_notes(self.factor.to_numpy()[~self.sample.excluded_periods], "ar=1")
        blocks = [facts, cycle, long_run, Block("Thresholds", parameters.header, parameters.rows[:thresholds])]
        return blocks, notes + self.model.scale_notes + self._provenance()
