"""The law of a sum of independent loans' losses on a lattice, for many states of the cycle at once.

Given the state, the characteristic function is the product of q + p g(t) over loans, g being the severity's. Three
things make it cheap. Each state gets a window of its own, from Bennett's inequality, and is inverted on that alone.
Frequencies that a bound shows to be negligible are never computed. And for loans with a small p, the log of the factor
is log q + sum_k (-1)^(k+1) (p/q)^k g^k / k, whose sum over loans is one sparse product and one FFT.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse
from scipy.special import comb

from defaultcycle._typing import Array
from defaultcycle.distributions.normal import ndtr
from defaultcycle.loss.groups import Groups, Interpolated
from defaultcycle.loss.severity import Severities, folded

# Odd lengths miss the frequency pi, where the factor of a loan with p = 1/2 is zero and cannot be divided out.
_LENGTHS = np.unique([3**i * 5**j * 7**k for i in range(18) for j in range(5) for k in range(2)])
_SERIES_BELOW = 0.2
_TERMS = 28
_BLOCK = 2**17
_MOST_RAW = 20_000


@dataclass(frozen=True)
class Batch:
    """Consecutive states whose losses lie in [start, stop) and are inverted on windows of one `length`."""

    states: slice
    start: Array
    stop: Array
    length: int
    groups: Groups
    p: Array
    q: Array
    frequencies: Array
    transform: Array

    def laws(self) -> Iterator[Array]:
        """Each state's probabilities, from its `start` to its `stop`."""
        spectrum = np.zeros((len(self.start), self.length // 2 + 1), dtype=complex)
        spectrum[:, self.frequencies] = self.transform
        circular = denoised(fft.irfft(spectrum, self.length))
        for row, start, stop in zip(circular, self.start % self.length, self.stop - self.start):
            yield np.concatenate([row[start : start + stop], row[: max(start + stop - self.length, 0)]])


def denoised(probabilities: Array) -> Array:
    """An FFT's output with zeros where it is no larger than its rounding noise, which the most negative entry shows."""
    floor = -2 * np.minimum(probabilities.min(axis=-1, keepdims=True), 0)
    probabilities *= probabilities > floor
    probabilities /= probabilities.sum(axis=-1, keepdims=True)
    return probabilities


class Conditional:
    """The conditional laws of a book's loss in each of some weighted states."""

    def __init__(self, raw: Groups, severities: Severities, exact: bool) -> None:
        self.raw, self.severities = raw, severities
        self.reduced = Interpolated.of(raw, exact)
        self.groups = self.reduced.groups if self.reduced else raw
        self.total = int(raw.weight @ severities.top[raw.kind])

    def batches(
        self, states: Array, weights: Array, wanted: Callable[[Array, Array], bool] | None = None
    ) -> Iterator[Batch]:
        """All the states, in runs. A run whose windows are not `wanted` comes without its transform."""
        block = max(1, 2**21 // max(len(self.groups.classes.a), self.groups.kinds))
        for offset in range(0, len(weights), block):
            part = slice(offset, offset + block)
            p, q = _probabilities(self.groups, states[part])
            # A state may neglect a probability of exp(-depth): about 1e-16 once weighted.
            depth = np.clip(np.log(weights[part] + 1e-300) + 37, 16, 37)
            start, stop = self._windows(p, q, depth)
            for run, length in _runs(stop - start, len(self.groups.weight)):
                where = slice(offset + run.start, offset + run.stop)
                groups, these = self.groups, (p[run], q[run])
                if wanted is not None and not wanted(start[run], stop[run]):
                    yield Batch(where, start[run], stop[run], length, groups, *these, np.zeros(0), np.zeros(0))
                    continue
                bound = self._log_modulus_bound(*these, length) + depth[run, None]
                if self._interpolation_fails(these[0], bound, length):
                    groups, these = self.raw, _probabilities(self.raw, states[where])
                kept = np.flatnonzero(bound.max(axis=0) > 0)
                transform = self._transform(groups, *these, length, kept, depth[run].max())
                yield Batch(where, start[run], stop[run], length, groups, *these, kept, transform)

    @cached_property
    def _bennett(self) -> tuple[Array, Array]:
        top = np.maximum(self.severities.top, 1.0)[:, None]
        slopes = np.geomspace(40 / top.max(), 0.1 / (self.total + 1), 48)
        return slopes, (np.expm1(slopes * top) - slopes * top) / top**2

    def _windows(self, p: Array, q: Array, depth: Array) -> tuple[Array, Array]:
        size, defaults = self.severities.size, p @ self.groups.matrix
        variance = np.abs(((p * q) @ self.groups.matrix) * size**2 + defaults * self.severities.variance)
        slopes, growth = self._bennett
        reach = np.min((variance @ growth + depth[:, None]) / slopes, axis=1)
        mean = defaults @ size
        start, stop = np.clip(mean - reach, 0, self.total), np.clip(mean + reach + 2, 1, self.total + 1)
        return start.astype(np.int64), stop.astype(np.int64)

    def _log_modulus_bound(self, p: Array, q: Array, length: int) -> Array:
        """From log |f| <= -(1 - |f|^2) / 2 = -pq (1 - Re g) - p^2 (1 - |g|^2) / 2 for each loan's factor f."""
        severities = self.severities
        measure = ((p * q) @ self.groups.matrix) @ folded(severities.atoms, length)
        measure[:, 1 % length] += ((p * p) @ self.groups.matrix) @ (severities.variance * ~severities.random)
        spectrum = fft.rfft(measure).real
        return np.asarray(spectrum - spectrum[:, :1])

    def _interpolation_fails(self, p: Array, bound: Array, length: int) -> bool:
        """Whether the log's singularity, at p = 1/2 and g = -1, is near the grid at a frequency that matters."""
        if self.reduced is None or len(self.raw.weight) > _MOST_RAW:
            return False
        on_grid = p[:, : self.reduced.size]
        near = (on_grid.max(axis=1) > 0.25) & (on_grid.min(axis=1) < 0.75)
        fast = int(length / (4 * self.severities.top[self.reduced.common].max()))
        return bool(bound[near, fast + 1 :].max(initial=0) > 12)

    def spectra(self, kinds: Array, length: int, frequencies: Array, of_loss: bool = False) -> Array:
        """The transforms of some kinds' probabilities, or of probability times loss; kinds by frequencies."""
        severities = self.severities
        if severities.random[kinds].any():
            atoms = severities.atoms[kinds]
            if of_loss:
                atoms = sparse.csr_array((atoms.data * atoms.indices, atoms.indices, atoms.indptr), atoms.shape)
            atoms, block = folded(atoms, length), max(1, 2**21 // length)
            parts = (atoms[i : i + block].toarray() for i in range(0, len(kinds), block))
            return np.concatenate([fft.rfft(part)[:, frequencies] for part in parts])
        low, share = severities.low[kinds, None], severities.upper_share[kinds, None]
        turns, angle = (low * frequencies) % length, -2j * np.pi / length
        at_low = np.exp(angle * np.arange(length))[turns] if turns.size > length else np.exp(angle * turns)
        if not share.any():
            return np.asarray(at_low * low if of_loss else at_low)
        lower, upper = ((1 - share) * low, share * (low + 1)) if of_loss else (1 - share, share)
        return np.asarray(at_low * (lower + upper * np.exp(angle * frequencies)))

    def _transform(self, groups: Groups, p: Array, q: Array, length: int, frequencies: Array, depth: float) -> Array:
        small = p.max(axis=0) <= _SERIES_BELOW
        log = self._series(groups, np.divide(p, q, out=np.zeros_like(p), where=small), length, frequencies, depth)
        product = np.ones_like(log)
        direct = np.flatnonzero(~small[groups.curve])
        single = groups.weight[direct] == 1
        for members, is_single in ((direct[single], True), (direct[~single], False)):
            for part, factors in self.factors(groups, members, p, q, length, frequencies):
                if is_single:
                    product *= factors.prod(axis=1)
                else:
                    real, imaginary = factors.real.copy(), factors.imag.copy()
                    log.imag += groups.weight[part] @ np.arctan2(imaginary, real)
                    log.real += groups.weight[part] @ np.log(real * real + imaginary * imaginary + 1e-300) / 2
        np.minimum(log.real, 0, out=log.real)
        return np.asarray(product * np.exp(log))

    def factors(
        self, groups: Groups, members: Array, p: Array, q: Array, length: int, frequencies: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Blocks of groups with their factors q + p g, as states by groups by frequencies."""
        members = members[np.argsort(groups.kind[members], kind="stable")]
        outer, inner = max(1, 2**21 // len(frequencies)), max(1, _BLOCK // (len(p) * len(frequencies)))
        for first in range(0, len(members), outer):
            some = members[first : first + outer]
            kinds, slot = np.unique(groups.kind[some], return_inverse=True)
            spectra = np.ascontiguousarray(self.spectra(kinds, length, frequencies)).view(float)
            for start in range(0, len(some), inner):
                part = some[start : start + inner]
                curve = groups.curve[part]
                factors = (p[:, curve, None] * spectra[slot[start : start + inner]]).view(complex)
                factors.real += q[:, curve, None]
                yield part, factors

    @cached_property
    def _powers(self) -> tuple[Array, Array, Array]:
        """The k-fold sums of the fixed severities times (-1)^(k+1) / k, as a CSR matrix with rows (k, kind)."""
        severities = self.severities
        low, share = severities.low[:, None], severities.upper_share[:, None]
        terms, fixed = np.arange(1, _TERMS + 1), ~severities.random[:, None]
        sign = (-1.0) ** (terms + 1) / terms
        if not share.any():
            return (fixed * sign).T.ravel(), (low * terms).T.ravel(), np.arange(_TERMS * len(low) + 1)
        raised, lowered = share ** np.arange(_TERMS + 1), (1 - share) ** np.arange(_TERMS + 1)
        values, points = [], []
        for k in terms:
            j = np.arange(k + 1)
            values.append((fixed * (sign[k - 1] * comb(k, j)) * raised[:, j] * lowered[:, k - j]).ravel())
            points.append((k * low + j).ravel())
        ends = np.concatenate([[0], np.cumsum(np.repeat(terms + 1, len(low)))])
        return np.concatenate(values), np.concatenate(points), ends

    def _series(self, groups: Groups, odds: Array, length: int, frequencies: Array, depth: float) -> Array:
        """The log transform of the loans whose `odds` are not zero."""
        states, largest = len(odds), odds.max()
        if largest == 0:
            return np.zeros((states, len(frequencies)), dtype=complex)
        terms = int(np.clip(np.ceil(depth / -np.log(largest)) + 1, 1, _TERMS))
        sums, power = np.empty((terms, groups.kinds, states)), odds
        for k in range(terms):
            sums[k], power = (power @ groups.matrix).T, power * odds
        values, points, ends = self._powers
        rows = terms * groups.kinds
        matrix = sparse.csc_array(
            (values[: ends[rows]], points[: ends[rows]] % length, ends[: rows + 1]), (length, rows)
        )
        log = fft.rfft((matrix @ sums.reshape(rows, states)).T)[:, frequencies]
        random = np.flatnonzero(self.severities.random & sums[0].any(axis=1))
        block = max(1, 2**20 // len(frequencies))
        for start in range(0, len(random), block):
            kinds = random[start : start + block]
            power = spectra = self.spectra(kinds, length, frequencies)
            for k in range(terms):
                log += ((-1) ** k / (k + 1) * sums[k, kinds].T @ np.ascontiguousarray(power).view(float)).view(complex)
                power = power * spectra
        return np.asarray(log - log[:, :1])


def _probabilities(groups: Groups, states: Array) -> tuple[Array, Array]:
    """p and 1 - p, states by classes, each with full relative accuracy."""
    probits = groups.classes.probits(states)
    less = ndtr(-np.abs(probits))
    return np.where(probits < 0, less, 1 - less), np.where(probits < 0, 1 - less, less)


def _runs(widths: Array, groups: int) -> Iterator[tuple[slice, int]]:
    """Split the states into runs of similar width, each with a window length that holds them all."""
    values, first = widths.tolist(), 0
    most = int(np.clip(2**20 // groups, 1, 12))
    while first < len(values):
        last, narrowest, widest = first + 1, values[first], values[first]
        while last < len(values) and last - first < most:
            low, high = min(narrowest, values[last]), max(widest, values[last])
            if high > 1.5 * low + 500 or high * (last - first + 1) > 2**21:
                break
            last, narrowest, widest = last + 1, low, high
        yield slice(first, last), int(_LENGTHS[np.searchsorted(_LENGTHS, widest)])
        first = last
