"""How a provision's total varies over the draws of the parameters. The method is ours.

The sum (E1) is linear in the marginal PDs. So with c[k, t] the discounted loss on default of homogeneous group k in
the periods that count, and q[j, k, t] its marginal PD given draw j, the total under one law is

    V[j] = sum_k V[j, k],   where V[j, k] = sum_t c[k, t] q[j, k, t].        (1)

To bound the work, groups are pooled (``reduction/pooling.py``), and a pool takes its representative's q. The law may
also take its periods as independent here. To undo the bias of both, each pool's V[j, k] are scaled so that their mean
over the draws is the pool's part of the provision itself.

The draws are an even sample of those behind the total, by the same weights. The total takes the long run as known, but
here each draw has its own (``long_run.py``).

Scenarios whose laws have the same draws are added draw by draw, since draw j is the same parameters in each. Otherwise
they are taken as comonotonic: each one's totals are sorted, which is the widest case. Rival models of one scenario are
not added but mixed, since only one of them is true.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.numerics.sampling.quasi_random import even_draws
from defaultcycle.numerics.sampling.tail import pick
from defaultcycle.outlook.law import Part, ratio_or_one
from defaultcycle.outlook.provision.calculation import Calculation
from defaultcycle.outlook.provision.lifetime import Curves, marginal_pds, reverted
from defaultcycle.outlook.reduction.pooling import Pools

#: The number of equally likely draws. With so many, a 2.5% quantile errs by about a tenth of a standard deviation.
_DRAWS = 1024
#: The most marginal PDs, draws times periods times pools, that are held at once. So many take 32 MB.
_MOST_HELD = 2**22
#: Rival models' shares that agree to so many decimals differ only by rounding.
_SHARE_DIGITS = 9


def deviations_of_total(calculation: Calculation) -> Array:
    """Return equally likely deviations of the provision's total from its mean, one for each draw."""
    if not any(part.law.draws.has_error for part in calculation.parts):
        raise DataError("This outlook takes its estimates as known. Make it with uncertainty=True for an interval.")
    totals = {id(part): np.zeros(_DRAWS) for part in calculation.parts}
    for batch in calculation.batches():
        for part, table, losses in calculation.by_part(batch):
            provision, curves = np.sum(losses * table, axis=0), batch.curves
            totals[id(part)] += _totals_by_draw(calculation, part, curves, curves.per_unit(losses).T, provision)
    total = _over_scenarios(calculation.parts, totals)
    return np.asarray(total - total.mean())


def _totals_by_draw(calculation: Calculation, part: Part, curves: Curves, losses: Array, provision: Array) -> Array:
    """Return the V[j] of (1) under one part's law, where `losses` holds the c[k, t], and `provision` each group's."""
    law, steps, reversion = part.law, calculation.steps, calculation.reversion
    if not law.draws.has_error or not provision.any():
        return np.full(_DRAWS, provision.sum())

    pools = Pools.if_many(law, curves.groups, provision + np.finfo(float).eps * provision.max())  # none may be 0
    pool_losses = pandas.DataFrame(losses).groupby(pools.pool).sum().to_numpy()
    pool_provision = pools.sum(provision)
    draws = even_draws(law.draws.weights, _DRAWS)
    total = np.zeros(_DRAWS)
    size = max(_MOST_HELD // (_DRAWS * max(steps, law.steps)), 1)
    for first in range(0, len(pool_provision), size):
        block = slice(first, first + size)
        groups = curves.groups.take(pools.representative[block])
        hazards = law.hazards_by_draw(groups, draws)
        long_run = law.long_run.hazards_by_draw(groups, draws, steps, hazards[:, 0]) if steps > law.steps else None
        marginal = marginal_pds(reverted(hazards, long_run, steps, reversion), calculation.terms.clock)
        by_pool = np.einsum("jtk,kt->jk", marginal, pool_losses[block])
        total += by_pool @ ratio_or_one(pool_provision[block], by_pool.mean(axis=0))
    return total


def _over_scenarios(parts: Sequence[Part], totals: dict[int, Array]) -> Array:
    """Combine the parts' V[j], which `totals` holds under each part's `id`, into the weighted provision by draw."""
    branches = defaultdict(list)
    for part in parts:
        if part.weight > 0:
            branches[part.branch].append(part)
    sharing = defaultdict(list)  # the scenarios, by the draws of their rival laws and those laws' shares
    for rivals in branches.values():
        rivals.sort(key=lambda part: part.law.draws.source or b"")
        weight = sum(part.weight for part in rivals)
        key = tuple((part.law.draws.source, round(part.weight / weight, _SHARE_DIGITS)) for part in rivals)
        sharing[key].append(weight * np.concatenate([totals[id(part)] for part in rivals]))

    levels = (np.arange(_DRAWS) + 0.5) / _DRAWS
    total = np.zeros(_DRAWS)
    for key, scenarios in sharing.items():
        values = np.sum(scenarios, axis=0)
        probabilities = np.repeat([share / _DRAWS for _, share in key], _DRAWS)
        order = np.argsort(values)
        total += values[order[pick(probabilities[order], levels)]]  # These are the quantiles at the levels.
    return total
