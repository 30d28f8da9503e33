"""ProbitAR's regressors for the report: which to use, their history, and their paths under each scenario."""

from dataclasses import dataclass

import numpy as np
import pandas

from defaultcycle.errors import DataError, collected
from defaultcycle.models.probit_ar import ProbitAR
from defaultcycle.report.inputs import macro
from defaultcycle.report.inputs.checks import check_scenarios
from defaultcycle.report.inputs.histories import periods_of, pooled
from defaultcycle.report.inputs.naming import need
from defaultcycle.report.inputs.record import Remarks
from defaultcycle.tables.columns import listing
from defaultcycle.validation import select

#: So many columns are used as they are. A short history cannot carry more, so beyond this the report selects.
_MOST_REGRESSORS = 3
#: A selected model has at most so many terms, which keeps the search quick and guards against overfitting.
_MOST_SELECTED = 2
#: A history of fewer periods than this gets one term, as it would have under ten periods for each slope.
_PERIODS_FOR_TWO = 30
#: A series with a higher autocorrelation than this is taken as not stationary, so its change is the candidate.
_NEAR_UNIT_ROOT = 0.9
#: A candidate must cover this share of the periods that the longest one covers, or it would cut the sample short.
_COVERAGE = 0.9


@dataclass(frozen=True)
class MacroInputs:
    """The `terms` of a formula, with their columns' `history` and `scenarios` by period; `selected` by BIC or not."""

    terms: list[str]
    history: pandas.DataFrame
    scenarios: dict[str, pandas.DataFrame]
    selected: bool


def _usable(known: pandas.DataFrame, paths: list[pandas.DataFrame], periods: pandas.Index) -> list[str]:
    """The columns that vary, run without a gap to the history's end, cover most of it, and are in every scenario."""
    past = known.reindex(periods)
    run = past.notna()[::-1].cummin().sum()
    whole = (run == past.count()) & (run >= _COVERAGE * run.max()) & (past.nunique() > 1)
    return [
        name for name in known.columns[whole] if all(path[name].loc[periods[-1] + 1 :].notna().all() for path in paths)
    ]


def _selected(
    rates: pandas.Series, known: pandas.DataFrame, usable: list[str], exclude: list[slice], remarks: Remarks
) -> list[str]:
    """The terms of the best model by BIC that has any, with the signs that the names suggest."""
    signs, texts = {}, {}
    for name in usable:
        values = known[name].dropna()
        change = "" if values.autocorr() <= _NEAR_UNIT_ROOT else "dlog" if values.min() > 0 else "diff"
        text = f"{change}({name})" if change else name
        (term,) = macro.terms([text], usable)
        signs[term], texts[term] = macro.expected_sign(name), text
    data = known[usable].rename(columns=macro.safe).join(rates, how="outer")
    most = _MOST_SELECTED if len(rates) >= _PERIODS_FOR_TWO else 1
    with collected():  # the chosen model's own fit warns
        found = select(
            ProbitAR, "default_rate", signs, data, max_terms=most, fit={"method": "ols"}, exclude=exclude or None
        )
    chosen: list[str] = next(
        (f.split(" ~ ")[1].split(" + ") for f in found.table["formula"] if not f.endswith("~ 1")), []
    )
    remarks.notes.append(
        f"Of {known.shape[1]} macro columns, {len(usable)} cover the history and any scenarios. Among the models with "
        f"up to {most} of those and plausible signs, BIC selects "
        f"{listing([texts[term] for term in chosen]) or 'none'}. Choose your own with --regressors."
    )
    return [texts[term] for term in chosen]


def _pooled_rates(history: pandas.DataFrame) -> pandas.Series:
    """One series to select on. Half a default, or half the least rate, keeps its probit finite."""
    totals = pooled(history, []).set_index("period")
    if "defaults" in totals:
        return ((totals["defaults"] + 0.5) / (totals["obligors"] + 1)).rename("default_rate")
    rates = totals["default_rate"]
    return rates.clip(lower=np.min(rates[rates > 0]) / 2)


def regressors_of(
    history: pandas.DataFrame,
    given: pandas.DataFrame | None,
    scenarios: dict[str, pandas.DataFrame],
    chosen: list[str] | None,
    exclude: list[slice],
    remarks: Remarks,
    renamed: dict[str, str],
) -> MacroInputs:
    """Assemble the regressors from the `given` macro table and the history's own columns.

    They are those that the user has `chosen`; else all that are offered, if they are few; else the best by BIC.
    `renamed` has the names that ``--column`` gave to the files' columns.
    """
    periods = periods_of(history)
    own = history.groupby("period").first().select_dtypes("number")
    known = own.drop(columns=["defaults", "obligors", "default_rate"], errors="ignore").dropna(axis=1, how="all")
    paths = {
        name: macro.at_frequency(table, periods, "scenario").dropna(how="all") for name, table in scenarios.items()
    }
    offered = []
    if given is not None:
        values = macro.at_frequency(given, periods, "macro data")
        if not values.index.isin(periods).any():
            raise DataError(f"The macro data has no period of the history, {periods[0]} to {periods[-1]}.")
        known, offered = values.combine_first(known.drop(columns=values.columns, errors="ignore")), list(values.columns)
    elif paths and ((first := next(iter(paths.values()))).index < periods[-1]).any():  # the file holds the past too
        known = known.combine_first(first.loc[: periods[-1]])
    if paths:
        offered = [name for name in known.columns if all(name in path.columns for path in paths.values())]
    offered = [name for name in offered if name != "recession"]
    selects = chosen is None and len(offered) > _MOST_REGRESSORS
    if selects:
        usable = _usable(known[offered], list(paths.values()), periods)
        past = known.loc[: periods[-1], offered]
        chosen = _selected(_pooled_rates(history), past, usable, exclude, remarks) if usable else []
        if not usable:
            remarks.unused("macro", f"No macro column is used: none runs without a gap to {periods[-1]}.")
    terms = macro.terms(offered if chosen is None else chosen, list(known.columns))
    names = {name: macro.safe(name) for name in terms.values()}
    for name, path in paths.items():
        if not terms:
            raise DataError(
                f"The scenario has no regressor to act on. It has {listing(path.columns)}; the macro data and the "
                f"history have {listing(known.columns) or 'none'}. Match them with --column; choose with --regressors."
            )
        need(path, "scenario", *names)
        paths[name] = _bridged(path[list(names)], known[list(names)], periods, remarks).rename(columns=names)
    for record in remarks.files.values():
        used = [name for name in record.unused if renamed.get(name, name) in names and record.role != "portfolio"]
        record.taken |= {name: ("regressor", "fractions" if record.has_percent_signs(name) else "") for name in used}
    past = known.loc[: periods[-1], list(names)].rename(columns=names)
    check_scenarios(past, paths, remarks)
    return MacroInputs(list(terms), past, paths, selects)


def _bridged(
    path: pandas.DataFrame, known: pandas.DataFrame, periods: pandas.Index, remarks: Remarks
) -> pandas.DataFrame:
    """A scenario, after the macro rows that lie between the history's end and its start."""
    path = path.dropna(how="all")
    if len(path) == 0 or path.index[-1] <= periods[-1]:
        raise DataError(f"The scenario has no period after the history's last, {periods[-1]}.")
    between = known[(known.index > periods[-1]) & (known.index < path.index[0])]
    if len(between):
        remarks.notes.append(
            f"The history ends in {periods[-1]}, so the macro data to {between.index[-1]} leads up to the scenario, "
            "and its losses include those periods'."
        )
    return pandas.concat([between, path])
