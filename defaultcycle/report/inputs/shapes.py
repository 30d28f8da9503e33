"""A default history in any common shape, brought to a row for each period, segment and grade."""

import re
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import DataError
from defaultcycle.migration.labels import is_investment_grade, rank
from defaultcycle.report.inputs import macro
from defaultcycle.report.inputs.histories import keys_of, labels_of, periods_of, uses
from defaultcycle.report.inputs.naming import need
from defaultcycle.report.inputs.record import Remarks
from defaultcycle.tables.columns import column, listing
from defaultcycle.tables.headers import Unit, snake_case, units_in, without_units
from defaultcycle.tables.periods import ordinals
from defaultcycle.tables.schema import ROLES

_FLAGS = ("defaults", "default", "defaulted", "default_flag", "is_default")
_TOTAL = re.compile(r"(all|total|overall)(_(rated|ratings|grades|loans|segments|sectors|issuers|corporates))?")
_SUBTOTAL = re.compile(r"(all_)?(inv|investment|spec|speculative|non_investment)_grade|ig|sg|high_yield")
_NO_SERIES = ("period", "recession", "spread", "obligors")
#: No investment grade has a mean default rate above this, so such a column is in percent.
_MOST_FOR_INVESTMENT_GRADE = 0.02


def _totals(labels: list[Any], own: dict[str, Any]) -> list[Any]:
    """The labels that sum others up: none that loans bear, and "investment grade" only beside agency grades."""
    patterns = [_TOTAL, _SUBTOTAL] if any(map(rank, labels)) else [_TOTAL]
    return [v for v in labels if snake_case(v) not in own and any(p.fullmatch(snake_case(v)) for p in patterns)]


def _as_grade(name: str) -> str:
    """The label that a column's snake_case name stands for, if it is a grade."""
    return name.replace("_plus", "+").replace("_minus", "-").replace("_", "/").upper()


def _from_loans(table: pandas.DataFrame, remarks: Remarks) -> pandas.DataFrame:
    """Rows of single loans, counted."""
    flag, keys = next((name for name in _FLAGS if name in table), None), ["period", *keys_of(table)]
    if flag is None or "obligors" in table or "default_rate" in table or not table.duplicated(keys).any():
        return table
    for name in keys:
        column(table, name).labels()
    table = table.assign(defaults=column(table, flag).flags())
    remarks.file("history").taken.setdefault(flag, ("defaults", ""))
    remarks.notes.append(
        f"Each of the history's {len(table):,} rows is one loan in one period, and {flag!r} its default."
    )
    if "id" in table and (again := table.loc[table["defaults"] == 1, "id"].dropna().duplicated().sum()):
        remarks.doubt(
            "repeated defaults",
            f"{again:,} of the history's {table['defaults'].sum():,.0f} defaults are of a loan that has defaulted "
            "before, and each counts. If the flag only stays on after a default, remove those later rows.",
        )
    flags = {"recession": ("recession", "max")} if "recession" in table else {}
    return table.groupby(keys, as_index=False).agg(defaults=("defaults", "sum"), obligors=("defaults", "size"), **flags)


def _labels_across(names: list[str], book: pandas.DataFrame | None, remarks: Remarks) -> tuple[str, dict[str, Any]]:
    """Whether columns are grades or segments, and their labels: the portfolio's, or agency grades, or else any."""
    grades = {name: _as_grade(name) for name in names if rank(_as_grade(name))}
    for key in ("segment", "rating"):
        own = labels_of(book, key)
        found = {name: own[name] for name in names if name in own}
        if found and len(found) >= len(grades) + (key == "rating"):
            if lacking := [label for name, label in own.items() if name not in found]:
                raise DataError(
                    f"The history has no column for the portfolio's {key} {listing(lacking)}; it has {listing(names)}. "
                    "Give both the same names."
                )
            return key, found
    if grades:
        return "rating", grades
    if len(names) < 2 or any(map(macro.is_macro, names)) or (book is not None and keys_of(book)):
        return "segment", {}
    remarks.guess(
        "segments",
        names,
        f"Each of the history's columns {listing(names)} is taken for a segment's default rate. If only one is a "
        "default rate, name it with --column default_rate=NAME.",
    )
    return "segment", {name: name for name in names}


def _in_percent(rates: pandas.DataFrame, remarks: Remarks) -> bool:
    """Whether rates with no stated unit, and a column for each label, are in percent. A doubt is said."""
    if (rates > 1).any(axis=None):
        if (rates.fillna(0) % 1 == 0).all(axis=None):
            remarks.guess(
                "unit",
                "percent",
                "The history's columns hold whole numbers, and are read as default rates in percent. If they count "
                "defaults, give a row for each period and grade, with columns for defaults and obligors.",
            )
        return True
    return any(is_investment_grade(label) and mean > _MOST_FOR_INVESTMENT_GRADE for label, mean in rates.mean().items())


def _labelled(names: list[str], field: str) -> dict[str, str]:
    """The columns that name a field and a label, as cards_defaults and default_rate_pct_cards do, by that label."""
    own = ROLES["history"][field]
    word = "|".join((own.name, *own.aliases))
    rests = {name: re.fullmatch(rf"(?:{word})s?_(.+)|(.+?)_(?:{word})s?(_.+)?", name) for name in names}
    labels = {name: without_units("".join(rest.groups("")), own.kind) for name, rest in rests.items() if rest}
    return {label: name for name, label in labels.items() if label}


def _counts_across(table: pandas.DataFrame, book: pandas.DataFrame | None, remarks: Remarks) -> pandas.DataFrame:
    """Counts with a pair of columns for each grade or segment, as rows."""
    defaults, obligors = (_labelled(list(table.columns), field) for field in ("defaults", "obligors"))
    if (
        not defaults
        or defaults.keys() != obligors.keys()
        or keys_of(table)
        or {"defaults", "default_rate"} & set(table)
    ):
        return table
    grades = labels_of(book, "rating") | {name: _as_grade(name) for name in defaults if rank(_as_grade(name))}
    key, labels = ("rating", grades) if defaults.keys() <= grades.keys() else ("segment", labels_of(book, "segment"))
    remarks.file("history").taken |= dict.fromkeys(defaults.values(), ("defaults", "")) | dict.fromkeys(
        obligors.values(), ("obligors", "")
    )
    others = table.drop(columns=[*defaults.values(), *obligors.values()])
    parts = [
        others.assign(**{key: labels.get(name, name)}, defaults=table[defaults[name]], obligors=table[obligors[name]])
        for name in defaults
    ]
    return pandas.concat(parts, ignore_index=True)


def _from_across(
    table: pandas.DataFrame, book: pandas.DataFrame | None, percent: bool, remarks: Remarks
) -> pandas.DataFrame:
    """Rates with a column for each grade or segment, as rows."""
    if "defaults" in table or "default_rate" in table or keys_of(table) or "obligors" in table:
        return table
    names = [name for name in table.select_dtypes("number").dropna(axis=1, how="all") if name not in _NO_SERIES]
    series = _labelled(names, "default_rate") or {without_units(name, "fraction") or name: name for name in names}
    key, labels = _labels_across(list(series), book, remarks)
    if not labels:
        return table
    labels |= {name: name for name in _totals(list(series), labels_of(book, key))}
    columns, record = [series[name] for name in labels], remarks.file("history")
    rates = table[columns].set_axis(list(labels.values()), axis=1)
    stated = [units_in(f"{name} {record.header(name)}", "fraction").get("share") for name in columns]
    are_signed = [record.has_percent_signs(name) for name in columns]
    unstated = rates.loc[:, [not (unit or signed) for unit, signed in zip(stated, are_signed)]]
    usual = Unit("percent", 0.01) if percent or _in_percent(unstated, remarks) else Unit("fractions", 1)
    units = [Unit("percent", 1) if signed else unit or usual for unit, signed in zip(stated, are_signed)]
    rates = rates / [1 / unit.size for unit in units]
    if (too_high := (rates > 1).any().to_numpy()).any():
        raise DataError(
            f"The history's column {columns[np.argmax(too_high)]!r} cannot be a default rate, since it passes 100%. If "
            "only one column is a default rate, name it with --column default_rate=NAME."
        )
    record.taken |= {name: ("default_rate", unit.name) for name, unit in zip(columns, units)}
    words = " and ".join(dict.fromkeys(unit.name for unit in units))
    remarks.notes.append(f"The history's columns {listing(labels)} are read as default rates by {key}, in {words}.")
    long = rates.melt(var_name=key, value_name="default_rate", ignore_index=False)
    others = table.drop(columns=columns)
    return long.join(others).dropna(subset="default_rate").reset_index(drop=True)


def _without_totals(
    table: pandas.DataFrame, name: str, book: pandas.DataFrame | None, rates: bool, remarks: Remarks
) -> pandas.DataFrame:
    """Without the rows that sum others up. But of rates that the portfolio cannot tell apart, their total alone."""
    labels = list(table[name].dropna().unique())
    if not 0 < len(totals := _totals(labels, labels_of(book, name))) < len(labels):
        return table
    grand = [label for label in totals if _TOTAL.fullmatch(snake_case(label))]
    if rates and len(grand) == 1 and book is not None and not uses(book, name):
        remarks.notes.append(f"The portfolio has no {name} column, so the history's {grand[0]!r} is used.")
        return table[table[name] == grand[0]].drop(columns=name)
    remarks.notes.append(f"The history's rows for {listing(totals)} are totals, and are left out.")
    return table[~table[name].isin(totals)]


def tidy(table: pandas.DataFrame, book: pandas.DataFrame | None, percent: bool, remarks: Remarks) -> pandas.DataFrame:
    """With ``period``; ``defaults`` and ``obligors``, or ``default_rate``; maybe ``segment`` and ``rating``."""
    need(table, "history", "period")
    if "segment" not in table and "sector" in table and table.duplicated(["period", *keys_of(table)]).any():
        table = table.rename(columns={"sector": "segment"})
    table = _from_across(_counts_across(_from_loans(table, remarks), book, remarks), book, percent, remarks)
    rates = "default_rate" in table and not {"defaults", "obligors"} <= set(table.columns)
    need(table, "history", *([] if rates else ["defaults", "obligors"]))
    if ordinals(periods_of(table)) is None:
        raise DataError(f"The history's period {table['period'].iloc[0]!r} is not a year, a quarter or a date.")
    for name in keys_of(table):
        table = _without_totals(table, name, book, rates, remarks)
    if "segment" in table and table["segment"].nunique() == 1:
        only, own = table["segment"].dropna().iloc[0], labels_of(book, "segment")
        if own.pop(snake_case(only), None) is not None and own:
            remarks.doubt("segments", f"The history is of {only!r} alone, but also prices {listing(own.values())}.")
        table = table.drop(columns="segment")
    keys = ["period", *keys_of(table)]
    if (repeated := table.duplicated(keys)).any():
        raise DataError(
            f"The history has {' '.join(map(str, table.loc[repeated, keys].iloc[0]))} more than once. Keep one row for "
            "each period and grade; if a column holds the grade or the segment, name it with --column rating=NAME or "
            "--column segment=NAME."
        )
    remarks.file("history").release("defaults" if rates else "default_rate")
    return table.drop(columns="defaults" if rates else "default_rate", errors="ignore")
