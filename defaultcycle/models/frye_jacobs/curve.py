"""The LGD as a function of a history's default rates, which have Vasicek's law."""

from dataclasses import dataclass

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.distributions.frye_jacobs import conditional_lgd, vasicek_index, yearly_probit
from defaultcycle.numerics.normal import ndtr, ndtri


@dataclass(frozen=True)
class LgdCurve:
    """Equation (1) of `defaultcycle.distributions.frye_jacobs`, for a `pd` and a `rho` of one period."""

    pd: float
    rho: float
    per_year: int

    @classmethod
    def of(cls, rates: Array, per_year: int) -> "LgdCurve":
        """Take Vasicek's maximum-likelihood estimates: the rates' probits are normal, with variance rho / (1 - rho)."""
        probits = ndtri(rates)
        variance = float(probits.var())
        return cls(float(ndtr(probits.mean() / np.sqrt(1 + variance))), variance / (1 + variance), per_year)

    def at(self, rates: Array, lgd: float, c: float) -> Array:
        """Return the mean LGD in periods with these default `rates`."""
        pd, rho, long_run, power = np.array([[self.pd], [self.rho], [lgd], [c]])
        k = vasicek_index(pd, rho, long_run, power, self.per_year)
        return conditional_lgd(yearly_probit(rates, self.per_year), long_run, power, k)
