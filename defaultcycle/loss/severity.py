"""Losses given default, placed on a lattice."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import betainc

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.loss.portfolio import Book
from defaultcycle.tables.columns import distinct

MAX_ATOMS = 30_000_000


@dataclass(frozen=True)
class Severities:
    """Kinds of loss given default, in lattice units.

    A fixed loss `size` is shared between the two points around it. A random one is (size / lgd) times a beta variable
    with mean `lgd` and variance `spread` lgd (1 - lgd), and each piece of it is shared likewise. Means are kept.
    """

    size: Array
    lgd: Array
    spread: Array

    @classmethod
    def of(cls, book: Book, unit: float, rows: Array | slice = slice(None)) -> "Severities":
        size = book.loss[rows] / unit
        whole = np.rint(size)
        size = np.where(np.abs(size - whole) <= 1e-11 * whole, whole, size)
        lgd, sd = book.lgd[rows], book.lgd_sd[rows]
        random = (sd > 0) & (size > 0)
        if not random.any():
            return cls(size, np.ones_like(size), np.zeros_like(size))
        spread = np.divide(sd**2, lgd * (1 - lgd), out=np.zeros_like(size), where=random)
        return cls(size, np.where(random, lgd, 1.0), spread)

    def kinds(self, expected_defaults: Array, most: int) -> tuple["Severities", Array]:
        """The distinct kinds and each entry's kind. If there are more than `most`, near neighbours are pooled.

        A pool is at most 4% and, for fixed losses, two lattice units wide. It takes its members' mean weighted by
        expected defaults, which keeps the expected loss.
        """
        codes, first = distinct(self.size, self.lgd, self.spread)
        if len(first) <= most:
            return Severities(self.size[first], self.lgd[first], self.spread[first]), codes
        band = 24 * np.log1p(4 * self.size) + np.where(self.spread > 0, 0, self.size / 2)
        codes, _ = distinct(np.floor(band), np.floor(20 * self.lgd), np.ceil(20 * np.sqrt(self.spread)))
        weight = expected_defaults + 1e-300
        total = np.bincount(codes, weight)
        size, lgd, spread = (np.bincount(codes, weight * v) / total for v in (self.size, self.lgd, self.spread))
        return Severities(size, lgd, spread), codes

    @cached_property
    def random(self) -> Array:
        return np.asarray(self.spread > 0)

    @cached_property
    def top(self) -> Array:
        """The highest point that each kind reaches."""
        return np.asarray(np.ceil(self.size / self.lgd).astype(np.int64))

    @cached_property
    def low(self) -> Array:
        return np.asarray(self.size.astype(np.int64))

    @cached_property
    def upper_share(self) -> Array:
        """The part of a fixed loss that goes to the point above it."""
        return np.asarray(self.size - self.low)

    @cached_property
    def atoms(self) -> sparse.csr_array:
        """The probability of each lattice point, kinds by points."""
        lengths = np.where(self.random, self.top + 1, 2)
        if lengths.sum() > MAX_ATOMS:
            raise DataError(
                f"The random LGDs need {lengths.sum():,} lattice points, past the limit of {MAX_ATOMS:,}. "
                "Use a larger loss_unit."
            )
        ends = np.concatenate([[0], np.cumsum(lengths)])
        points = np.column_stack([self.low, self.low + 1]).ravel()
        shares = np.column_stack([1 - self.upper_share, self.upper_share]).ravel()
        if self.random.any():
            kind = np.repeat(np.arange(len(lengths)), lengths)
            beta, fixed = self.random[kind], np.repeat(~self.random, 2)
            all_points, all_shares = np.arange(ends[-1]) - ends[kind], np.empty(ends[-1])
            all_shares[beta] = self._beta_shares(kind[beta], all_points[beta])
            all_points[~beta], all_shares[~beta] = points[fixed], shares[fixed]
            points, shares = all_points, all_shares
        return sparse.csr_array((shares, points, ends), shape=(len(lengths), int(self.top.max(initial=0)) + 2))

    def _beta_shares(self, kind: Array, point: Array) -> Array:
        """Share each cell's probability between its ends so as to keep the cell's mean."""
        size, lgd, total = self.size[kind], self.lgd[kind], 1 / self.spread[kind] - 1
        x = np.minimum(point * lgd / size, 1)
        x[point == self.top[kind]] = 1
        mass = np.maximum(np.diff(betainc(lgd * total, (1 - lgd) * total, x), append=0), 0)
        moment = size * np.diff(betainc(lgd * total + 1, (1 - lgd) * total, x), append=0)
        upper = np.clip(moment - point * mass, 0, mass)
        return np.asarray(mass - upper + np.roll(upper, 1))

    @cached_property
    def variance(self) -> Array:
        """Each kind's variance on the lattice."""
        if not self.random.any():
            return np.asarray(self.upper_share * (1 - self.upper_share))
        atoms = self.atoms
        deviation = atoms.indices - np.repeat(self.size, np.diff(atoms.indptr))
        return np.asarray(np.add.reduceat(atoms.data * deviation**2, atoms.indptr[:-1]))


def folded(matrix: sparse.csr_array, length: int) -> sparse.csr_array:
    """A matrix whose columns are lattice points, with the points taken modulo `length`."""
    return sparse.csr_array((matrix.data, matrix.indices % length, matrix.indptr), shape=(matrix.shape[0], length))
