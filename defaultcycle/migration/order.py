"""The order of grades that are not an agency's: guessed from their labels, and checked against their defaults."""

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.errors import GuessWarning, warn
from defaultcycle.migration.labels import is_agency, rank, unmarked
from defaultcycle.tables.columns import listing

#: A grade's risk is its PD over so many periods, by which time a grade without defaults has passed through others.
_PERIODS = 8
#: A better grade that defaults more than a worse one by so many standard errors contradicts the order.
_CONTRADICTION = 4.0
#: Fewer defaults than this say too little about the order to overrule the labels.
_FEWEST_DEFAULTS = 10


def risks(moves: Array) -> Array:
    """Return each grade's PD over `_PERIODS`, from the counts of migrations. The last state is default."""
    matrix = moves + np.diag(moves.sum(axis=1) == 0)
    matrix[-1] = np.eye(len(matrix))[-1]
    return np.asarray(np.linalg.matrix_power(matrix / matrix.sum(axis=1, keepdims=True), _PERIODS)[:-1, -1])


def checked_order(grades: Sequence[Any], risk: Array, defaults: Array, obligors: Array) -> list[Any]:
    """Return `grades`, whose order was guessed from their labels, in the order that the data bear out.

    Numbers and letters stay in sequence, which is turned round if risk falls along it. Words are sorted by `risk`, and
    any agency's grades among them keep their own order. It warns if the order changes, or the defaults contradict it.
    """
    agency = [at for at, grade in enumerate(grades) if is_agency(grade)]
    if len(agency) == len(grades) or (obligors.max() > 1 and defaults.sum() < _FEWEST_DEFAULTS):
        return list(grades)
    order = list(range(len(grades)))
    if _is_sequence(grades):
        rising = sum(np.sign(worse - better) for better, worse in combinations(risk, 2))  # Kendall's S
        order = order[::-1] if rising < 0 else order
    else:
        in_their_order = iter(sorted(agency, key=lambda at: rank(unmarked(grades[at])) or (0, 0)))
        order = [next(in_their_order) if at in agency else at for at in np.argsort(risk, kind="stable")]
    found = [grades[at] for at in order]
    if found != list(grades) or _is_contradicted(defaults[order], obligors[order]):
        fit = (
            "as their default rates suggest" if found != list(grades) else "although their default rates differ from it"
        )
        message = (
            f"The order of the grades is a guess: from best to worst {listing(found, len(found))}, {fit}. "
            "To set it, give the ratings as an ordered categorical."
        )
        warn(GuessWarning(message, subject="order", guess=found))
    return found


def _is_sequence(grades: Sequence[Any]) -> bool:
    """Whether labels count: 1, 2, 3; or G1, G2a, G2b; or A1, A2, B1; or A, B, C."""
    texts = [str(grade).strip() for grade in grades]
    same_stem = len({re.split(r"\d", text)[0] for text in texts}) == 1
    return same_stem or all(re.fullmatch(r"[^\W\d]\d*[-+]?", text) for text in texts)


def _is_contradicted(defaults: Array, obligors: Array) -> bool:
    """Whether some grade defaults more often than the next worse one, by a test of two proportions."""
    obligors = np.maximum(obligors, 1)
    pooled = (defaults[:-1] + defaults[1:]) / (obligors[:-1] + obligors[1:])
    error = np.sqrt(pooled * (1 - pooled) * (1 / obligors[:-1] + 1 / obligors[1:]))
    return bool(np.any(-np.diff(defaults / obligors) > _CONTRADICTION * error))
