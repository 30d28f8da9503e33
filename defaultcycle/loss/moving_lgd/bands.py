"""A loss distribution as a mixture over bands of states, in each of which the LGDs hardly move. The method is ours.

Loans that move alike form a *class*. In state s, of probability w[s], a loan of class j defaults with probability
p[s, j], and then has an LGD with the mean m[s, j] and the mean square v[s, j], both relative to its long-run LGD.
Over several periods the LGD is random even given the state, since it depends on when the loan defaults.

A band b takes the class's default-weighted mean, and variance:

    M[b, j] = sum_s w p m / sum_s w p,      V[b, j] = sum_s w p v / sum_s w p - M[b, j]^2.                       (1)

Within the band, what is left of the LGD's movement is put into the PD,

    p'[s, j] = p[s, j] m[s, j] / M[b, j],                                                                        (2)

so that every state keeps its mean loss. The largest loans get a beta-distributed LGD with the variance V, so that the
band keeps the variance of the loss, too. Each loan has its class's probits, shifted to give its own expected loss.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.distributions.frye_jacobs import moves
from defaultcycle.errors import AccuracyWarning, collected, warn
from defaultcycle.loss.bernoulli.cycle import Cycle
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.mixing import mixture
from defaultcycle.loss.portfolio import Book
from defaultcycle.numerics.cells import divide
from defaultcycle.numerics.normal import ndtr
from defaultcycle.numerics.probit_shift import finite_probit
from defaultcycle.tables.columns import distinct

#: A class spans so much in the features of `classes_of`, if there is room: a probit, or log(LGD^c).
_CLASS_WIDTH = 0.05
#: A difference in log(LGD^c) moves the tail about this much less than the same one in the PD's probit.
_LGD_FEATURE = 0.5
#: Further apart than any features, so that no class holds both an LGD that moves and one that does not.
_APART = 100.0
#: In the tail a loan's PD is about its mean PD to this power, by which it counts towards its class's centre.
_PD_IN_THE_TAIL = 0.6
#: A band's width in log LGD where one loan is the whole stressed loss, and where the book is granular.
_NARROWEST, _WIDEST = 0.015, 0.2
#: Between those, it is twice the narrowest over this power of the largest loan's share. It is a tuning choice.
_WIDENING = 0.5
#: With so few sizes of loans a band's loss has atoms, which only other bands' fill in. The width is then this much over
#: that share, so that bands stay narrow until the atoms are 2% apart.
_FEW_SIZES, _FOR_ATOMS = 8, 0.0006
#: A band that holds less than this share of the tail in which it lies is not worth dividing.
_NEGLIGIBLE_SHARE = 0.05
#: The states are resolved from the median to this tail probability, a tenth of the last that is promised.
_SMALLEST_TAIL = 1e-4
#: A state below this probability is left out. The engines add up states' weights, in which it would be lost.
_IMPOSSIBLE = 1e-13
#: The most bands, each of which takes a run of the engine.
_MOST_BANDS = 96
#: So many rows have a random LGD, since each takes a transform. The others' V is under 0.3% of the variance.
_MOST_RANDOM = 16
#: A row is among them only if its loans carry this share of the squared losses on default.
_LEAST_RANDOM_SHARE = 0.02
#: A beta law's variance stays below this share of its limit, LGD (1 - LGD).
_MOST_OF_BETA_LIMIT = 0.9
#: A band's LGD counts as fixed if its standard deviation is below this share of the long-run LGD.
_LEAST_SD = 0.01
#: A class's shifts are tabulated at so many points, between which a PD's probit is straight to about 1e-5.
_SHIFTS = 9
#: They reach so many times as far as its rows' mean probits lie from its own, which allows for a rho of 0.89.
_REACH, _LEAST_REACH = 3.0, 1e-6
#: Each distinct shift costs the engine a PD in every state. With more rows than this they are rounded, to so much.
#: That moves a loan's PD by up to 3% in the tail's shape, either way alike, and not in its expected loss.
_MOST_EXACT_SHIFTS, _SHIFT_ROUNDING = 500, 0.02
#: The probits are straight if they lie this close to their lines on average. The misses cancel in the book's loss.
_STRAIGHT = 0.015
#: The line is fitted with the states' weights to twice this power, so that rare states count too.
_TAIL_EMPHASIS = 0.15
#: A lattice with so many units below the 90% VaR leaves a concentrated book an error of about 0.2%.
_UNITS_BELOW_VAR = 400
#: It serves where a typical loan that defaults is so many units, so that its rounding adds no variance to speak of.
_UNITS_A_LOAN = 3
#: And where the whole book is no more than so many units. Otherwise the engine's own grid is quicker.
_MOST_UNITS = 2**16
#: The error in VaR and ES that is promised, and the level from which on it is, up to 99.9%.
_PROMISED, _FIRST_LEVEL = 0.01, 0.9

#: Solves a book under a list of states, on a lattice of some unit or on its own.
Engine = Callable[[Book, Cycle, float | None], LossDistribution]


class LgdStates(NamedTuple):
    """The w of (1); and p, p m and p v, each as states by classes."""

    weights: Array
    pds: Array
    losses: Array
    squares: Array


@dataclass(frozen=True)
class Classes:
    """Each row's class, or -1 if its PD is 0 or 1; and for each class a `representative` row, its `lgd` and its `c`."""

    of_row: Array
    representative: Array
    lgd: Array
    c: Array

    def sum(self, values: Array) -> Array:
        """Add up a value of each row over each class."""
        return np.bincount(self.of_row + 1, values, len(self.lgd) + 1)[1:]


def classes_of(book: Book, rows: Array, features: Array, most: int) -> Classes:
    """Divide some `rows` into at `most` so many classes, by their LGDs and by `features` of their PDs.

    The first feature is the PD's probit, and the others are on that scale. A loan keeps its own expected loss, so the
    error is of second order for the book.

    The rows of an obligor default together, so they take the LGD and the c of its largest row.
    """
    source = rows
    if book.representative is not None:
        by_size = rows[np.argsort(-book.loss[rows], kind="stable")]
        obligor, largest = distinct(book.representative[by_size])
        source = np.empty(len(book.loss), dtype=np.int64)
        source[by_size] = by_size[largest[obligor]]
        source = source[rows]
    is_moving = moves(book.lgd, book.lgd_cycle)[source]
    log_lgd, c = np.log(np.where(is_moving, book.lgd[source], 1)), book.lgd_cycle[source] * is_moving
    points = np.vstack([features, _LGD_FEATURE * c * log_lgd, _LGD_FEATURE * (c > 1) * log_lgd, _APART * is_moving])
    loss = book.count[rows] * book.loss[rows] * ndtr(features[0]) ** _PD_IN_THE_TAIL + np.finfo(float).tiny
    label = distinct(*points)[0] if len(np.unique(points[0, : 2 * most])) <= most else np.arange(len(rows))
    if label.max() >= most:
        label = divide(points, np.full(len(rows), _CLASS_WIDTH), 2 + len(rows) * loss / loss.sum(), most)
    total = np.bincount(label, loss)
    *centres, power, log_lgd = (np.bincount(label, loss * v) / total for v in (*features, c * log_lgd, log_lgd))
    order = np.lexsort([np.sum((features - np.array(centres)[:, label]) ** 2, axis=0), label])
    first = order[distinct(label[order])[1]]
    of_row = np.full(len(book.loss), -1)
    of_row[rows] = label
    return Classes(of_row, rows[first], np.exp(log_lgd), power / np.where(log_lgd < 0, log_lgd, 1))


def banded_losses(
    book: Book, classes: Classes, states: LgdStates, expected: Array, engine: Engine, loss_unit: float | None
) -> LossDistribution:
    """Mix the bands' distributions. `expected` is each row's mean of p m, which is 0 or 1 for a row without a class."""
    weights, pds, losses, squares = states = LgdStates(*(values[states.weights > _IMPOSSIBLE] for values in states))
    band = _bands(book, classes, states)
    in_band = np.array([weights * (band == b) for b in range(band.max() + 1)])
    defaults = in_band @ pds + np.finfo(float).tiny
    mean = np.where(in_band @ losses > 0, in_band @ losses / defaults, 1)  # (1)
    sd = np.sqrt(np.maximum(in_band @ squares / defaults - mean**2, 0))
    probits = finite_probit(np.minimum(losses / mean[band], 1))  # (2)
    shift, pd = _shifts(in_band, mean, probits, classes, expected)

    has_class, own = classes.of_row >= 0, np.maximum(classes.of_row, 0)
    relative = np.minimum(np.where(has_class, mean[:, own], 1), 1 / np.maximum(book.lgd, np.finfo(float).tiny))
    reached = in_band.sum(axis=1) @ (pd * relative)
    together = book.split_by(expected).representative  # An obligor's rows of one PD keep one, whatever their caps.
    reached = reached if together is None else reached[together]
    is_random, parts = _largest_rows(book, expected * has_class), []
    unit, on_default = loss_unit, classes.sum(book.count * book.loss)
    if unit is None and len(in_band) > 1:
        overall = _cycle(np.minimum(expected, 1), shift, classes, probits, weights, on_default)
        unit = _coarse_unit(book, overall, engine)
    with collected() as warnings:
        for b, weight in enumerate(in_band):
            lgd = np.minimum(book.lgd * relative[b], 1)
            added = is_random * book.lgd * np.where(sd[b] > _LEAST_SD, sd[b], 0)[own]
            lgd_sd = np.minimum(np.hypot(book.lgd_sd, added), np.sqrt(_MOST_OF_BETA_LIMIT * lgd * (1 - lgd)))
            lgd_sd = np.where(lgd == book.lgd, np.maximum(lgd_sd, book.lgd_sd), lgd_sd)
            own_pd = np.minimum(
                pd[b] * np.divide(expected, reached, out=np.ones(len(own)), where=reached > 0), np.nextafter(1, 0)
            )
            own_pd = np.where(has_class, own_pd, expected)
            cycle = _cycle(own_pd, shift, classes, probits[band == b], weight[band == b], on_default)
            parts.append(engine(replace(book, lgd=lgd, lgd_sd=lgd_sd, lgd_cycle=np.zeros(len(lgd))), cycle, unit))
    for warning in {str(w): w for w in warnings if not isinstance(w, AccuracyWarning) or w.error > _PROMISED}.values():
        warn(warning)
    note = (
        f"LGDs move with the cycle (lgd_cycle), in {len(parts)} band{'s' * (len(parts) > 1)} of its states. From 90% "
        f"to 99.9%, that leaves VaR and ES within about {_PROMISED:.0%}."
    )
    mixed = mixture(parts, in_band.sum(axis=1) / weights.sum())
    return LossDistribution(parts[0].name, book, mixed.solution).with_notes(note)


def _cycle(pd: Array, shift: Array, classes: Classes, probits: Array, weights: Array, on_default: Array) -> Cycle:
    """Return the cycle of some states, whose classes' losses `on_default` are given.

    For many rows the engine is far quicker with one column of states. That serves if every class's probit is close to
    a straight line in their loss-weighted mean, as it is under one factor. Otherwise the shifts are rounded.
    """
    has_class, own, weights = classes.of_row >= 0, np.maximum(classes.of_row, 0), weights / weights.sum()
    if len(pd) > _MOST_EXACT_SHIFTS:
        share = on_default * (weights @ ndtr(probits)) + np.finfo(float).tiny
        common, emphasis = probits @ share / share.sum(), weights[:, None] ** _TAIL_EMPHASIS
        design = np.column_stack([np.ones(len(common)), common])
        line = np.linalg.lstsq(design * emphasis, probits * emphasis, rcond=None)[0]
        if np.sqrt(weights @ (probits - design @ line) ** 2) @ share < _STRAIGHT * share.sum():
            return Cycle(pd, shift + line[0, own], line[1, own] * has_class, 0 * own, None, -common[:, None], weights)
        shift = _SHIFT_ROUNDING * np.rint(shift / _SHIFT_ROUNDING)
    return Cycle(pd, shift, 1.0 * has_class, own, None, -probits, weights)


def _coarse_unit(book: Book, cycle: Cycle, engine: Engine) -> float | None:
    """Choose a lattice that is quick and exact enough for a concentrated book's many bands, if there is one."""
    performing = ~cycle.defaulted
    defaults, total = book.count * cycle.pd * performing, float(book.count @ (book.exposure * performing))
    typical = (defaults @ book.loss) / max(defaults.sum(), np.finfo(float).tiny)
    if defaults.sum() * _UNITS_A_LOAN > _UNITS_BELOW_VAR or typical == 0:
        return None
    with collected():
        rough = max(typical / _UNITS_A_LOAN, total / _MOST_UNITS) if defaults.sum() > 1 else None
        constant = engine(replace(book, lgd_cycle=np.zeros(len(defaults))), cycle, rough)
    certain = constant.solution.certain_loss
    first_loss = constant.ppf(max(_FIRST_LEVEL, 1 - (1 - _PROMISED) * constant.sf(certain))) - certain  # above 0
    unit = float(first_loss / _UNITS_BELOW_VAR)
    return unit if total / _MOST_UNITS < unit < typical / _UNITS_A_LOAN else None


def _bands(book: Book, classes: Classes, states: LgdStates) -> Array:
    """Return each state's band. They are narrow where single loans show in the loss, and where the tail is."""
    weights, pds, losses, _ = states
    on_default, tiny = classes.sum(book.count * book.loss), np.finfo(float).tiny
    largest = np.argmax(book.obligor_loss * (classes.of_row >= 0) * (book.count > 0))
    mean_loss, own = losses @ on_default, classes.of_row[largest]
    features = np.log([(mean_loss + tiny) / (pds @ on_default + tiny), (losses[:, own] + tiny) / (pds[:, own] + tiny)])
    share = book.obligor_loss[largest] / (book.obligor_loss[largest] + mean_loss + tiny)
    if len(pandas.unique(book.loss)) <= _FEW_SIZES:
        width = np.clip(_FOR_ATOMS / (share + tiny), _NARROWEST, _WIDEST)
    else:
        width = np.minimum(2 * _NARROWEST / (share + tiny) ** _WIDENING, _WIDEST)

    # A state matters by its part in the tail of states or, if single loans decide the tail, in their defaults.
    order = np.argsort(-mean_loss)
    tail = np.empty(len(order))
    tail[order] = np.cumsum(weights[order])
    in_tail = weights / np.maximum(tail, _SMALLEST_TAIL) * (tail < 0.5)
    in_defaults = share * weights * mean_loss / (weights @ mean_loss + tiny)
    return divide(features, width, (in_tail + in_defaults) / _NEGLIGIBLE_SHARE, _MOST_BANDS)


def _shifts(in_band: Array, mean: Array, probits: Array, classes: Classes, expected: Array) -> tuple[Array, Array]:
    """Return the shift of its class's probits that gives each row its `expected`; and its PD, as bands by rows.

    Both are read from a table, of some shifts about 0 for each class.
    """
    rows = np.flatnonzero(classes.of_row >= 0)
    own, weights = classes.of_row[rows], in_band.sum(axis=1)
    emphasis = weights[:, None] * mean / (weights @ mean)  # each band's part in a class's mean LGD
    goal = finite_probit(expected[rows] / (weights @ mean)[own])
    centre = finite_probit(np.sum(emphasis * (in_band @ ndtr(probits)) / weights[:, None], axis=0))
    reach = np.full(len(centre), _LEAST_REACH)
    np.maximum.at(reach, own, _REACH * np.abs(goal - centre[own]))
    grid = np.linspace(-1, 1, _SHIFTS)[:, None] * reach
    by_band = np.array([in_band @ ndtr(probits + shifts) / weights[:, None] for shifts in grid])
    table = finite_probit(np.sum(emphasis * by_band, axis=1))  # shifts by classes

    below = np.clip(sum(values[own] < goal for values in table) - 1, 0, _SHIFTS - 2)
    low, high = table[below, own], table[below + 1, own]
    u = np.clip((goal - low) / np.maximum(high - low, np.finfo(float).eps), 0, 1)
    shift, pd = np.where(expected > 0, np.inf, -np.inf), np.tile(expected, (len(in_band), 1))
    shift[rows] = (1 - u) * grid[below, own] + u * grid[below + 1, own]
    for b, values in enumerate(finite_probit(by_band).swapaxes(0, 1)):
        pd[b, rows] = ndtr((1 - u) * values[below, own] + u * values[below + 1, own])
    return shift, pd


def _largest_rows(book: Book, expected: Array) -> Array:
    """Flag the rows whose LGD is random within a band: the largest, and any that make much of the variance."""
    square = (book.count > 0) * (expected > 0) * book.obligor_loss**2
    variance = book.count * square * expected
    score = np.maximum(
        square / max(book.count @ square, np.finfo(float).tiny), variance / max(variance.sum(), np.finfo(float).tiny)
    )
    flags = score >= _LEAST_RANDOM_SHARE
    return np.asarray(flags & (score >= np.sort(score[flags])[-_MOST_RANDOM:].min(initial=np.inf)))
