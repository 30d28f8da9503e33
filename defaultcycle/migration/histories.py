"""Migration counts from raw rating histories, by the cohort method.

An obligor's state at the end of a period is its latest record by then. Let N_t[i, j] count the obligors in the grade i
at the end of period t - 1 and in the state j at the end of t. Moves within a period are not seen, except that default
is absorbing, and an obligor whose rating is withdrawn by the end of t is censored. The cohort estimator, which is the
maximum-likelihood estimator of a time-homogeneous Markov chain, is

    M[i, j] = (sum over t of N_t[i, j]) / (sum over t and k of N_t[i, k]).                                      (1)
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, GuessWarning, PlausibilityWarning, warn
from defaultcycle.migration.labels import WITHDRAWN
from defaultcycle.migration.matrices import row_shares, warn_of_unobserved
from defaultcycle.migration.scale import GONE, RatingScale, given_order
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, choice, column, typed_column

#: With fewer records than this in a period, the date of the last says little about when observation stopped.
_FEWEST_RECORDS = 30
#: A last period is whole if its records span this share of the one before. Eleven months of twelve pass.
_WHOLE_PERIOD = 0.9


@dataclass(frozen=True)
class Counts:
    """Rating migrations, and what was left out of them.

    Attributes
    ----------
    table : DataFrame
        Columns ``period``, ``rating_from``, ``rating_to`` and ``count``. A migration is from the end of the period
        before to the end of ``period``.
    censored : Series
        How many records or migrations were left out, by cause.
    """

    table: pandas.DataFrame
    censored: pandas.Series

    def matrix(self) -> pandas.DataFrame:
        """Estimate the migration matrix from all periods together: each count over its row's total.

        Returns
        -------
        DataFrame
            Square and in fractions, from the best grade to the worst and then default. A grade without observations
            warns, and is NaN.
        """
        totals = self.table.groupby(["rating_from", "rating_to"], observed=False)["count"].sum().unstack()
        values = np.array(totals, dtype=float)
        values[-1, -1] = 1  # Default is absorbing.
        matrix = pandas.DataFrame(row_shares(values), list(totals.index), list(totals.index))  # (1)
        warn_of_unobserved(matrix)
        return matrix


def _record_periods(dates: pandas.Series, rows: pandas.Index, frequency: str | None) -> tuple[pandas.Index, Array]:
    """Compute `_periods` for many records. Each distinct date is read once, as reading is most of the work."""
    codes, distinct = pandas.factorize(dates, use_na_sentinel=False)
    first = np.unique(codes, return_index=True)[1]
    periods, moment = _periods(Column(str(dates.name), distinct.to_numpy(), rows[first]), frequency)
    return periods[codes], moment[codes]


def _periods(dates: Column, frequency: str | None) -> tuple[pandas.Index, Array]:
    """Return each date's period, and numbers that put the dates within a period in order."""
    labels = pandas.Index(dates.labels())
    found = calendar.as_periods(labels)
    if found is None:
        if frequency is not None:
            raise DataError(f"frequency= needs dates, but column {dates.name!r} has none.")
        return labels, calendar.clock(labels)
    if frequency is None and calendar.frequency_name(found) == "daily":
        raise DataError(f"Column {dates.name!r} has irregular dates; say frequency='Y', 'Q' or 'M'.")
    if frequency is not None and calendar.frequency_name(found) in ("annual", "half-yearly", "quarterly"):
        # Dates that lie far apart still belong to their own months, and not to the end of their year or half-year.
        found = calendar.as_periods(labels, pandas.PeriodIndex([], freq="M"))
        assert found is not None
    moment = labels.asi8 if isinstance(labels, pandas.DatetimeIndex) else calendar.clock(found)
    if frequency is None:
        return found, moment
    return found.asfreq(choice("frequency", frequency, ("Y", "Q", "M"))), moment


def _own_categories(dtype: Any) -> list[Any] | None:
    """Return a categorical's categories, unless they are merely sorted, which is no one's choice of an order."""
    categories = list(getattr(dtype, "categories", []))
    return None if categories == sorted(categories, key=str) else categories


def _warn_if_unfinished(records: pandas.DataFrame, last: Any) -> None:
    """Warn if the records of the `last` period span much less time than those of the period before."""
    ends = records.groupby("time")["moment"].agg(["max", "size"]).iloc[-3:]
    spans = np.diff(ends["max"]) / np.diff(ends.index)
    if len(spans) == 2 and ends["size"].iloc[1] >= _FEWEST_RECORDS and spans[1] < _WHOLE_PERIOD * spans[0]:
        message = (
            f"The records cover about {spans[1] / spans[0]:.0%} of {last}, so it looks calmer than it is. Leave it out "
            f"with end='{last - 1}'."
        )
        warn(PlausibilityWarning(message, check="last period"))


def _overruled(records: pandas.DataFrame, default: int) -> pandas.Series:
    """Flag the records that yield to another of their obligor and date: to default, a withdrawal or a worse grade."""
    # A withdrawal ranks between the worst grade and default.
    precedence = records["state"].where(records["state"] != GONE, default - 0.5)
    return precedence < precedence.groupby([records["id"], records["moment"]]).transform("max")


def counts(
    histories: pandas.DataFrame,
    *,
    id: str = "id",
    date: str = "date",
    rating: str = "rating",
    default: Any = None,
    withdrawn: Collection[Any] = WITHDRAWN,
    frequency: str | None = None,
    end: Any = None,
    letters: bool = False,
) -> Counts:
    """Count rating migrations between the ends of consecutive periods.

    A rating stands until the obligor's next record. Default is absorbing: later records are left out. A migration to a
    withdrawn rating is censored, and the obligor counts again once it is rated again.

    Of an obligor's different ratings on one date, default stands, else a withdrawal, else the worst grade, whatever the
    order of the rows; `censored` counts the others. Timestamps that differ in the time of day are taken in that order.

    Parameters
    ----------
    histories : DataFrame
        One record a row, in any order.
    id, date, rating : str
        The names of the columns.
    default : label, optional
        The rating that means default; ``D``, ``SD``, ``RD`` and ``default`` do so anyway, in any letter case.
    withdrawn : collection
        The ratings that mean withdrawn.
    frequency : {"Y", "Q", "M"}, optional
        The length of a period; by default the spacing of the dates.
    end : period, optional
        For histories that record only changes: an obligor's last rating stands until this period. By default an
        obligor leaves the sample at its last record.
    letters : bool
        Whether to merge an agency's notched grades into letters, such as BBB+, BBB and BBB- into BBB.

    Returns
    -------
    Counts
        With the counts by period and pair of ratings in ``table``, what was left out in ``censored``, and ``matrix()``.

    Examples
    --------
    >>> records = pd.DataFrame({"id": [1, 1, 1, 2, 2], "date": [2020, 2021, 2022, 2020, 2021], "rating": list("AABAD")})
    >>> dc.migration.counts(records).table["count"].tolist()
    [1, 1, 1]
    """
    if len(histories) == 0:
        raise DataError("The rating histories are empty: there are no rows.")
    ids, ratings = (column(histories, name, "the rating histories") for name in (id, rating))
    periods, moment = _record_periods(typed_column(histories, date, "the rating histories"), histories.index, frequency)
    gone = [withdrawn] if isinstance(withdrawn, str) else list(withdrawn)
    dtype, labels = histories.dtypes.get(rating), pandas.unique(ratings.labels())
    scale = RatingScale.of(labels, default, withdrawn=gone, order=_own_categories(dtype), grades=given_order(dtype))

    state = scale.codes(ratings.values)
    records = pandas.DataFrame(
        {"id": pandas.factorize(ids.labels())[0], "moment": moment, "time": calendar.clock(periods), "state": state}
    )
    repeated = records.duplicated()
    overruled = _overruled(records, scale.default) & ~repeated
    if letters:
        scale = scale.in_letters()
        records["state"] = scale.codes(ratings.values)
    states = scale.states
    last = int(records["time"].max()) if end is None else calendar.ordinal_of("end", end, periods, "end")
    late = (records["time"] > last) & ~repeated & ~overruled
    censored = {"duplicate records": repeated.sum()}
    if end is not None:
        censored["records after the end"] = late.sum()
    if overruled.any():
        censored["records overruled on the same date"] = overruled.sum()

    records = records[~repeated & ~overruled & ~late].sort_values(["id", "moment"])
    table, more = _migrations(records, scale.default, last, carry=end is not None)
    moves = table[table["rating_from"] != table["rating_to"]]
    never_left = np.setdiff1d(moves["rating_to"], [*moves["rating_from"], scale.default])
    scale.warn_of([states[code] for code in never_left])
    table["period"] = calendar.at_ordinals(table["period"].to_numpy(), periods)
    if scale.is_guessed:
        scale = scale.checked(*(table[name].to_numpy() for name in ("rating_from", "rating_to", "count")))
    for name in ("rating_from", "rating_to"):
        table[name] = pandas.Categorical.from_codes(table[name], states, ordered=True).reorder_categories(scale.states)
    if frequency is not None and end is None:
        _warn_if_unfinished(records, periods[np.argmax(moment)])
    return Counts(table, pandas.Series(censored | more, name="censored", dtype=np.int64))


def _migrations(
    records: pandas.DataFrame, default: int, last: int, carry: bool
) -> tuple[pandas.DataFrame, dict[str, int]]:
    """Return the counts N_t[i, j] as a table, and how much is censored, by cause.

    `records` are sorted by obligor and date. `default` is the code of default, and `last` is the last period's ordinal.
    With `carry`, an obligor's last rating stands until then.
    """
    defaulted = records["state"] == default
    afterwards = defaulted.groupby(records["id"]).cumsum() > defaulted
    standing = records[~afterwards].drop_duplicates(["id", "time"], keep="last")
    obligor, time, state = (standing[name].to_numpy() for name in ("id", "time", "state"))

    # Each record opens a spell in its state, which lasts until the obligor's next record.
    final = np.append(obligor[1:] != obligor[:-1], True)
    following = np.roll(state, -1)
    until = np.where(final, last + 1 if carry else time + 1, np.roll(time, -1))
    rated = (state != GONE) & (state != default)
    # A spell gives one migration at its end, unless it is censored.
    moves = rated & ~final & (following != GONE)
    # It also gives one to the same grade in each period that passes without a record.
    unrecorded = (until - time - 1) * rated
    stays = np.repeat(np.arange(len(time)), unrecorded)  # the spell of each such period
    place_in_spell = np.arange(len(stays)) - (np.cumsum(unrecorded) - unrecorded)[stays]
    columns = {
        "period": (until[moves], time[stays] + 1 + place_in_spell),
        "rating_from": (state[moves], state[stays]),
        "rating_to": (following[moves], state[stays]),
    }
    rows = pandas.DataFrame({name: np.concatenate(parts) for name, parts in columns.items()})
    if rows.empty:
        raise DataError("No obligor is rated in two periods, so there are no migrations.")

    early = int(np.sum(final & rated & (time < last))) * (not carry)
    if early and len(stays) and not np.any(moves & (following == state)):
        warn(
            GuessWarning(
                "The histories seem to record only changes. Pass end=, or the time since each last change is left out.",
                subject="end",
                guess="last change",
            )
        )
    censored = {
        "records after default": int(afterwards.sum()),
        "migrations to a withdrawn rating": int(np.sum(rated & ~final & ~moves)),
        "defaults while unrated": int(np.sum((state == default) & ~np.roll(moves, 1))),
        "histories that end early": early,
    }
    return rows.groupby(list(columns)).size().rename("count").reset_index(), censored
