"""A rating scale: the grades of some data, from best to worst, and then default."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, GuessWarning, warn
from defaultcycle.migration.labels import (
    WITHDRAWN,
    default_keys,
    in_natural_order,
    in_order,
    is_agency,
    is_default,
    is_known,
    key,
    rank,
    unmarked,
    without_notch,
)
from defaultcycle.migration.order import checked_order, risks
from defaultcycle.tables.columns import listing, show

#: The code of a withdrawn rating. The states of a scale have the codes from 0 up.
GONE = -1
#: The code of a label that is not on the scale.
UNKNOWN = -2


@dataclass(frozen=True)
class Verbatim:
    """As `default`: this label alone means default, and every other label is a grade, just as it is spelt.

    Fits saved in format 1 read their ratings so.
    """

    label: Any


@dataclass(frozen=True)
class RatingScale:
    """The `states`: the grades from best to worst, and then default. `positions` has each label's among them.

    The order `is_guessed` if it is neither an agency's nor the user's.
    """

    states: list[Any]
    positions: dict[Any, int]
    is_guessed: bool = False

    @classmethod
    def of(
        cls,
        labels: Collection[Any],
        default: Any = None,
        *,
        withdrawn: Collection[Any] = WITHDRAWN,
        order: Collection[Any] | None = None,
        absorbing: Collection[Any] = (),
        grades: Collection[Any] | None = None,
    ) -> "RatingScale":
        """The scale of some distinct labels.

        Default is `default` and every common name for it; failing those, the only state that is `absorbing`. `grades`
        is an order that is obeyed, and `order` one for grades that are not an agency's.
        """
        if isinstance(default, Verbatim):
            states = [*_in_format_1([label for label in labels if label != default.label]), default.label]
            return cls(states, {label: at for at, label in enumerate(states)})
        spellings: dict[str, Any] = {}
        for label in sorted(labels, key=lambda label: (str(label) != str(label).strip(), str(label))):
            spellings.setdefault(key(label), label)
        if default is not None and key(default) not in spellings:
            raise DataError(f"default={show(default)} is not among the ratings {listing(labels)}.")
        gone = {key(label) for label in withdrawn} - {key(default)}
        rated = [name for name in spellings if name not in gone]
        defaults = default_keys(rated, default)
        if not defaults:
            defaults = [name for name in dict.fromkeys(map(key, absorbing)) if name not in gone]
            if len(defaults) != 1:
                raise DataError(
                    f"It is not clear which of the ratings {listing(labels)} is default; name it with default=."
                )
        found = [spellings[name] for name in rated if name not in defaults]
        merged = _without_marks(found, kept=list(map(key, () if grades is None else grades)))
        found = list(dict.fromkeys(merged.values()))
        states = in_order(found, order) if grades is None else _obeying(found, grades, defaults)
        place = {key(label): states.index(state) for label, state in merged.items()}
        place |= dict.fromkeys(gone, GONE) | dict.fromkeys(defaults, len(states))
        is_guessed = grades is None and order is None and len(states) > 1 and not all(map(is_agency, states))
        return cls([*states, spellings[defaults[0]]], {label: place[key(label)] for label in labels}, is_guessed)

    @classmethod
    def of_migrations(
        cls, start: Array, end: Array, count: Array, default: Any = None, grades: Collection[Any] | None = None
    ) -> "RatingScale":
        """The scale of counted migrations. It warns of a state that nobody leaves and that it does not know."""
        moves = pandas.DataFrame({"start": start, "end": end})[count > 0].drop_duplicates()
        moved = [(key(a), b) for a, b in moves.itertuples(index=False) if key(a) != key(b)]
        left = {a for a, _ in moved}
        absorbing = list(dict.fromkeys(b for _, b in moved if key(b) not in left))
        labels = pandas.unique(np.concatenate([start.astype(object), end.astype(object)]))
        scale = cls.of(labels, default, absorbing=absorbing, grades=grades)
        if not isinstance(default, Verbatim):
            scale.warn_of(absorbing, named=default is not None)
        return scale.checked(scale.codes(start), scale.codes(end), count) if scale.is_guessed else scale

    def checked(self, origin: Array, target: Array, count: Array) -> "RatingScale":
        """The scale with its guessed order checked against migrations, which are given by its codes."""
        rated = (origin != GONE) & (target != GONE)
        moves = np.zeros((len(self.states), len(self.states)))
        np.add.at(moves, (origin[rated], target[rated]), count[rated])
        grades = checked_order(self.states[:-1], risks(moves), moves[:-1, -1], moves[:-1].sum(axis=1))
        place = {self.states.index(grade): at for at, grade in enumerate(grades)}
        positions = {label: place.get(at, at) for label, at in self.positions.items()}
        return RatingScale([*grades, self.states[-1]], positions, is_guessed=True)

    @property
    def default(self) -> int:
        """The code of default."""
        return len(self.states) - 1

    def in_letters(self) -> "RatingScale":
        """The scale with notched grades merged into letters: BBB+, BBB and BBB- into BBB, Baa1 to Baa3 into Baa."""
        letters = [without_notch(grade) for grade in self.states[:-1]]
        merged = RatingScale.of([*dict.fromkeys(letters), self.states[-1]], self.states[-1])
        place = {at: merged.positions[letter] for at, letter in enumerate(letters)}
        place |= {self.default: merged.default, GONE: GONE}
        return RatingScale(merged.states, {label: place[at] for label, at in self.positions.items()})

    def codes(self, labels: Array) -> Array:
        """Each label's position among the `states`, or `GONE`, or `UNKNOWN`."""
        codes, found = pandas.factorize(np.asarray(labels, dtype=object), use_na_sentinel=False)
        by_key = {key(label): at for label, at in self.positions.items()}
        places = [self.positions.get(label, by_key.get(key(label), UNKNOWN)) for label in found]
        return np.asarray(np.array(places, dtype=np.int64)[codes])

    def warn_of(self, absorbing: Collection[Any], named: bool = True) -> None:
        """Warn of `absorbing` labels that are not known: those taken for grades, and one taken for default.

        `named` says that the user chose the default state, which then needs no warning.
        """
        unknown = [label for label in absorbing if not is_agency(label) and not is_default(label)]
        if riskless := [label for label in unknown if 0 <= self.positions[label] < self.default]:
            warn(
                GuessWarning(
                    f"Nobody ever leaves the rating {listing(riskless)}, which is not a known label, so it counts as a "
                    "grade without risk. If it means default, relabel it 'D'; if withdrawn or repaid, 'NR'.",
                    subject="riskless ratings",
                    guess=riskless,
                )
            )
        if not named and self.states[-1] in unknown and not key(self.states[-1]).endswith("/ld"):
            warn(
                GuessWarning(
                    f"Nobody ever leaves the rating {show(self.states[-1])}, so it is taken for default; set default=.",
                    subject="default",
                    guess=self.states[-1],
                )
            )


def _in_format_1(grades: list[Any]) -> list[Any]:
    return in_order(grades) if all(map(rank, grades)) else in_natural_order(grades)


def _without_marks(grades: list[Any], kept: list[str]) -> dict[Any, Any]:
    """Map each grade to the shortest label of the same grade: BBB *- to BBB, with a warning. `kept` keys stay."""
    shortest: dict[str, Any] = {}
    for label in sorted(grades, key=lambda label: len(str(label))):
        shortest.setdefault(unmarked(label), label)
    merged = {label: label if key(label) in kept else shortest[unmarked(label)] for label in grades}
    if marked := {label: grade for label, grade in merged.items() if label != grade}:
        message = f"The ratings {listing(marked)} count as {listing(list(marked.values()))}, without their marks."
        warn(GuessWarning(message, subject="marks", guess=marked))
    return merged


def _obeying(labels: list[Any], grades: Collection[Any], defaults: list[str]) -> list[Any]:
    """Return the labels in the order of `grades`, which is turned round if default comes before them all."""
    keys = list(map(key, grades))
    if lacking := [label for label in labels if key(label) not in keys]:
        raise DataError(f"The rating {listing(lacking)} is not among grades={listing(grades)}; add it in its place.")
    places = [keys.index(key(label)) for label in labels]
    is_reversed = defaults[0] in keys and keys.index(defaults[0]) < min(places, default=0)
    return sorted(labels, key=lambda label: keys.index(key(label)), reverse=is_reversed)


def given_order(*dtypes: Any) -> list[Any] | None:
    """Return the order of the ordered categorical that has the most categories, or None if there is none.

    An agency's grades in the order of the alphabet, as ``ordered=True`` gives them by default, are no order of risk.
    """
    orders = [list(dtype.categories) for dtype in dtypes if getattr(dtype, "ordered", False)]
    order = max(orders, key=len, default=[])
    is_alphabet = order == sorted(order, key=str) and all(is_known(label) or is_agency(label) for label in order)
    return None if is_alphabet else order
