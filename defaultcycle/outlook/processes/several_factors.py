"""The law of several segments, each with a Gaussian factor of its own, whose shocks are correlated."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.numerics.sampling.quasi_random import golden_points
from defaultcycle.numerics.sampling.tail import pick
from defaultcycle.numerics.sampling.tilting import tilted_normals, unit
from defaultcycle.outlook.law import Beginning, checked_shocks, paths_for, ratio_or_one
from defaultcycle.outlook.loans import Loans, Regressors
from defaultcycle.outlook.long_run import LongRun
from defaultcycle.outlook.processes.bernoulli import BernoulliLaw
from defaultcycle.outlook.processes.factor import matrix_root
from defaultcycle.outlook.processes.gaussian import GaussianLaw
from defaultcycle.outlook.rate_laws import RateLaw, RatesBySegment
from defaultcycle.outlook.reduction.states import States
from defaultcycle.outlook.segments import with_segments

#: Paths are made in blocks whose matrices hold about this many numbers.
_BLOCK = 2**21


def _split(regressors: Regressors, loans: Loans) -> Iterator[tuple[int, Array, Loans]]:
    """Yield each segment that has loans, their positions, and those loans."""
    segment = regressors.segment(loans.rows)
    for at in np.unique(segment):
        groups = np.flatnonzero(segment == at)
        yield int(at), groups, loans.take(groups)


def _by_segment(regressors: Regressors, loans: Loans, answer: Callable[[int, Array, Loans], Array]) -> Array:
    """Join, along the last axis, what `answer` gives for each of the segments of `_split`."""
    groups, found = zip(*((groups, answer(at, groups, own)) for at, groups, own in _split(regressors, loans)))
    return np.concatenate(found, axis=-1)[..., np.argsort(np.concatenate(groups))]


@dataclass(frozen=True, kw_only=True)
class SegmentLongRuns(LongRun):
    """Each segment's own long run. Its own law calibrates its loans."""

    parts: tuple[LongRun, ...]

    @classmethod
    def of(cls, segments: Regressors, laws: tuple[GaussianLaw, ...]) -> "SegmentLongRuns":
        """Join the long runs of the `segments`' laws, which have the same draws."""
        return cls(regressors=segments, draws=laws[0].draws, parts=tuple(law.long_run for law in laws))

    def _model_hazards(self, loans: Loans, steps: int) -> Array:
        return _by_segment(self.regressors, loans, lambda at, _, own: self.parts[at].hazards(own, steps))

    def rate_states(self, loans: Loans) -> tuple[Array, Array] | None:
        """Each segment has its own states, so the probabilities are by loan too. Short lists are padded with 0."""
        found = {at: self.parts[at].rate_states(own) for at, _, own in _split(self.regressors, loans)}
        listed = {at: np.array(np.broadcast_arrays(*states)) for at, states in found.items() if states is not None}
        if len(listed) < len(found):
            return None
        most = max(states.shape[1] for states in listed.values())
        padded = {at: np.pad(states, ((0, 0), (0, most - states.shape[1]), (0, 0))) for at, states in listed.items()}
        weights, rates = _by_segment(self.regressors, loans, lambda at, _, own: padded[at])
        return weights, rates

    def _sampled_hazards(self, loans: Loans, draws: Array, steps: int, next_pds: Array) -> Array:
        def of_segment(at: int, groups: Array, own: Loans) -> Array:
            return self.parts[at].hazards_by_draw(own, draws, steps, next_pds[:, groups])

        return _by_segment(self.regressors, loans, of_segment)


@dataclass(frozen=True, kw_only=True)
class SeveralFactors(BernoulliLaw):
    """Segment k by itself follows `laws[k]`. All have the same draws.

    In draw j, a factor's shock has a part of standard deviation `own_sd[j, k]`, with the correlations `corr[j]`. Any
    rest is the effect of unknown regressors, with the correlations `macro_corr`. If `own_sd` is None, that effect has
    normal variables of its own, which follow the shocks'.
    """

    laws: tuple[GaussianLaw, ...]
    corr: Array
    own_sd: Array | None
    macro_corr: Array
    #: After the ``"last"`` period, what is unknown of the factors is independent. In their ``"stationary"`` law they
    #: start jointly. In the ``"sample"``'s states, whose nodes are its periods, they all start in the same period.
    start: Beginning

    @property
    def shocks(self) -> int:
        return checked_shocks(len(self.laws), self.laws[0].shocks, self.steps)

    def simulate(self, loans: Loans, draw: Array, normals: Array) -> Iterator[Array]:
        of_nodes, independent = np.split(normals.copy(), [len(self.laws)])
        shocks = _Joint(self, np.arange(len(self.laws))).correlated(draw, independent)
        of_nodes = of_nodes[:1].repeat(len(self.laws), axis=0) if self.start == "sample" else of_nodes

        def of_segment(at: int, _: Array, own: Loans) -> Array:
            return np.array(list(self.laws[at].simulate(own, draw, np.vstack([of_nodes[at], shocks[at]]))))

        return iter(_by_segment(self.regressors, loans, of_segment))

    @property
    def work(self) -> int:
        return max(law.work for law in self.laws)

    def rates(self, loans: Loans) -> RateLaw:
        return RatesBySegment(
            [(groups, self.laws[at].rates(own)) for at, groups, own in _split(self.regressors, loans)]
        )

    def hazards(self, loans: Loans) -> Array:
        return _by_segment(self.regressors, loans, lambda at, _, own: self.laws[at].hazards(own))

    def hazards_by_draw(self, loans: Loans, draws: Array) -> Array:
        return _by_segment(self.regressors, loans, lambda at, _, own: self.laws[at].hazards_by_draw(own, draws))

    def features(self, loans: Loans) -> Array:
        features = _by_segment(self.regressors, loans, lambda at, _, own: self.laws[at].features(own))
        return with_segments(features, self.regressors.segment(loans.rows))

    def one_factor(self, loans: Loans, loss_on_default: Array) -> Cycle | None:
        (at, _, _), *others = _split(self.regressors, loans)
        return None if others else self.laws[at].one_factor(loans, loss_on_default)

    def states(self, loans: Loans, loss_on_default: Array, size: int) -> States:
        segments, groups, own = zip(*_split(self.regressors, loans))
        if len(segments) == 1:
            return self.laws[int(segments[0])].states(loans, loss_on_default, size)
        probits = [self.laws[at].probits(part) for at, part in zip(segments, own)]
        joint = _Joint(self, np.array(segments))
        severity = np.array(  # each segment's part in the severity of each draw, times that draw's probability
            [
                np.bincount(part.factor.draw, part.factor.weights * part.severity(loss_on_default[at]))
                for part, at in zip(probits, groups)
            ]
        )
        of_draws = ratio_or_one(severity.sum(axis=0), self.draws.weights)
        weights, draw, normals = joint.sample(paths_for(joint.normals, size), of_draws, severity.sum(axis=1))
        pds, rng = np.empty((len(weights), len(loans))), np.random.default_rng(0)
        for part, at, shocks in zip(probits, groups, normals):
            uniform = golden_points(len(draw)) if self.start == "sample" else rng.random(len(draw))
            component = part.factor.component(draw, uniform)
            pds[:, at] = part.cumulative(component, part.factor.paths(component, shocks))
        return States(weights, pds, sampled=True)


def _roots_alike(corr: Array) -> Array:
    """Return a root of each draw's correlations, such that the same normal variables mean a bad period in every draw.

    Eigenvectors can turn about from one draw to the next, and the symmetric root does not. A lone draw needs no care.
    """
    if len(corr) == 1:
        return matrix_root(corr)
    values, vectors = np.linalg.eigh(corr)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2))


class _Joint:
    """The standard normal variables behind some segments' factors: for each, its start's and then its shocks'."""

    def __init__(self, law: SeveralFactors, segments: Array) -> None:
        factors = [law.laws[at].factor for at in segments]
        self._law, self._factors, self._order = law, factors, factors[0].start_cov.shape[1]
        self.normals = checked_shocks(len(factors), factors[0].shocks, law.steps)
        draws, grid = len(law.draws), np.ix_(segments, segments)
        self._start = None
        if law.own_sd is None:
            of_macro = np.repeat(matrix_root(law.macro_corr[grid][None]), draws, axis=0)
            self._roots = [_roots_alike(law.corr[:, grid[0], grid[1]]), of_macro]
            self._root_of_step = np.arange(factors[0].shocks - self._order) // law.steps
            return
        own, total = law.own_sd[:, segments], np.stack([factor.shock_sd[:draws] for factor in factors], axis=2)
        common = law.corr[:, grid[0], grid[1]] * own[:, :, None] * own[:, None]
        _, first, self._root_of_step = np.unique(total, axis=1, return_index=True, return_inverse=True)
        self._roots = []
        for sd in total[:, first].transpose(1, 0, 2):
            macro = np.sqrt(np.maximum(sd**2 - own**2, 0))
            cov = common + law.macro_corr[grid] * macro[:, :, None] * macro[:, None]
            self._roots.append(_roots_alike(cov / sd[:, :, None] / sd[:, None]))
        self._start = self._start_root(cov) if law.start == "stationary" and self._order else None

    def _start_root(self, shock_cov: Array) -> Array:
        """By draw, the root of the correlations between the normals that set the factors' stationary start.

        Two processes' last values have the covariance G = A G B' + C, where A and B are their companion matrices.
        """
        order, count = self._order, len(self._factors)
        companions = [np.tile(np.eye(order, k=-1), (len(shock_cov), 1, 1)) for _ in self._factors]
        for companion, factor in zip(companions, self._factors):
            companion[:, 0] = factor.ar
        whiten = [np.linalg.pinv(matrix_root(factor.start_cov)) for factor in self._factors]
        corr = np.empty((len(shock_cov), count, order, count, order))
        for a, b in np.ndindex(count, count):
            both = np.einsum("jpq,jrs->jprqs", companions[a], companions[b]).reshape(-1, order**2, order**2)
            cov = np.linalg.inv(np.eye(order**2) - both)[:, :, 0] * shock_cov[:, a, b, None]
            corr[:, a, :, b] = whiten[a] @ cov.reshape(-1, order, order) @ whiten[b].transpose(0, 2, 1)
        return matrix_root(corr.reshape(-1, count * order, count * order))

    def correlated(self, draw: Array, independent: Array) -> Array:
        """Segments by normals by paths, from independent normals by paths. It overwrites those."""
        count, order = len(self._factors), self._order
        normals = independent.reshape(count, -1, len(draw))
        size = max(1, _BLOCK // (count * max(order, 1)) ** 2)
        for block in (slice(start, start + size) for start in range(0, len(draw), size)):
            for at, root in enumerate(self._roots):
                steps = order + np.flatnonzero(self._root_of_step.ravel() == at)
                mixed = root[draw[block]] @ normals[:, steps, block].transpose(2, 0, 1)
                normals[:, steps, block] = mixed.transpose(1, 2, 0)
            if self._start is not None:
                start = normals[:, :order, block].reshape(count * order, -1)
                mixed = np.einsum("nab,bn->an", self._start[draw[block]], start)
                normals[:, :order, block] = mixed.reshape(count, order, -1)
        return normals

    def sample(self, size: int, severity: Array, importance: Array) -> tuple[Array, Array, Array]:
        """Weighted paths: their weights, their draws, and their normals as segments by normals by paths.

        The tail is sought where all the segments do badly, where one does, and where one period is bad for all.
        """
        weights, order = self._law.draws.weights, np.argsort(severity)
        typical = np.full(self.normals, order[pick(weights[order], np.array(0.5))])
        normals = self.correlated(typical, np.eye(self.normals))
        response = np.array([f.deviations(typical, own) for f, own in zip(self._factors, normals)])
        response = unit(response) * importance[:, None, None]
        singles = [response.sum(axis=1), *([response.sum(axis=0)] if self._law.steps > 1 else [])]
        found = tilted_normals(size, weights, order, response.reshape(-1, self.normals), unit(np.vstack(singles)))
        return found[0], found[1], self.correlated(found[1], found[2])
