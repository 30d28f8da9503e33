"""Rating labels: which one is default, and their order."""

import re
from collections.abc import Collection
from typing import Any

from defaultcycle.errors import DataError
from defaultcycle.tables.columns import listing, show

WITHDRAWN = ("NR", "WR", "WD", "N.R.")
_DEFAULT_NAMES = ("d", "def", "default", "defaulted")
_AGENCY = re.compile(r"(aaa|aa|a|bbb|baa|bb|ba|b|ccc|caa|cc|ca|c)([-+123]?)(?:/c)?")
_LETTERS = {
    "aaa": 0,
    "aa": 1,
    "a": 2,
    "bbb": 3,
    "baa": 3,
    "bb": 4,
    "ba": 4,
    "b": 5,
    "ccc": 6,
    "caa": 6,
    "cc": 7,
    "ca": 7,
}
_NOTCHES = {"+": 1, "1": 1, "": 2, "2": 2, "-": 3, "3": 3}


def default_label(labels: Collection[Any], given: Any = None, fallback: Collection[Any] = ()) -> Any:
    """The label of default: `given`, or one with a usual name, or the only one in `fallback`."""
    if given is not None:
        if given not in labels:
            raise DataError(f"default={show(given)} is not among the ratings {listing(labels)}.")
        return given
    names = {str(label).strip().lower(): label for label in labels}
    if "e" in names or "f" in names:  # on a scale of letters, D is a grade like the others
        names.pop("d", None)
    named = [label for name, label in names.items() if name in _DEFAULT_NAMES]
    found = named if len(named) == 1 else list(fallback)
    if len(found) != 1:
        raise DataError(f"It is not clear which of the ratings {listing(labels)} is default; name it with default=.")
    return found[0]


def in_order(labels: Collection[Any], default: Any, categories: Collection[Any] | None = None) -> list[Any]:
    """From best to worst and then default: as `categories` has them, by an agency's scale, or in natural order."""
    grades = [label for label in labels if label != default]
    matches = {label: _AGENCY.fullmatch(str(label).strip().lower()) for label in grades}
    ranks: dict[Any, Any]
    if categories is not None:
        ranks = {label: list(categories).index(label) for label in grades}
    elif all(matches.values()):
        ranks = {label: (_LETTERS.get(m[1], 8), _NOTCHES[m[2]]) for label, m in matches.items() if m}
    else:
        ranks = {label: [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", str(label))] for label in grades}
    return [*sorted(grades, key=ranks.__getitem__), default]
