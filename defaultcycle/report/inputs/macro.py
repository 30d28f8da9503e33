"""Macro data at the history's frequency, and the regressors made of it."""

import keyword
import re

import pandas

from defaultcycle.errors import DataError
from defaultcycle.report.inputs.layouts import choose_rows
from defaultcycle.tables.columns import absent
from defaultcycle.tables.headers import snake_case
from defaultcycle.tables.periods import frequency_name, holding, relabelled

PER_YEAR = {"annual": 1, "half-yearly": 2, "quarterly": 4, "monthly": 12, "daily": 365}
_TERM = re.compile(r"(lag|diff|dlog)\((.+)\)")
#: Daily data covers a period with this share of its days: markets open on about 69%, and fewer around holidays.
_TRADING_DAYS = 0.55
#: Names of series whose rise comes with more defaults, and with fewer. Any other may have either sign.
_RAISES = re.compile(r"unemp|jobless|spread|volatil|vix|bbb|insolven|bankrupt")
_LOWERS = re.compile(r"gdp|income|profit|production|house_price|property_price|real_estate|stock|equity")
_EITHER = re.compile(r"interest|yield|treasury|inflation|cpi|price|growth|exchange|macro")


def expected_sign(name: str) -> int:
    """Of a series' effect on defaults, by its name; 0 if either may be."""
    return 1 if _RAISES.search(name) else -1 if _LOWERS.search(name) else 0


def is_macro(name: str) -> bool:
    """Whether a name sounds like an economic series."""
    return bool(expected_sign(name) or _EITHER.search(name))


def is_finer(own: str, other: str) -> bool:
    """Whether one frequency is known to be higher than another."""
    return own in PER_YEAR and other in PER_YEAR and PER_YEAR[own] > PER_YEAR[other]


def at_frequency(table: pandas.DataFrame, like: pandas.Index, role: str) -> pandas.DataFrame:
    """The numeric columns by period. Finer data is averaged, over the periods that it covers whole."""
    own, wanted = frequency_name(pandas.Index(table["period"])), frequency_name(like)
    if own != wanted and not is_finer(own, wanted):
        raise DataError(f"The {role} is {own} but the history is {wanted}; it must be at least as frequent.")
    values = table.set_index("period").select_dtypes("number").dropna(axis=1, how="all").sort_index()
    if not values.index.is_unique:
        raise DataError(
            f"The {role} has period {values.index[values.index.duplicated()][0]} more than once; {choose_rows(table)}"
        )
    if own == wanted:
        return (
            values.set_axis(relabelled(values.index, like)) if isinstance(values.index, pandas.PeriodIndex) else values
        )
    grouped = values.groupby(holding(values.index, like))
    least = PER_YEAR[own] / PER_YEAR[wanted] * (_TRADING_DAYS if own == "daily" else 1)
    return grouped.mean().where(grouped.count() >= least)


def safe(name: str) -> str:
    """A snake_case name that a formula reads as one variable and nothing else."""
    taken = name in ("np", "lag", "diff", "dlog", "sigma2", "defaults", "obligors", "default_rate", "period")
    return (
        name
        if name.isidentifier() and not keyword.iskeyword(name) and not taken
        else "x_" + re.sub(r"\W", "_", name, flags=re.ASCII)
    )


def terms(regressors: list[str], available: list[str]) -> dict[str, str]:
    """Each regressor's term in a formula, with its column. Nothing that the user typed is evaluated."""
    found = {}
    for text in regressors:
        call = _TERM.fullmatch(text.strip())
        name = snake_case(call[2] if call else text)
        if name not in available:
            raise absent(name, available, "the macro data or the history")
        found[f"{call[1]}({safe(name)})" if call else safe(name)] = name
    return found
