"""Each loan's part in the losses that fall in a band, for loans that are independent given the state.

Dividing a loan's factor out of the characteristic function leaves that of the other loans. By Parseval's identity,
E[X band(L)] is then one sum over the frequencies that the distribution itself needed. Only states whose window holds
an end of the band take any work.
"""

import numpy as np
from scipy import fft

from defaultcycle._typing import Array
from defaultcycle.loss.conditional import Batch, Conditional
from defaultcycle.loss.laws import Band


def allocate(
    conditional: Conditional, states: Array, weights: Array, offsets: Array, chances: Array, unit: float, band: Band
) -> tuple[Array, Array]:
    """E[X band(L)] / E[X | default] for one loan of each group, and E[band(L); outcome] for each outcome.

    L is the lattice's loss plus `offsets[outcome]`, and `chances` holds the probabilities of states by outcomes.
    """
    totals = {groups: np.zeros(len(groups.weight)) for groups in (conditional.raw, conditional.groups)}
    by_outcome = np.zeros(len(offsets))

    def ends(start: Array, stop: Array) -> tuple[Array, Array]:
        """For states by outcomes: whether the band's weight varies in the window, and its value if not."""
        first, last = offsets + unit * (start[:, None] - 0.5), offsets + unit * (stop[:, None] - 0.5)
        varies = ((first <= band.lower) & (band.lower <= last)) | ((first <= band.upper) & (band.upper <= last))
        return varies, ~varies * band(last)

    for batch in conditional.batches(states, weights, lambda start, stop: bool(ends(start, stop)[0].any())):
        varies, level = ends(batch.start, batch.stop)
        chance = chances[batch.states]
        by_outcome += (chance * level).sum(axis=0)
        totals[batch.groups] += ((chance * level).sum(axis=1) @ batch.p)[batch.groups.curve]
        if varies.any():
            circular = np.zeros((len(chance), batch.length))
            for row, probabilities in enumerate(batch.laws()):
                points = np.arange(batch.start[row], batch.stop[row])
                for outcome in np.flatnonzero(varies[row]):
                    weight = chance[row, outcome] * band(offsets[outcome] + unit * points)
                    circular[row, points % batch.length] += weight
                    by_outcome[outcome] += weight @ probabilities
            totals[batch.groups] += _parseval(conditional, batch, circular)
    shares = totals[conditional.raw]
    if conditional.reduced is not None:
        shares = shares + conditional.reduced.expand(totals[conditional.groups])
    return np.maximum(shares, 0), by_outcome


def _parseval(conditional: Conditional, batch: Batch, weight: Array) -> Array:
    groups, length = batch.groups, batch.length
    terms = np.conj(fft.rfft(weight)[:, batch.frequencies]) * batch.transform
    terms *= np.where(batch.frequencies > 0, 2, 1) / length
    matters = np.abs(terms).max(axis=0) > 1e-16 / len(batch.frequencies)
    out, members = np.zeros(len(groups.weight)), np.arange(len(groups.weight))
    if matters.any():
        terms, frequencies = terms[:, None, matters], batch.frequencies[matters]
        for part, factors in conditional.factors(groups, members, batch.p, batch.q, length, frequencies):
            others = np.divide(terms, factors, out=factors, where=factors != 0)
            summed = np.einsum("sg,sgf->gf", batch.p[:, groups.curve[part]], others.view(float)).view(complex)
            kinds, slot = np.unique(groups.kind[part], return_inverse=True)
            own = conditional.spectra(kinds, length, frequencies, of_loss=True)
            out[part] = np.einsum("gf,gf->g", summed, own[slot]).real
    return np.asarray(out / conditional.severities.size[groups.kind])
