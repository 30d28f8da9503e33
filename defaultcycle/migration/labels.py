"""The one place that knows rating labels: the agencies' scales, what means default, and what means withdrawn."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from defaultcycle.errors import DataError
from defaultcycle.tables.columns import show

WITHDRAWN = ("NR", "WR", "WD", "N.R.", "W.R.", "N/R", "not rated", "unrated", "withdrawn")

#: In order of preference for the default state's label. S&P's selective, Fitch's restricted and Moody's limited
#: default all count as defaults in the agencies' own studies; Fitch once graded defaults DDD to D by recovery.
_DEFAULTS = ("d", "default", "defaulted", "def", "d/sd", "sd/d", "d/rd", "rd/d", "sd", "rd", "ld", "dd", "ddd", "d-pd")
_SPELT_OUT = ("selective default", "restricted default", "limited default", "in default")
#: The letter grades, best first, as S&P and Fitch and as Moody's write them.
_LETTERS = (("aaa",), ("aa",), ("a",), ("bbb", "baa"), ("bb", "ba"), ("b",), ("ccc", "caa"), ("cc", "ca"), ("c",))
_RANKS = {letters: rank for rank, spellings in enumerate(_LETTERS) for letters in spellings}
_NOTCHES = {"+": 1, "1": 1, "(high)": 1, "": 2, "2": 2, "-": 3, "3": 3, "(low)": 3}
#: The notch of a grade that is written without one, such as BBB.
MIDDLE_NOTCH = _NOTCHES[""]
#: Letters and a notch; or a pool of the lowest grades, such as CCC/C or Caa-C.
_AGENCY = re.compile(rf"({'|'.join(_RANKS)}) ?([-+123]|\(high\)|\(low\))?(?: ?(?:/|-|to) ?(?:cc|ca|c))?")
#: What agencies add to a grade: provisional, on watch, an outlook, unsolicited, expected, structured finance.
_MARKS = re.compile(
    r"^\(p\) ?|(?: ?/?\*[-+]?| ?\(?(?:u|pi|sf|exp)\)?| \(?(?:watch |cw ?|rw)?(?:neg|pos|sta|dev)[a-z]*\)?)+$",
    re.IGNORECASE,
)
#: DBRS's short spellings, such as BBBH and A (L).
_SHORT_NOTCH = re.compile(r"(?<=[abc]) ?\(?(h|l)(?:igh|ow)?\)?$")
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")


def key(label: Any) -> str:
    """Return a label's normal form, which ignores case, spacing, the kind of dash, and whether 7 is written 7.0."""
    text = f"{label:.15g}" if isinstance(label, float | np.floating) else str(label)
    return " ".join(text.translate(_DASHES).casefold().split())


def rank(label: Any) -> tuple[int, int] | None:
    """Return an agency grade's letter rank and notch, which sort from best to worst; or None for any other label."""
    match = _AGENCY.fullmatch(key(label))
    return None if match is None else (_RANKS[match[1]], _NOTCHES[match[2] or ""])


def unmarked(label: Any) -> str:
    """Return a label's `key`. An agency's grade loses its marks, as in (P)BBB or BBB *-, and AL becomes a (low)."""
    bare = _MARKS.sub("", key(label))
    if rank(bare) is None:
        bare = _SHORT_NOTCH.sub(lambda notch: " (high)" if notch[1] == "h" else " (low)", bare)
    return bare if rank(bare) else key(label)


def is_agency(label: Any) -> bool:
    """Whether a label is an agency's grade, with or without marks."""
    return rank(unmarked(label)) is not None


def is_investment_grade(label: Any) -> bool:
    """Whether a label is an agency's BBB- or better."""
    return (place := rank(label)) is not None and place[0] <= _RANKS["bbb"]


def is_default(label: Any) -> bool:
    """Whether a label is one of the common names of default."""
    return key(label) in (*_DEFAULTS, *_SPELT_OUT)


def is_withdrawn(label: Any) -> bool:
    """Whether a label is one of the common names of a withdrawn or missing rating."""
    return key(label) in map(key, WITHDRAWN)


def is_known(label: Any) -> bool:
    """Whether a label is an agency's grade, or a common name of default or of a withdrawal."""
    return rank(label) is not None or is_default(label) or is_withdrawn(label)


def same_state(one: Any, other: Any) -> bool:
    """Whether two labels are spellings of one state, as Baa2 and BBB are, or D and Default."""
    same_grade = is_agency(one) and rank(unmarked(one)) == rank(unmarked(other))
    return key(one) == key(other) or same_grade or (is_default(one) and is_default(other))


def without_notch(label: Any) -> str:
    """Return an agency's grade without its notch: BBB for BBB+. A pool such as CCC/C stays as it is."""
    match = _AGENCY.fullmatch(key(label))
    if match is None:
        raise DataError(
            f"The rating {show(label)} is not on an agency's scale, so its letter grade is not known. "
            "Merge such grades yourself, with Series.replace."
        )
    is_notched = match.end(2) == match.end()
    return str(label).strip()[: match.end(1)] if is_notched else str(label)


def in_natural_order(grades: Collection[Any]) -> list[Any]:
    """Sort labels as text, but for the numbers in them: 2 comes before 10."""
    return sorted(grades, key=lambda label: [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", str(label))])


def in_order(grades: Collection[Any], given: Collection[Any] | None = None) -> list[Any]:
    """From best to worst: by an agency's scale, else in a `given` order, else in natural order."""
    if all(map(is_agency, grades)):
        return sorted(grades, key=lambda label: rank(unmarked(label)) or (0, 0))
    return in_natural_order(grades) if given is None else sorted(grades, key=list(given).index)


def default_keys(keys: Collection[str], given: Any) -> list[str]:
    """Return those of the `keys` that mean default, the preferred one first. `given` is the user's ``default=``."""
    found = [name for name in (*_DEFAULTS, *_SPELT_OUT) if name in keys]
    found += [name for name in keys if name.endswith("/ld")]
    if given is not None:
        found = [key(given), *(name for name in found if name != key(given))]
    # D is a grade like the others if the letters go on past it, or if a scale of letters has another word for default.
    own_word = any(name in ("default", "defaulted", "def") for name in found)
    lettered = all(len(name) == 1 for name in keys if name not in found) and "c" in keys
    goes_past_d = "e" in keys or "f" in keys
    other_label_given = given is not None and key(given) not in _DEFAULTS
    if goes_past_d or (own_word and lettered) or other_label_given:
        found = [name for name in found if name != "d" or (given is not None and key(given) == "d")]
    return found
