"""The two scales g on which a PD is shifted, and the shift that gives some states of the cycle a stated mean PD.

probit:  g(p) = Phi^-1(p).  If g(p) is normal with mean m and deviation d, then E p = Phi(m / sqrt(1 + d^2)).
log:     g(p) = log p, so that a shift scales every PD in proportion. No PD goes beyond 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.numerics.normal import TINY, ndtr
from defaultcycle.numerics.probit_shift import finite_probit
from defaultcycle.numerics.quadrature import hermite

#: A mean that is this close to its target, on the scale, is right to about ten digits.
_SETTLED = 1e-11
#: Newton's method takes about five steps. The limit is for a target that no shift reaches.
_MOST_STEPS = 40
#: Where nearly all PDs are 0 or 1 the slope vanishes, so a step is cut to this length.
_LONGEST_STEP = 3.0
#: The slope is a difference over this distance, which leaves it about six digits.
_SLOPE_STEP = 1e-6
#: A normal probit is listed as so many Gauss-Hermite nodes, which hold a mean LGD to about 1e-4 even if it is capped.
_NODES = 32


class PDStates(NamedTuple):
    """The law of some loans' g(PD) in equally likely periods, each of which has some weighted nodes."""

    #: Has the shape (periods, nodes), and each period's add up to 1.
    weights: Array
    #: The mean of g(PD), with shape (periods, nodes, loans).
    centre: Array
    #: Its standard deviation about that, which broadcasts to the same shape. It is 0 on the log scale.
    spread: Array | float = 0.0


@dataclass(frozen=True)
class Scale:
    """`of` is g, and `pds` gives the mean PD from the mean and the standard deviation of g(PD)."""

    of: Callable[[Array], Array]
    pds: Callable[[Array, Array | float], Array]

    def by_period(self, states: PDStates, shift: Array | float = 0.0) -> Array:
        """Return each period's mean PD, with shape (periods, loans)."""
        return np.asarray(np.einsum("tn,tnk->tk", states.weights, self.pds(states.centre + shift, states.spread)))

    def mean(self, states: PDStates, shift: Array | float = 0.0) -> Array:
        """Return each loan's mean PD over all the periods."""
        return np.asarray(self.by_period(states, shift).mean(axis=0))

    def rates(self, states: PDStates, shift: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the states as a list: their probabilities as a column, and the rates as states by loans."""
        nodes, weights = hermite(_NODES) if np.any(states.spread) else (np.zeros(1), np.ones(1))
        rates = self.pds(states.centre + shift + nodes[:, None, None, None] * states.spread, 0.0)
        weights = np.multiply.outer(weights, np.broadcast_to(states.weights, rates.shape[1:3])).reshape(-1, 1)
        return weights / weights.sum(), rates.reshape(len(weights), -1)

    def shift_to(self, states: PDStates, pd: Array) -> Array:
        """Return the shift under which each loan's `mean` is its `pd`, by Newton's method on the scale.

        It starts from below, where the worst state has that PD.
        """
        goal = self.of(pd)
        shift = goal - np.max(states.centre, axis=(0, 1), where=np.isfinite(states.centre), initial=np.log(TINY))
        for _ in range(_MOST_STEPS):
            reached = self.of(self.mean(states, shift))
            if np.all(np.abs(goal - reached) < _SETTLED):
                break
            slope = (self.of(self.mean(states, shift + _SLOPE_STEP)) - reached) / _SLOPE_STEP
            shift = shift + np.clip((goal - reached) / np.maximum(slope, _SETTLED), -_LONGEST_STEP, _LONGEST_STEP)
        return np.asarray(shift)


def _probit_pds(centre: Array, spread: Array | float) -> Array:
    return ndtr(centre / np.hypot(1, spread))


def _log(pd: Array) -> Array:
    return np.asarray(np.log(np.maximum(pd, TINY)))


def _log_pds(centre: Array, spread: Array | float) -> Array:
    return np.asarray(np.exp(np.minimum(centre, 0)))


PROBIT_SCALE = Scale(finite_probit, _probit_pds)
LOG_SCALE = Scale(_log, _log_pds)
