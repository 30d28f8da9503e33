"""What a column's header says: its name in one spelling, the unit that it names, and which field it is."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from defaultcycle.tables.schema import Field

_CURRENCIES = "usd|eur|gbp|chf|jpy|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|cny|hkd|sgd|inr|brl|mxn|zar|euros?|dollars?"
#: Each unit's words in a snake_case name, by what the unit measures. A unit's size is in our own unit of that.
_UNITS: dict[str, dict[str, tuple[str, float]]] = {
    "share": {
        "percent": (r"pct|percent(age)?|per_cent|prozent|pourcent|porcentaje", 1e-2),
        "per mille": (r"per_?mille?|per_(1_?000|thousand)", 1e-3),
        "basis points": (r"bps?|basis_points?", 1e-4),
    },
    "multiple": {
        "thousands": (r"thousands?|000s?|k|tsd|[kt](?:eur|usd)", 1e3),
        "millions": (r"millions?|m|mn|mm|mio|mln|m(?:eur|usd)", 1e6),
        "billions": (r"billions?|bn|mrd", 1e9),
    },
    # Among counts a letter such as m is likelier to mean months.
    "count": {"thousands": (r"thousands?|000s", 1e3), "millions": (r"millions?", 1e6)},
    "time": {
        "years": (r"years?|yrs?|jahren?", 1.0),
        "quarters": (r"quarters|qtrs?", 1 / 4),
        "months": (r"months?|mths?|mos?|monaten?|mois|meses", 1 / 12),
        "weeks": (r"weeks", 7 / 365.25),
        "days": (r"days|tagen?", 1 / 365.25),
    },
    "horizon": {
        "a year": (
            r"annuali[sz]ed|annual(_rates?)?|yearly|p_?a|per_(annum|year)|saar|12_?m(onths?)?|(1|one)_?y(ea)?r?",
            1,
        ),
        "a month": (r"monthly|per_month", 12),
    },
    "currency": {"a currency": (_CURRENCIES, 1.0)},
}
#: What the unit of each kind of field may measure.
_MEASURES = {
    "fraction": ("share", "horizon"),
    "rate": ("share", "horizon"),
    "money": ("multiple", "currency"),
    "count": ("count",),
    "years": ("time",),
}


class Unit(NamedTuple):
    """A unit's `name`, and its `size` in ours: a fraction, one of money, a year, or the times in a year."""

    name: str
    size: float


def snake_case(name: Any) -> str:
    """Letters, digits and underscores only. A percent sign becomes ``pct``, so that the unit is not lost."""
    text = unicodedata.normalize("NFKC", f"{name:.15g}" if isinstance(name, float) else str(name))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", "_", text).lower().replace("%", " pct ")
    text = re.sub(r"^([a-d]{1,3})([-+])$", lambda m: m[1] + {"+": "_plus", "-": "_minus"}[m[2]], text.strip())
    return re.sub(r"[\W_]+", "_", text).strip("_")


def _words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?:^|_)(?:in_)?(?:{pattern})(?=_|$)")


def units_in(text: str, kind: str) -> dict[str, Unit]:
    """Return the units that a header's `text` names for a field of this `kind`, by what they measure."""
    name, found = snake_case(text.replace("\u2030", " per mille ")), dict[str, Unit]()
    for measure in _MEASURES.get(kind, ()):
        for unit, (pattern, size) in _UNITS[measure].items():
            if match := _words(pattern).search(name):
                found.setdefault(measure, Unit(match[0][-3:].upper() if measure == "currency" else unit, size))
    return found


def without_units(name: str, kind: str, but: Collection[str] = ()) -> str:
    """Return a snake_case name less the units of this `kind` of field, `but` for some measures."""
    for measure in (measure for measure in _MEASURES.get(kind, ()) if measure not in but):
        for pattern, _ in _UNITS[measure].values():
            name = _words(pattern).sub("", name)
    return name.strip("_").removeprefix("to_")


def columns_for(field: Field, names: Iterable[Any]) -> list[Any]:
    """Return the columns that qualify as a field, the likeliest first: by its name or an alias, alone or with a unit.

    A PD that names its horizon, such as ``pd_12m``, is often a point-in-time one, and so is not taken unasked.
    """
    known, but = [field.name, *field.aliases], ["horizon"] if field.name == "pd" else []
    ranks = {}
    for name in names:
        spelt = snake_case(name)
        bare = spelt if spelt in known else without_units(spelt, field.kind, but)
        if bare in known:
            ranks[name] = (name != field.name, bare != spelt, known.index(bare))
    return sorted(ranks, key=ranks.__getitem__)
