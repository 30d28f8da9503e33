"""A history with a row for each period, segment and grade: its pools, and its match with the portfolio."""

from typing import Any

import numpy as np
import pandas

from defaultcycle.migration.labels import MIDDLE_NOTCH, in_order, is_default, is_withdrawn, rank
from defaultcycle.migration.order import checked_order
from defaultcycle.migration.scale import given_order
from defaultcycle.report.inputs.record import Remarks
from defaultcycle.tables.columns import column, listing
from defaultcycle.tables.headers import snake_case

#: IFRS 9's stage of a credit-impaired loan.
_DEFAULTED_STAGE = 3


def keys_of(history: pandas.DataFrame) -> list[str]:
    """The columns that tell the history's series apart."""
    return [name for name in ("segment", "rating") if name in history]


def periods_of(table: pandas.DataFrame) -> pandas.Index:
    """The table's distinct periods, in order."""
    return pandas.Index(table["period"]).unique().sort_values()


def labels_of(table: pandas.DataFrame | None, name: str) -> dict[str, Any]:
    """The labels in a column, if there is one, by their snake_case."""
    return {} if table is None or name not in table else {snake_case(v): v for v in table[name].dropna().unique()}


def uses(book: pandas.DataFrame, name: str) -> bool:
    """Whether the portfolio can use a history's segments or grades. Its own PDs can move with any grades."""
    return name in book or (name == "rating" and "pd" in book)


def sizes(history: pandas.DataFrame) -> pandas.Series:
    """Each row's weight in a pool: its obligors, if the history has them."""
    known = "obligors" in history and ("defaults" in history or history["obligors"].notna().all())
    return history["obligors"] if known else pandas.Series(1.0, history.index)


def pooled(history: pandas.DataFrame, keys: list[str]) -> pandas.DataFrame:
    """One row for each period and each value of the `keys`: the sum of the counts, or the rates' weighted mean."""
    by = ["period", *keys]
    if "defaults" in history:
        totals = (
            history.dropna(subset=["defaults", "obligors"]).groupby(by, observed=True)[["defaults", "obligors"]].sum()
        )
    else:
        size = sizes(history).where(history["default_rate"].notna())
        sums = history.assign(size=size, part=size * history["default_rate"]).groupby(by, observed=True)
        totals = (sums["part"].sum() / sums["size"].sum()).to_frame("default_rate")
    if "recession" in history:
        totals = totals.join(history.groupby(by, observed=True)[["recession"]].max())
    return totals.reset_index()


def _in_order(history: pandas.DataFrame) -> list[Any]:
    """The history's grades from best to worst: as a categorical gives them, or else as their labels and rates say."""
    present = set(history["rating"].dropna())
    if given := given_order(history["rating"].dtype):
        return [grade for grade in given if grade in present]
    grades = in_order(present)
    if "defaults" in history:
        totals = history.groupby("rating", observed=True)[["defaults", "obligors"]].sum().loc[grades]
        defaults, obligors = (column(totals, name).floats() for name in totals)
    else:  # Rates alone can put the grades in order, but give no test.
        means = (
            history.assign(rate=column(history, "default_rate").floats())
            .groupby("rating", observed=True)["rate"]
            .mean()
        )
        defaults, obligors = means.loc[grades].to_numpy(), np.ones(len(grades))
    return checked_order(grades, defaults / np.maximum(obligors, 1), defaults, obligors)


def _without_riskless_grades(history: pandas.DataFrame, remarks: Remarks) -> tuple[pandas.DataFrame, dict[Any, Any]]:
    """A grade that never defaulted joins the next worse one that did. Also each grade's label after that."""
    response = "defaults" if "defaults" in history else "default_rate"
    grades, worst = _in_order(history), history.groupby("rating", observed=True)[response].max()
    history = history.assign(rating=pandas.Categorical(history["rating"].astype(object), grades))
    joins = {grade: next((g for g in grades[at:] if worst[g] > 0), grade) for at, grade in enumerate(grades)}
    if not (moved := {grade: other for grade, other in joins.items() if other != grade}):
        return history, joins
    remarks.guess(
        "riskless grades",
        moved,
        f"The history has no default of {listing(moved)}. That is not proof of no risk, so those loans take the PD of "
        f"the next worse grade, {listing(dict.fromkeys(moved.values()))}.",
    )
    if response == "default_rate":
        return history[~history["rating"].isin(moved)], joins
    return pooled(
        history.assign(rating=pandas.Categorical(history["rating"].map(joins), grades)), keys_of(history)
    ), joins


def _stand_ins(labels: list[Any], grades: list[Any]) -> dict[Any, Any]:
    """For agency grades that the history lacks, and unrated or defaulted loans: its next worse grade, or its worst.

    Any other label may be a slip, and is left for the fit to refuse.
    """
    places = {grade: place for grade in grades if (place := rank(grade))}
    if len(places) < len(grades):  # an internal scale, which cannot be set against the agencies'
        return {}
    found = {}
    for label in labels:
        if own := rank(label):
            found[label] = next((grade for grade in grades if places[grade] > own), grades[-1])
        elif is_withdrawn(label) or is_default(label):
            found[label] = grades[-1]
    return found


def _same_grades(book: pandas.DataFrame, joins: dict[Any, Any], remarks: Remarks) -> pandas.Series:
    """The portfolio's ratings on the history's scale: as they are, or at the same notch, or in the same letters."""
    at_notch = {place: grade for grade in joins if (place := rank(grade))}
    places = {label: rank(label) for label in book["rating"].dropna().unique() if label not in joins}
    near = {
        label: at_notch.get(place, at_notch.get((place[0], MIDDLE_NOTCH))) for label, place in places.items() if place
    }
    if near := {label: grade for label, grade in near.items() if grade is not None}:
        remarks.notes.append(f"The portfolio's ratings {listing(near)} are priced as {listing(list(near.values()))}.")
    lacking = [label for label in places if label not in near]
    if "pd" not in book and (standing_in := _stand_ins(lacking, list(joins))):
        exposure = book["exposure"] * book.get("count", 1)
        share = exposure[book["rating"].isin(standing_in)].sum() / (exposure.sum() or 1)
        pairs = ", ".join(f"{label} as {joins[grade]}" for label, grade in standing_in.items())
        remarks.guess(
            "ratings",
            standing_in,
            f"The history cannot price the portfolio's ratings {listing(standing_in)}, {share:.1%} of the exposure. "
            f"Each counts as its next worse grade, or else its worst: {pairs}. A pd column would replace these PDs.",
        )
        near |= standing_in
    labels = {label: joins.get(near.get(label, label), label) for label in book["rating"].dropna().unique()}
    return book["rating"].astype(object).map(labels)


def matched(
    history: pandas.DataFrame, book: pandas.DataFrame, remarks: Remarks
) -> tuple[pandas.DataFrame, pandas.DataFrame]:
    """The history and the portfolio, on the same grades and segments. What cannot be used of either is said."""
    if "rating" in book and "maturity" in book and (defaulted := book["rating"].astype(object).map(is_default)).any():
        book = book.assign(
            stage=np.where(defaulted, _DEFAULTED_STAGE, book["stage"].astype(object) if "stage" in book else 1)
        )
    if "segment" in history and "segment" in book:
        spelling = labels_of(history, "segment")
        labels = {label: spelling.get(snake_case(label), label) for label in book["segment"].dropna().unique()}
        book = book.assign(segment=book["segment"].map(labels))
    elif "segment" in history:
        history = pooled(history, keys_of(history)[1:])
        remarks.unused(
            "segment",
            "The portfolio has no segment column, so the history's segments are pooled into one cycle. Name the "
            "column with --column segment=NAME.",
        )
    if "rating" in history and not uses(book, "rating"):
        said = "The portfolio has no rating or pd column, so the history's grades are pooled"
        if "obligors" in history or history["rating"].nunique() == 1:
            remarks.notes.append(f"{said}.")
        else:
            remarks.unused("rating", f"{said}: each weighs the same, so the worst decide the PD. Add such a column.")
        history = pooled(history, keys_of(history)[:-1])
    joins: dict[Any, Any] = {}
    if "rating" in history:
        history, joins = _without_riskless_grades(history, remarks)
        book = book.assign(rating=_same_grades(book, joins, remarks)) if "rating" in book else book
    elif "rating" in book and "pd" not in book and book["rating"].nunique() > 1:
        remarks.unused(
            "rating",
            "The portfolio's ratings are not used: the history has no grades, so every loan gets its one PD. Give a "
            "history by grade, or the portfolio a pd column.",
        )
    for name in keys_of(history):  # as categories, so that labels written as numbers are not taken for regressors
        present = set(history[name].dropna())
        order = [grade for grade in joins if grade in present] if name == "rating" else in_order(present)
        history = history.assign(**{name: pandas.Categorical(history[name].astype(object), order)})
    return history, book


def censor_of(history: pandas.DataFrame) -> float | None:
    """Where rates of 0 or less count as "at most this": half the least positive rate. None if there are none."""
    if "default_rate" not in history:
        return None
    rates = column(history, "default_rate").floats()
    return float(np.min(rates[rates > 0]) / 2) if np.any(rates <= 0) and np.any(rates > 0) else None
