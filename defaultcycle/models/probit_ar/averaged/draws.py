"""The equations that stand for the average in an outlook.

A draw picks a candidate by its weight, and then the variance of the coming shocks by the shocks' law. With estimation
error that variance has its posterior law whatever the shocks are, and the coefficients are N(m, v C).

West and Harrison take today's variance for v. We do not, because m weighs all periods alike, so its error comes from
the whole sample's shocks. A calm year would shrink it, and a wild draw would widen it together with the shocks: from
US mortgages in 2007, the 99.9% VaR would be five times the median. Our v is the sample's variance, or today's S if that
is higher, with the error of a variance from all the periods. Where nothing drifts, that is their posterior.

Several segments share the score of their variances, so that their shocks are multivariate Student, and wild years come
together. They also share the number that picks their candidates, which keeps each one's law what it is alone. Their
coefficients' errors are correlated as their shocks are, which is exact if they share regressors.
"""

from collections.abc import Sequence

import numpy as np

from defaultcycle._typing import Array, Seed
from defaultcycle.models.probit_ar.averaged.likelihood import AveragedLikelihood
from defaultcycle.models.probit_ar.averaged.shocks import posterior_variance
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.numerics.binomial_probit import normalise
from defaultcycle.numerics.normal import ndtri
from defaultcycle.numerics.sampling.quasi_random import covariance_root, sobol
from defaultcycle.numerics.sampling.tail import pick
from defaultcycle.outlook.draws import digest

#: The Sobol draws. A 99.9% VaR then moves by about 1% between seeds.
_DRAWS = 4096
#: Without estimation error only the candidate and the variance are drawn, and so many give the same accuracy.
_DRAWS_AT_THE_ESTIMATES = 1024
#: The tail of the loss comes from the largest variances. So their scores are drawn from a normal law with this mean
#: and this standard deviation, and weighted back. A third of the draws then lie in the top fifth of the law.
_SCORE_MEAN, _SCORE_SD = 0.5, 1.3


def draw_equations(
    equations: Sequence[tuple[AveragedLikelihood, Array]], corr: Array, uncertainty: bool, seed: Seed
) -> list[Draws]:
    """Draw (gamma, beta, sigma2), with a beta for each lag of the highest order, for each likelihood and its `params`.

    `corr` holds the correlations of the equations' shocks. Without `uncertainty`, the seed is not used.
    """
    count, size = len(equations), max(likelihood.recursion.mean.shape[1] for likelihood, _ in equations)
    points = sobol(_DRAWS, 2 + count * size, seed) if uncertainty else sobol(_DRAWS_AT_THE_ESTIMATES, 2)
    standard = ndtri(points[:, 0])
    scores = _SCORE_MEAN + _SCORE_SD * standard
    weights = normalise((standard**2 - scores**2) / 2)[1]
    errors = ndtri(points[:, 2:]).reshape(len(points), -1, count) @ covariance_root(corr)

    drawn = [
        _draw(likelihood, params, points[:, 1], scores, errors[:, :, at] if uncertainty else None)
        for at, (likelihood, params) in enumerate(equations)
    ]
    source = digest(*(params.tobytes() for params in drawn)) if uncertainty else None
    return [Draws(params, weights, source=source) for params in drawn]


def _draw(likelihood: AveragedLikelihood, params: Array, uniform: Array, scores: Array, errors: Array | None) -> Array:
    """Draw one equation. If `params` are not the estimate, as in the delta method, every candidate moves with them."""
    recursion, estimate = likelihood.recursion, likelihood.estimate.params
    candidate = pick(recursion.weights, uniform)
    n, variance = (path[candidate, -1] for path in likelihood.paths)
    spread = likelihood.law.variance(scores, n) if errors is None else posterior_variance(scores, n)
    coefficients = recursion.mean[candidate]
    coefficients[:, : len(params) - 1] += (params - estimate)[:-1]
    if errors is not None:
        in_units = np.einsum("jkl,jl->jk", recursion.root[candidate], errors[:, : coefficients.shape[1]])
        v = np.maximum(recursion.paths.variance[candidate, -1], recursion.mean_square)
        v *= posterior_variance(scores, np.array(len(recursion.series.target)))
        coefficients += np.sqrt(v)[:, None] * in_units
    return np.column_stack([coefficients, variance * spread * params[-1] / estimate[-1]])
