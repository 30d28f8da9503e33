"""Laws in which each loan's probit is linear in one Gaussian factor: Vasicek's, and Hoese and Vogl's (2005).

In draw j, a loan with the regressors x and the loading sigma has at step t the probit

    x[t]'b[j] sqrt(1 + sigma[j]^2) + sigma[j] e[t] + its shift,                                                  (1)

where e is the factor of ``factor.py``. In `VasicekFit` that is minus z, and sigma is sqrt(rho / (1 - rho)). In
`ProbitAR` it is the probit itself, so that sigma is 1 and there is no x.

If e is normal with the mean m and the variance v, the mean PD is Phi of

    (x'b sqrt(1 + sigma^2) + sigma m + shift) / sqrt(1 + sigma^2 v).                                             (2)

So under a stationary law, a loan at x = 0 has the own PD Phi(q) if its shift is q sqrt(1 + sigma^2 v) - sigma m.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas
from scipy.interpolate import CubicSpline

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.probit_shift import finite_probit
from defaultcycle.numerics.sampling.quasi_random import even_draws
from defaultcycle.outlook.law import cumulative_pds, paths_for, ratio_or_one
from defaultcycle.outlook.loans import Loans, Regressors, knots_over
from defaultcycle.outlook.long_run import Calibrated, LongRun, Past
from defaultcycle.outlook.processes.bernoulli import BernoulliLaw
from defaultcycle.outlook.processes.factor import Factor, Stationary
from defaultcycle.outlook.processes.mixed_factor import mixed_factor_cycle
from defaultcycle.outlook.processes.probits import Probits, curve_paths
from defaultcycle.outlook.rate_laws import NormalProbits
from defaultcycle.outlook.reduction.states import States
from defaultcycle.outlook.shifts import PROBIT_SCALE, PDStates

#: Up to so many components of unlike spread are tabulated as one factor. For more, sampling them is quicker.
_MOST_TABULATED = 1024
#: So many draws stand for all in the law of a long-run rate.
_LONG_RUN_DRAWS = 256


@dataclass(frozen=True, kw_only=True)
class ProbitLaw(BernoulliLaw):
    """A law that can write any loans' probits as `Probits` of its `factor`. Their closed forms are its short cuts.

    Where estimation error leaves the rates a law in closed form, `exact_rates` gives it from the regressors.
    """

    factor: Factor
    exact_rates: Callable[[Array], NormalProbits] | None = None

    @abstractmethod
    def probits(self, loans: Loans) -> Probits:
        """Return the loans' probits as lines in the factor."""

    @property
    def shocks(self) -> int:
        """One normal variable picks a node, and the others make the factor's path."""
        return 1 + self.factor.shocks

    def simulate(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        component = self.factor.component(draw, ndtr(normals[0]))
        return self.probits(loans).along(component, self.factor.paths(component, normals[1:].copy()))

    def _closed_form(self, loans: Loans) -> NormalProbits | None:
        """Return `exact_rates`, unless there are none or the loans' shifts differ between the draws."""
        if self.exact_rates is None:
            return None
        calibrated = self.long_run.calibrate(loans)
        if np.ndim(calibrated.stretch) > 0:
            return None
        exact = self.exact_rates(calibrated.exog)
        return replace(exact, centre=exact.centre + calibrated.shift)

    @property
    def work(self) -> int:
        return curve_paths(self.factor) * self.steps

    def rates(self, loans: Loans) -> NormalProbits:
        return self._closed_form(loans) or self.probits(loans).rates()

    def hazards(self, loans: Loans) -> Array:
        means, hazards = self.probits(loans).hazards(self.steps)
        exact = self._closed_form(loans)
        return hazards if exact is None else np.minimum(exact.mean() * ratio_or_one(hazards, means), 1)

    def features(self, loans: Loans) -> Array:
        return self.probits(loans).features()

    def states(self, loans: Loans, loss_on_default: Array, size: int) -> States:
        return self.probits(loans).states(loss_on_default, paths_for(self.steps, size))

    def one_factor(self, loans: Loans, loss_on_default: Array) -> Cycle | None:
        if self.steps > 1:
            return None
        if len(loans) == 1 and (exact := self._closed_form(loans)) is not None:
            centre, sd = exact.centre[:, 0, 0], exact.sd[:, 0, 0]
            return mixed_factor_cycle(
                exact.weights, centre, sd, np.zeros(1), np.ones(1), loss_on_default, exact.mean()[0]
            )
        probits = self.probits(loans)
        centre, sd = self.factor.mean[:, 0], self.factor.sd[:, 0]
        if not probits.has_one_line or (np.ptp(sd) > 0 and len(sd) > _MOST_TABULATED):
            return None
        intercept, slope = (part[0] for part in probits.line(0, slice(1)))
        pd = probits.hazards(1).hazards[0]
        if len(centre) == 1:
            return Cycle(pd, intercept + slope * centre, slope * sd, np.zeros(len(pd), dtype=np.int64))
        return mixed_factor_cycle(self.factor.weights, centre, sd, intercept, slope, loss_on_default, pd)


@dataclass(frozen=True, kw_only=True)
class GaussianLaw(ProbitLaw):
    """The law (1). `coefficients` holds b, and `loading` holds sigma as draws by levels."""

    coefficients: Array
    loading: Array
    #: If each draw's start was drawn with it: the factor from that start's mean, for `hazards_by_draw`. The start's
    #: own randomness is no error of estimation.
    from_mean_start: Factor | None = None

    def probits(self, loans: Loans) -> Probits:
        level = self.regressors.level(loans.rows)
        scale = np.hypot(1, self.loading)
        return Probits.of(self.factor, self.long_run.calibrate(loans), level, self.coefficients, scale, self.loading)

    def hazards_by_draw(self, loans: Loans, draws: Array) -> Array:
        probits = replace(self.probits(loans), factor=self.from_mean_start or self.factor)
        return np.stack(list(probits.mean_rates(self.steps, draws)), axis=1)


@dataclass(frozen=True, kw_only=True)
class StationaryProbits(LongRun):
    """The long run of (1) in which each draw's factor has its stationary law, the `process`."""

    process: Stationary
    coefficients: Array
    loading: Array
    #: The steps of the outlook.
    steps: int
    #: If own PDs are matched to another start than the stationary one: the factor from there, over any steps.
    other_start: Callable[[int], Factor] | None = None

    def stationary_hazards(self, loans: Loans, draws: Array, steps: int) -> Array:
        """Compute (2) at the mean regressors."""
        loading = self.loading[draws][:, self.regressors.level(loans.rows)[-1]]
        centre = self.coefficients[draws] @ self.regressors.mean_matrix(loans.rows).T * np.hypot(1, loading)
        centre += loading * self.process.level[draws, None]
        return ndtr(centre / np.sqrt(1 + loading**2 * self.process.variance[draws, None]))[:, None]

    def rate_states(self, loans: Loans) -> tuple[Array, Array] | None:
        """Invert (2) in some equally likely draws."""
        if self.other_start is not None:
            return None
        draws = even_draws(self.draws.weights, min(len(self.draws), _LONG_RUN_DRAWS))
        if not len(draws := draws[self.process.exists[draws]]):
            raise DataError("The process is not stationary, so it has no long run from which an LGD could move.")
        spread = self.loading[draws][:, self.regressors.level(loans.rows)[-1]] * np.sqrt(
            self.process.variance[draws, None]
        )
        q = (
            finite_probit(self.stationary_hazards(loans, draws, 1)[:, 0])
            if loans.pd is None
            else self.calibrate(loans).shift
        )
        return PROBIT_SCALE.rates(
            PDStates(np.ones((len(draws), 1)), (q * np.hypot(1, spread))[:, None], spread[:, None])
        )

    def _matched(self, loans: Loans, pd: Array, draws: Array | slice) -> Calibrated:
        level = self.regressors.level(loans.rows)[0]
        is_closed_form = loans.pd_periods == 1 and self.other_start is None
        q = ndtri(pd) if is_closed_form else self._for_one_period(pd, loans.pd_periods, level)
        return self._with_probits(q, self.regressors.change(loans.rows))

    def _with_probits(self, q: Array, exog: Array) -> Calibrated:
        """Give loans the long-run PDs Phi(q) for one period. The stretch and the offset are draws by levels."""
        stretch = np.sqrt(1 + self.loading**2 * self.process.variance[:, None])
        return Calibrated(exog, q, stretch, offset=-self.loading * self.process.level[:, None])

    def _for_one_period(self, pd: Array, periods: int, level: Array) -> Array:
        """Return the probit of the long-run PD for one period that cumulates to `pd` over several.

        It lies between those of pd / periods and of pd. The paths are those that an unconditional outlook of these
        steps uses, so that it returns `pd` exactly.
        """
        factor = (self.other_start or partial(self.process.factor, self.draws.weights))(max(self.steps, periods))
        scale, q = np.hypot(1, self.loading), np.empty(len(pd))
        for label in np.unique(level):
            goal = ndtri(pd[level == label])
            knots = knots_over(float(ndtri(pd[level == label].min() / periods)), goal.max())
            at_knots = self._with_probits(knots, np.zeros((1, len(knots), self.coefficients.shape[1])))
            levels = np.full((1, len(knots)), label)
            hazards = Probits.of(factor, at_knots, levels, self.coefficients, scale, self.loading).hazards(periods)
            reached, rising = np.unique(finite_probit(cumulative_pds(hazards.hazards)[-1]), return_index=True)
            q[level == label] = CubicSpline(reached, knots[rising])(goal)
        return q


@dataclass(frozen=True)
class PastFactor(Past):
    """The probits (1) in the sample, at the estimates. Given the data, each period's e has this `mean` and `sd`."""

    coefficients: Array
    loading: Array
    mean: Array
    sd: Array
    #: The part of `macro_error` that comes from regressors inside the factor.
    error_in_factor: float = 0.0

    scale = PROBIT_SCALE

    @property
    def size(self) -> int:
        return len(self.mean)

    def states(self, regressors: Regressors, rows: pandas.DataFrame, exog: Array) -> PDStates:
        loading = self.loading[regressors.past_level(rows)]
        centre = exog @ self.coefficients * np.hypot(1, loading) + loading * self.mean[:, None]
        return PDStates(np.ones((self.size, 1)), centre[:, None], (loading * self.sd[:, None])[:, None])

    def macro_error(self, regressors: Regressors, rows: pandas.DataFrame) -> Array | float:
        return np.asarray(np.hypot(super().macro_error(regressors, rows), self.error_in_factor))
