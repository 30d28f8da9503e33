"""What a probit-AR process gives to an outlook, at given parameters or at draws of them.

The outlook's factor is the probit y itself, with a loading of 1. A period whose regressors are known follows equation
(18) of Hoese and Vogl (2005). In any other, V adds mu_V to the mean and sigma_V^2 to the variance of the shock. The
stationary law of y is their equation (5), and section 5.2 for two lags.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.models.base.sample import unusable
from defaultcycle.models.probit_ar.drivers import Drivers
from defaultcycle.models.probit_ar.latent import LatentSeries
from defaultcycle.models.probit_ar.likelihood import ProbitARLikelihood
from defaultcycle.models.scenarios.future import Future
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.numerics.autoregression import error_of_mean
from defaultcycle.outlook.draws import DrawAxis
from defaultcycle.outlook.law import Beginning
from defaultcycle.outlook.loans import Regressors
from defaultcycle.outlook.long_run import LongRun, SampleLongRun
from defaultcycle.outlook.processes.factor import Factor, Start, Stationary
from defaultcycle.outlook.processes.gaussian import GaussianLaw, PastFactor, StationaryProbits
from defaultcycle.outlook.processes.seed_check import warn_if_seed_decides


def stationary_probits(process: Stationary, draws: DrawAxis, steps: int) -> StationaryProbits:
    """Return the long run in which y has its stationary law."""
    no_coefficients, loading = np.zeros((len(draws), 0)), np.ones((len(draws), 1))
    return StationaryProbits(
        regressors=Regressors(),
        draws=draws,
        process=process,
        coefficients=no_coefficients,
        loading=loading,
        steps=steps,
    )


def probit_law(name: str, periods: pandas.Index, factor: Factor, long_run: LongRun) -> GaussianLaw:
    """Return the law in which every loan's probit is the `factor`. The macro impact is already part of that."""
    draws = len(long_run.draws)
    return GaussianLaw(
        name=name,
        periods=periods,
        long_run=long_run,
        factor=factor,
        coefficients=np.zeros((draws, 0)),
        loading=np.ones((draws, 1)),
    )


@dataclass(frozen=True, eq=False)
class FittedProbits:
    """What a fit at the estimates `params` says of the probits in its sample.

    `latent` is the process behind the counts, unless the fit takes the observed rates for true PDs.
    """

    likelihood: ProbitARLikelihood
    latent: LatentSeries | None
    params: Array
    drivers: Drivers

    @property
    def order(self) -> int:
        """The number of lags that the draws have."""
        return self.likelihood.series.order

    @property
    def is_memoryless(self) -> bool:
        """Whether every period has the same law."""
        return self.order == 0 and bool(self.likelihood.series.constant.all())

    def beginning(self, conditional: bool) -> Beginning:
        """Read the option ``conditional``."""
        return "last" if conditional else "stationary"

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        """Each period's mean probit given the data, and its standard deviation. A censored one stands at its mean."""
        if self.latent is not None:
            return self.latent.smoothed_probits(self.params)
        y, chain = self.likelihood.series.y, self.likelihood.chain
        return y if chain is None else chain.predictions(self.params[None]).values()[0], np.zeros(len(y))

    @cached_property
    def past(self) -> PastFactor:
        """The probits of the periods that were fitted."""
        series, (mean, sd) = self.likelihood.series, self._moments
        gamma, beta, _ = series.split(self.params)
        # A lasting change in V moves y by 1 / (1 - sum of beta) times as much, but not beyond what the sample shows.
        in_drive = float(error_of_mean(series.long_run_exog @ gamma))
        error = min(in_drive / max(1 - beta.sum(), np.finfo(float).eps), float(mean[series.used].std()))
        return PastFactor(np.zeros(0), np.ones(1), mean[series.used], sd[series.used], error)

    def states_after(self, periods: Array) -> Start:
        """Return the last p probits after some `periods`, as equally likely nodes. Their errors are independent."""
        mean, sd = (values[periods[:, None] + np.arange(1 - self.order, 1)] for values in self._moments)
        return Start(mean, sd[:, :, None] ** 2 * np.eye(self.order), np.full(len(mean), 1 / len(mean)))

    def with_last_state(self, draws: Draws) -> Draws:
        """Give each draw the last p probits of the sample as its state or, if they are not observed, their law."""
        series, chain = self.likelihood.series, self.likelihood.chain
        last = len(series.y) - 1
        if draws.state is not None:
            return draws
        if self.latent is not None:
            return draws.with_states([self.latent.last_probits(params) for params in draws.params])
        if chain is None or series.order == 0:
            return replace(draws, state=np.tile(series.y[last + 1 - self.order :], (len(draws.weights), 1)))
        # The last rate may be censored. Many draws take one value of it each, and a lone one takes its whole law.
        if len(draws.weights) > 1:
            state = chain.last_values(draws.params, np.array([last]))
            return replace(draws, state=state, mean_state=np.tile(draws.weights @ state, (len(state), 1)))
        weights, nodes = chain.predictions(draws.params).given_own(last)
        return draws.with_states([(weights[0], nodes.T, np.zeros((1, 1)))])

    def stationary(self, draws: Draws) -> Stationary:
        """Return each draw's stationary law."""
        gamma, beta, sigma2 = self.likelihood.series.split(draws.params)
        impact = self.likelihood.series.macro_impact(gamma)
        return Stationary.of(beta, impact.mean, sigma2 + impact.variance)

    def stationary_draws(self, draws: Draws) -> Draws:
        """Return the draws that have a stationary law."""
        exists = self.stationary(draws).exists
        if not exists.any():
            raise DataError("No draw of the parameters is stationary, so the process has no long-run law.")
        return draws if exists.all() else draws.take(np.flatnonzero(exists))

    def factor_after(self, draws: Draws, future: Future, start: Start, fitted: "FittedProbits") -> Factor:
        """Return y in the periods of the `future`, after a `start`. What the calendar fixes is always known."""
        series = self.likelihood.series
        gamma, beta, sigma2 = series.split(draws.params)
        exog = future.exog[:, 0]  # steps by terms
        unknown = unusable(exog)
        is_fixed = self.drivers.by_calendar & np.isfinite(exog).all(axis=0) if unknown.any() else np.False_
        impact = series.macro_impact(np.where(is_fixed, 0, gamma))
        drive = gamma @ np.where(unknown[:, None] & ~is_fixed, 0, exog).T + impact.mean[:, None] * unknown
        shock_sd = np.sqrt(sigma2[:, None] + impact.variance[:, None] * unknown)
        return Factor.after(draws.weights, beta, drive, shock_sd, start)

    def factor_from_any_period(self, draws: Draws, steps: int, fitted: "FittedProbits") -> Factor:
        """Return y after a `fitted` period that is picked at random, with all the regressors unknown."""
        series = fitted.likelihood.series
        periods = np.flatnonzero(series.used & (np.arange(len(series.y)) >= self.order - 1))
        start = fitted.states_after(periods) if self.order else Start(np.zeros((1, 0)))
        unknown = Future(pandas.RangeIndex(steps), np.full((steps, 1, series.exog.shape[1]), np.nan), "everything")
        return self.factor_after(draws, unknown, start, fitted)

    def law(self, name: str, draws: Draws, future: Future, start: Beginning, fitted: "FittedProbits") -> GaussianLaw:
        """Return the law of the `future`'s periods. The long run is that of the sample that was `fitted`.

        For a stationary `start`, every draw must have a stationary law.
        """
        series, steps = self.likelihood.series, len(future.periods)
        process = self.stationary(draws)
        stationary = stationary_probits(process, draws.axis, steps)
        if start == "stationary" and series.order:
            warn_if_seed_decides(draws.weights, process.level, np.sqrt(process.variance))
        if start == "stationary" or self.is_memoryless:
            return probit_law(name, future.periods, process.factor(draws.weights, steps), stationary)
        long_run = SampleLongRun(
            regressors=Regressors(), draws=draws.axis, past=fitted.past, stationary=stationary, moves_own_pds=True
        )
        if start == "sample":
            return self._from_any_period(name, draws, future, long_run, fitted)
        draws = self.with_last_state(draws)
        law = probit_law(name, future.periods, self.factor_after(draws, future, draws.start(), fitted), long_run)
        if draws.mean_state is None:
            return law
        return replace(law, from_mean_start=self.factor_after(draws, future, Start(draws.mean_state), fitted))

    def _from_any_period(
        self, name: str, draws: Draws, future: Future, long_run: SampleLongRun, fitted: "FittedProbits"
    ) -> GaussianLaw:
        """Return the law after a fitted period that is picked at random. It keeps own PDs, as a stationary law does."""
        factor = partial(self.factor_from_any_period, draws, fitted=fitted)
        past, steps, each = fitted.past, len(future.periods), np.ones(len(draws.weights))
        sd = np.sqrt(past.mean.var() + np.mean(past.sd**2))
        like_the_past = Stationary(past.mean.mean() * each, np.zeros((len(each), 0)), sd * each)
        matched = replace(stationary_probits(like_the_past, draws.axis, steps), other_start=factor)
        return probit_law(
            name, future.periods, factor(steps), replace(long_run, stationary=matched, moves_own_pds=False)
        )
