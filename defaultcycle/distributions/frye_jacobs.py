"""The LGD that goes with a default rate: Frye and Jacobs (2012), Credit loss and systematic LGD, their alternative A.

A loan has the long-run PD, and the default-weighted long-run LGD. With c its ``lgd_cycle``, its mean LGD in a year
whose default rate is p is

    LGD(p) = min(LGD^(1 - c) Phi(Phi^-1(p) - k) / p, 1).                                                         (1)

c = 0 is a constant LGD, and c = 1 is their model. The *LGD risk index* k keeps the long-run expected loss:

    E[p LGD(p)] = PD LGD.                                                                                        (2)

If p has Vasicek's law with the asset correlation rho, and the cap at 1 does not bind, as it never does for c <= 1,

    k = (Phi^-1(PD) - Phi^-1(PD LGD^c)) / sqrt(1 - rho).                                                         (3)

Otherwise (2) is solved. The cap, and taking a shorter period's rate as the yearly rate that it compounds to, are ours.
"""

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.roots import bisect

#: Probits are cut here, where a rate is within 1e-15 of 0 or 1, so that (1) is never 0 / 0.
_FARTHEST_PROBIT = 8.0
#: No k is larger: at this one, even the highest rate gives an LGD below 1e-15 of LGD^(1 - c).
_LARGEST_INDEX = 16.0
#: k is solved to this, which leaves (2) right to about nine digits.
_INDEX_ACCURACY = 1e-9
#: A defaulted loan's asset factor is normal. It is taken at these standard scores, where (3) does not apply.
_SCORES = np.linspace(-6, 6, 241)
#: So many loans' k are solved at once, which keeps their states within 8 MB.
_BLOCK = 4096


def moves(lgd: Array, c: Array) -> Array:
    """Flag the loans whose LGD moves with the cycle. One of 0 or 1 cannot."""
    return np.asarray((c > 0) & (lgd > 0) & (lgd < 1))


def yearly_probit(rate: Array, per_year: int = 1) -> Array:
    """Return the Phi^-1(p) of (1), for the rate of a period of which `per_year` make a year."""
    yearly = rate if per_year == 1 else 1 - (1 - np.minimum(rate, 1)) ** per_year
    return np.asarray(np.clip(ndtri(np.minimum(yearly, 1)), -_FARTHEST_PROBIT, _FARTHEST_PROBIT))


def conditional_lgd(probit: Array, lgd: Array, c: Array, k: Array) -> Array:
    """Compute (1) at Phi^-1(p) = `probit`. The arguments broadcast, and `lgd` is above 0."""
    probit = np.clip(probit, -_FARTHEST_PROBIT, _FARTHEST_PROBIT)
    return np.asarray(np.minimum(lgd ** (1 - c) * ndtr(probit - k) / ndtr(probit), 1))


def solved_index(defaults: Array, probits: Array, lgd: Array, c: Array) -> Array:
    """Solve (2) for k. The first axis has the long run's states: their `probits`, and shares of the `defaults`."""

    def is_enough(k: Array) -> Array:
        return np.asarray(np.sum(defaults * conditional_lgd(probits, lgd, c, k), axis=0) <= lgd)

    least = np.zeros(np.broadcast_shapes(probits.shape[1:], np.shape(lgd)))
    return np.where(moves(lgd, c), bisect(is_enough, least, _LARGEST_INDEX, _INDEX_ACCURACY), 0)


def vasicek_index(pd: Array, rho: Array, lgd: Array, c: Array, per_year: int = 1) -> Array:
    """Return k for loans whose rate for a period has Vasicek's law. The arguments are vectors, with 0 < pd < 1."""
    k = np.asarray((ndtri(pd) - ndtri(pd * lgd**c)) / np.sqrt(1 - rho))  # (3)
    to_solve = np.flatnonzero(moves(lgd, c) & ((c > 1) | (per_year > 1)))
    for rows in np.array_split(to_solve, len(to_solve) // _BLOCK + 1):
        threshold, loading = ndtri(pd[rows]), np.sqrt(rho[rows])
        z = loading * threshold + _SCORES[:, None]  # about where the defaults are
        rates = ndtr((threshold - loading * z) / np.sqrt(1 - rho[rows]))
        defaults = rates * np.exp(-(z**2) / 2)
        k[rows] = solved_index(defaults / defaults.sum(axis=0), yearly_probit(rates, per_year), lgd[rows], c[rows])
    return k
