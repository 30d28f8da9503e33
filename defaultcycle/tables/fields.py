"""A table's columns as the fields of the `schema`: found by name, brought to our units, and checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import AmbiguousColumnWarning, PlausibilityWarning, warn
from defaultcycle.tables.columns import Column, column, listing, typed_column
from defaultcycle.tables.headers import Unit, columns_for, units_in
from defaultcycle.tables.schema import Field

#: No smaller number is a year or a date.
_FIRST_YEAR = 1900
#: From version 3 on, pandas keeps a shallow copy apart from later changes, which saves a large tape's memory.
_COPIES_ON_WRITE = int(pandas.__version__.split(".")[0]) >= 3


def with_standard_names(frame: pandas.DataFrame, fields: Mapping[str, Field], where: str) -> pandas.DataFrame:
    """Return a copy of the table in which each field that it has under another name, or unit, also has our name."""
    added: dict[str, Any] = {}
    taken = {name: name for name in fields if name in frame.columns}
    others = [name for name in frame.columns.unique() if name not in fields]
    for field in fields.values() if others else ():
        found = columns_for(field, others)
        if found and field.name in frame.columns:
            if (twin := next((name for name in found if str(name).strip().lower() == field.name), None)) is not None:
                warn(two_columns(field, [field.name, twin], where, "Keep one."))
        elif found:
            if len(found) > 1:
                warn(two_columns(field, found, where, f"To choose, rename one to {field.name!r}."))
            taken[field.name] = found[0]
            given = pandas.Series(typed_column(frame, found[0], where))
            added[field.name] = in_our_units(given, field, units_in(str(found[0]), field.kind)).array
    check_money_units({name: str(taken[name]) for name in taken if fields[name].kind == "money"}, where)
    return frame.assign(**added) if added else frame.copy(deep=not _COPIES_ON_WRITE)


def in_our_units(given: pandas.Series, field: Field, units: Mapping[str, Unit]) -> pandas.Series:
    """Convert a column from the `units` that its header names. Money stays as it is, since results are in its unit."""
    size = float(np.prod([units[measure].size for measure in ("share", "time", "count") if measure in units]))
    times = units["horizon"].size if "horizon" in units and field.name in ("eir", "prepayment") else 1
    if size == times == 1:
        return given
    if field.kind == "years" and (given.dtype.kind not in "fiu" or (size > 1 / 365 and given.min() >= _FIRST_YEAR)):
        return given  # dates, as in maturity_month
    values = Column(str(given.name), given.to_numpy(), given.index).floats() / (1 / size)
    sign = 1 if field.name == "eir" else -1  # Interest compounds, and so does what is left after prepayment.
    return pandas.Series(values if times == 1 else sign * ((1 + sign * values) ** times - 1), given.index)


def check_money_units(headers: Mapping[str, str], where: str) -> None:
    """Warn if the `headers` of a table's amounts, by field, name different multiples or currencies."""
    units = [units_in(header, "money") for header in headers.values()]
    if len({unit.get("multiple") for unit in units}) > 1 or len({u["currency"] for u in units if "currency" in u}) > 1:
        message = (
            f"In {where}, {listing(list(headers.values()))} differ in unit or currency, but are added up. Convert one."
        )
        warn(PlausibilityWarning(message, check="units"))


def two_columns(field: Field, names: list[Any], where: str, remedy: str) -> AmbiguousColumnWarning:
    """Make the warning that several columns qualify as a field, of which the first is taken."""
    message = f"In {where}, {listing(names)} could each be {field.name}. {names[0]!r} is taken. {remedy}"
    return AmbiguousColumnWarning(message, field=field.name, columns=names)


def given_or_default(frame: pandas.DataFrame, field: Field, where: str) -> Column:
    """Return a field's column. If it is absent, return one value for all rows: its default, if it has one."""
    if field.name in frame.columns or field.default is None:
        return column(frame, field.name, where)
    return Column(field.name, np.full(1, field.default), None)


def checked(given: Column, field: Field, matters: Array | bool = True) -> Array:
    """Return a numeric field's values, after checking their range. A blank is the default where it does not matter."""
    if matters is not True and given.rows is not None and (idle := given.missing() & ~np.asarray(matters)).any():
        given = Column(given.name, np.where(idle, np.asarray(field.default or 0.0), given.values), given.rows)
    checks = {"money": given.amounts, "count": given.counts, "fraction": given.fractions, "flag": given.flags}
    values = checks.get(field.kind, given.numbers)()
    if field.kind not in checks:
        given.refuse(values < field.low, f"it must be at least {field.low:g}" if field.low else "it cannot be negative")
    return values
