"""Pederzoli's (2007) law: each period's rates are those of its regime, expansion or recession.

In draw j and regime r, a loan with the regressors x has at step t the default rate

    p[t] = exp(x[t]'b[j, r] + its shift).                                                                        (1)

A loan's own long-run PD is scaled by each regime as its grade's rate is or, if the portfolio does not say the grade,
as the whole sample's is. With m[r] that rate and w[r] the regimes' long-run probabilities, its shift in regime r is

    s + log(m[r] / (w[0] m[0] + w[1] m[1])).                                                                     (2)

The second term is the offset, by draws, regimes and groups. Without a macro path, exp(s) is the own PD for one period.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.distributions.counts import CountLaw
from defaultcycle.numerics.roots import bisect
from defaultcycle.outlook.count_laws import NegativeBinomials
from defaultcycle.outlook.law import SAMPLE_SIZES, cumulative_pds, paths_for, ratio_or_one
from defaultcycle.outlook.loans import Loans, Regressors
from defaultcycle.outlook.long_run import Calibrated, LongRun, shifts_by_knots
from defaultcycle.outlook.processes.poisson import PastRates, PoissonLaw, PoissonStates, log_linear_features
from defaultcycle.outlook.processes.regime_chain import RegimeChains
from defaultcycle.outlook.rate_laws import DiscreteRates
from defaultcycle.outlook.shifts import LOG_SCALE, PDStates

#: The accuracy of the log of a PD for one period that is solved from one for several.
_ACCURACY = 1e-11


@dataclass(frozen=True, kw_only=True)
class RegimeLaw(PoissonLaw):
    """The law (1). `coefficients` holds b, as draws by regimes by terms."""

    chains: RegimeChains
    coefficients: Array

    def simulate(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        for regime, rates in zip(self.chains.regimes(draw, normals), self._regime_rates(loans)):
            yield rates[draw, regime]

    @property
    def unconditional(self) -> "RegimeLaw":
        return replace(self, chains=self.chains.stationary(self.steps))

    def _regime_rates(self, loans: Loans, draws: Array | slice = slice(None)) -> Iterator[Array]:
        """Yield (1) step by step, as draws by regimes by groups. A PD is at most 1."""
        exog, shift, _, offset = self.long_run.calibrate(loans)
        for step in range(self.steps):
            if step < len(exog):
                rates = np.exp(self.coefficients @ exog[step].T + shift + offset)[draws]
                rates = np.minimum(rates, self._ceiling(loans))
            yield rates

    @property
    def work(self) -> int:
        return 2 * len(self.draws) * self.steps

    def _regime_probabilities(self) -> Array:
        """Return the probability of each regime given each draw, as draws by regimes by steps."""
        held, found = np.tile([1.0, 0.0], (len(self.draws), 1)), []
        for step in range(self.steps):
            held = np.einsum("jr,jrs->js", held, self.chains.switching(step))
            found.append(held)
        return np.stack(found, axis=-1)

    def rates(self, loans: Loans) -> DiscreteRates:
        weights = self.draws.weights[:, None, None] * self._regime_probabilities()
        values = np.stack(list(self._regime_rates(loans)), axis=2)
        return DiscreteRates(weights.reshape(-1, self.steps, 1), values.reshape(-1, *values.shape[2:]))

    def _hazards(self, loans: Loans) -> Array:
        return _mean_hazards(self.chains, self._regime_rates(loans))

    def hazards_by_draw(self, loans: Loans, draws: Array) -> Array:
        rates = np.stack(list(self._regime_rates(loans, draws)), axis=2)
        return np.asarray(np.einsum("jrt,jrtk->jtk", self._regime_probabilities()[draws], rates))

    def features(self, loans: Loans) -> Array:
        return log_linear_features(self.long_run, self.coefficients, loans)

    def count_law(self, loans: Loans, count: Array) -> CountLaw:
        means = (next(self._regime_rates(loans)) @ count).ravel()
        weights = self.draws.weights[:, None] * self._regime_probabilities()[:, :, 0]
        return NegativeBinomials(weights.ravel(), means, np.zeros(len(means)))

    def states_work(self, loans: Loans) -> int:
        return int(min(len(self.draws) * 2**self.steps, paths_for(self.steps, SAMPLE_SIZES[0]))) * self.steps

    def states(self, loans: Loans, loss_on_default: Array, size: int) -> PoissonStates:
        weights, regimes = self.chains.paths(paths_for(self.steps, size))
        alive, expected = np.ones((*weights.shape, len(loans))), np.zeros((*weights.shape, len(loans)))
        for bad, rates in zip(regimes[:, :, :, None], self._regime_rates(loans)):
            rate = np.where(bad, rates[:, 1:], rates[:, :1])
            expected += alive * rate
            if self._are_pds(loans):
                alive *= 1 - rate
        states = self.chains.as_states(weights, expected)
        return PoissonStates(states.weights, states.pds[:, :, None], np.zeros((weights.size, 1)), states.sampled)


def _mean_hazards(chains: RegimeChains, rates: Iterable[Array]) -> Array:
    """Return the hazards as steps by groups, exactly: survival and the regime together are a Markov chain."""
    alive, hazards = np.outer(chains.weights, [1, 0])[:, :, None], []
    for step, rate in enumerate(rates):
        alive = chains.switching(step).swapaxes(1, 2) @ alive
        defaulting = np.sum(alive * rate, axis=(0, 1))
        hazards.append(ratio_or_one(defaulting, np.broadcast_to(alive.sum(axis=(0, 1)), defaulting.shape)))
        alive = alive * (1 - rate)
    return np.array(hazards)


@dataclass(frozen=True)
class RegimeRates:
    """By draw: b of (1), and the `overall` rate of the whole sample in each regime, up to a common multiple."""

    coefficients: Array
    overall: Array

    def take(self, draws: Array | slice) -> "RegimeRates":
        """Keep some draws."""
        return RegimeRates(self.coefficients[draws], self.overall[draws])

    def offset(self, regressors: Regressors, rows: pandas.DataFrame, p_recession: Array) -> Array:
        """Compute the second term of (2), where w[1] is `p_recession`: one for each draw, or one for all."""
        if regressors.covers(rows):
            log_rates = self.coefficients @ regressors.mean_matrix(rows).T
        else:
            log_rates = np.log(self.overall)[:, :, None]
        w = np.column_stack([1 - p_recession, p_recession])[:, :, None]
        return np.asarray(log_rates - np.log(np.sum(w * np.exp(log_rates), axis=1, keepdims=True)))


@dataclass(frozen=True, kw_only=True)
class StationaryRegimes(LongRun):
    """The long run of (1) in which the regime has each draw's stationary law."""

    chains: RegimeChains
    rates: RegimeRates

    def stationary_hazards(self, loans: Loans, draws: Array, steps: int) -> Array:
        pds = LOG_SCALE.pds(self.rates.coefficients[draws] @ self.regressors.mean_matrix(loans.rows).T, 0.0)
        p = self.chains.long_run[draws, None, None]
        return np.asarray((1 - p) * pds[:, :1] + p * pds[:, 1:])

    def _offset(self, loans: Loans, draws: Array | slice) -> Array:
        return self.rates.take(draws).offset(self.regressors, loans.rows, self.chains.long_run[draws])

    def _matched(self, loans: Loans, pd: Array, draws: Array | slice) -> Calibrated:
        shift = shifts_by_knots(partial(self._shifts, draws=draws), loans, pd)
        return Calibrated(self.regressors.change(loans.rows), shift, offset=self._offset(loans, draws))

    def _shifts(self, loans: Loans, pd: Array, draws: Array | slice) -> Array:
        """Return the s of (2) under which the stationary chains give `pd` over the loans' periods."""
        weights = self.chains.weights[draws] / self.chains.weights[draws].sum()
        p, offset = self.chains.long_run[draws], self._offset(loans, draws)
        by_regime = weights[:, None] * np.column_stack([1 - p, p])
        centre = np.broadcast_to(offset, (len(p), 2, len(pd))).reshape(1, -1, len(pd))
        in_one_period = LOG_SCALE.shift_to(PDStates(by_regime.reshape(1, -1), centre), pd)
        if loans.pd_periods == 1:
            return in_one_period
        chains = RegimeChains.starting(weights, self.chains.long_run_recession[draws], p, loans.pd_periods)

        def reached(shift: Array) -> Array:
            hazards = _mean_hazards(chains, repeat(LOG_SCALE.pds(offset + shift, 0.0), loans.pd_periods))
            return np.asarray(cumulative_pds(hazards)[-1] >= pd)

        return bisect(reached, np.log(pd / loans.pd_periods), in_one_period, _ACCURACY)


@dataclass(frozen=True)
class PastRegimes(PastRates):
    """The rates (1) in the sample, at the `estimate`. `recession` is each period's probability given all the data."""

    estimate: RegimeRates
    recession: Array
    #: The draws of the law that this past belongs to.
    drawn: RegimeRates

    @property
    def size(self) -> int:
        return 2 * len(self.recession)

    def states(self, regressors: Regressors, rows: pandas.DataFrame, exog: Array) -> PDStates:
        centre = (exog @ self.estimate.coefficients[0].T).swapaxes(1, 2)
        weights = np.column_stack([1 - self.recession, self.recession])
        return PDStates(weights, np.broadcast_to(centre, (*weights.shape, len(rows))))

    def typical_states(self, regressors: Regressors, rows: pandas.DataFrame) -> PDStates:
        states = self.states(regressors, rows, regressors.past_change(rows))
        offset = self.estimate.offset(regressors, rows, self.recession.mean(keepdims=True))
        return states._replace(centre=states.centre + offset)

    def typical_loan(self, regressors: Regressors, rows: pandas.DataFrame, draws: Array | slice) -> Calibrated:
        offset = self.drawn.take(draws).offset(regressors, rows, self.recession.mean(keepdims=True))
        return Calibrated(regressors.change(rows), np.zeros(len(rows)), offset=offset)
