"""The rows that a model is fitted to: in time order, trimmed, and checked.

Three orders of rows meet here. The *design* has the user's rows in the user's order. The *sample* has those of them
that are used, sorted by period, and `Sample.position` leads from the second to the first. The *periods* are the
sample's distinct times, and `Sample.period` leads from a row to its period.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError, RepeatedPeriodWarning, SeparationWarning, warn
from defaultcycle.models.base.exclusion import named_rows
from defaultcycle.models.formula.design import ArrayDesign, Design
from defaultcycle.numerics.regression import qr_triangle
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, as_slice, column, distinct, listing, per_row
from defaultcycle.tables.timeline import dates_of, with_year

#: A regressor with less than this share of its length outside the others' span has only rounding error of its own.
_COLLINEAR = 1e-9
#: A regressor that makes up more than this share of a collinear one is named in the message.
_INVOLVED = 1e-6
#: More levels than any bank has segments. Beyond, the column is probably an id.
_MOST_CYCLES = 100


@dataclass(frozen=True)
class Sample:
    """Some rows of a design, sorted by period.

    Attributes
    ----------
    design : Design
        The data as it was given.
    response, regressors, options, time
        The response, the matrix of regressors, the per-row options by keyword, and the time. They cover every row of
        the design, so that a saved or refitted model starts from what the user gave. `endog`, `exog`, `option` and
        `period` are their counterparts on the sample's rows.
    shared : bool
        Whether the rows of a period share one draw of the cycle, as ``period=`` says. Otherwise each row is a period.
    position : array
        For each row of the sample, its position in the design.
    made_up : bool
        Whether `time` only numbers periods whose true order is unknown.
    """

    design: Design
    response: Column
    regressors: Array
    options: dict[str, Column]
    time: pandas.Index
    shared: bool
    position: Array
    made_up: bool = False
    #: Each level's own sample, where the levels of ``factor_by`` have separate equations.
    parts: tuple["Sample", ...] = ()

    @classmethod
    def read(cls, endog: Any, exog: Any, options: Mapping[str, PerRow], ordered: bool = False) -> "Sample":
        """Read all the rows of a model's arguments.

        Parameters
        ----------
        endog, exog
            The response and the regressors, as the model was given them. `endog` may be a `Design`.
        options : mapping
            The per-row options by keyword: a column's name, an array or a constant. Those that are None are left out.
        ordered : bool
            Whether the model has dynamics, and so needs consecutive periods.

        Returns
        -------
        Sample
        """
        design = endog if isinstance(endog, Design) else ArrayDesign(endog, exog)
        if len(design.rows) == 0:
            raise DataError("The table is empty: it has no rows.")
        shared = options.get("period") is not None
        if shared:
            period = _period(options["period"], design)
            options, time = {**options, "period": period}, _time_of(period)
        else:
            counts = [value for value in options.values() if isinstance(value, str)]
            time = design.time(ordered or design.lagged, counts)
        if (exclude := options.get("exclude")) is not None and not isinstance(exclude, Column):
            flags = named_rows(exclude, time, must_exist=design.fitted is None)
            options = {**options, "exclude": Column("exclude", flags, design.rows) if flags.any() else None}
        given = {name: _option(name, value, design, time) for name, value in options.items() if value is not None}
        position = np.arange(len(time))
        if not time.is_monotonic_increasing:
            position = np.argsort(pandas.factorize(time, sort=True)[0], kind="stable")
        if "factor_by" in given:
            if not shared:
                raise DataError("factor_by= needs period=, which says which rows of the levels belong together.")
            design.split_by(given["factor_by"])
            level = pandas.factorize(given["factor_by"].labels(), sort=True)[0]
            position = np.lexsort([level, pandas.factorize(time, sort=True)[0]])
        if ordered or design.lagged:
            in_order = time[as_slice(position)]
            calendar.check_consecutive(in_order if ordered and not shared else in_order.unique())
        if not shared and not ordered and isinstance(time, pandas.PeriodIndex) and not time.is_unique:
            warn(
                RepeatedPeriodWarning(
                    f"Period {time[time.duplicated()][0]} has several rows, and each is taken to have its own draw of "
                    "the cycle. Pass period= if they share one.",
                    period=time[time.duplicated()][0],
                )
            )
        numbers = calendar.ordinals(time)
        response, regressors = design.response(numbers), design.evaluate(numbers)
        if design.basis is not None:
            regressors = regressors @ design.basis
        if design.last is not None:
            position = position[calendar.clock(time)[position] <= design.last]
        return cls(design, response, regressors, given, time, shared, position)

    def on_rows(self, rows: Array, time: pandas.Index | None = None) -> tuple[Design, dict[str, Column]]:
        """What `read` takes for some of the design's rows alone; see `Design.on_rows`."""
        design = self.design.on_rows(rows, time)
        return design, {key: Column(found.name, found.values[rows], design.rows) for key, found in self.options.items()}

    def numbered(self) -> "Sample":
        """This sample or, if its labels are not times, one whose periods count up to 0, so that steps follow it."""
        if calendar.ordinals(self.time) is not None:
            return self
        codes = pandas.factorize(self.time, sort=True)[0]
        return replace(self, time=pandas.Index(codes - codes.max()), made_up=True)

    def trimmed(self) -> "Sample":
        """Without the incomplete rows at either end. One inside is an error."""
        columns = [self.response, *self.options.values()]
        lacking = np.asarray(np.isnan(self.regressors).any(axis=1))
        for found in columns:
            lacking = lacking | found.missing()
        lacking = lacking[self.position]
        if not lacking.any():
            return self
        inside = np.zeros(len(lacking), dtype=bool)
        for level in range(self.level.max() + 1):  # each level of factor_by has its own two ends
            rows = self.level == level
            has_rows = np.bincount(self.period, rows) > 0
            has_gaps = np.bincount(self.period, rows & lacking) > 0
            complete = np.flatnonzero(has_rows & ~has_gaps)
            between = (self.period > complete[0]) & (self.period < complete[-1]) if len(complete) else True
            inside |= rows & lacking & between
        if inside.any():
            remedy = "fill it in; only missing values at either end of the sample are trimmed"
            for found in columns:
                self.take(found).refuse(inside & self.take(found).missing(), remedy)
            self._refuse_regressors(inside, remedy)
        return replace(self, position=self.position[~lacking])

    def _refuse_regressors(self, bad: Array, remedy: str) -> None:
        """Refuse the first of the `bad` rows, naming the column at fault if there is one, and else the term."""
        if not bad.any():
            return
        design, first = self.design, np.argmax(bad)
        row = self.position[first]
        name = design.culprit(design.history.iloc[row], self.regressors[row])
        if name not in design.variables:
            if design.lagged:  # the term may have lagged a value that is missing in an earlier row
                for variable in design.variables:
                    found = self.take(Column(variable, design.history[variable].to_numpy(), None))
                    begun = np.maximum.accumulate(~found.missing())
                    found.refuse(found.missing() & begun & (np.arange(len(bad)) <= first), remedy)
            remedy = "the term has no finite value there; look for a log of 0 or less, or a lag across a gap"
        values = self.regressors[:, design.names.index(name)] if name in design.names else np.nan
        self.take(Column(name, np.broadcast_to(values, len(self.time)), None)).refuse(bad, remedy)

    def check_regressors(self, rows: Array | None = None, where: str = "") -> None:
        """Refuse regressors that are infinite, or collinear on `rows`."""
        self._refuse_regressors(unusable(self.exog), "a regressor must be finite")
        if not self.is_applied:
            kept = np.flatnonzero(~self.excluded if rows is None else rows & ~self.excluded)
            check_rank(self.exog[as_slice(kept)], self.design.names, where)

    def require(self, periods: int, parameters: int) -> None:
        """Refuse a sample too short for a model. One that is only applied to needs no more than two periods."""
        if self.is_applied:
            periods = parameters = 2
        usable, rows = int(np.sum(~self.excluded_periods)), int(np.sum(~self.excluded))
        if usable < periods or rows < parameters:
            raise DataError(
                f"There are too few periods: {usable} usable, in {rows} rows of "
                f"{self.response.name!r}. This model needs at least {periods} periods and {parameters} rows."
            )

    @property
    def is_applied(self) -> bool:
        """Whether an earlier fit is applied to these rows, so that they need not identify the parameters."""
        return self.design.fitted is not None

    @property
    def reference(self) -> "Sample":
        """The sample that the parameters are estimated from."""
        fitted: Sample = self.design.fitted or self
        return fitted

    @cached_property
    def excluded(self) -> Array:
        """Whether each row's response is left out of the likelihood."""
        if "exclude" not in self.options:
            return np.zeros(len(self.position), dtype=bool)
        return self.options["exclude"].values[self.position].astype(bool)

    @property
    def excluded_periods(self) -> Array:
        """`excluded` by period."""
        return np.asarray(np.bincount(self.period, self.excluded) > 0)

    def without_defaults(self, rows: Array, when: str = "") -> SeparationWarning:
        """The warning for rows whose PD the data push to 0 or 1."""
        return SeparationWarning(
            f"There are no defaults (or only defaults){when} for {self.design.describe(self.position[rows])}: that PD "
            "is on its boundary and is no estimate of risk. Pool grades, or use dc.validation.prudent_pd.",
            rows=self.design.rows[self.position[rows]].tolist(),
        )

    def take(self, found: Column) -> Column:
        """A column of the design on this sample's rows, labelled for messages."""
        return Column(found.name, found.values[self.position], *self._labels)

    @cached_property
    def _labels(self) -> tuple[pandas.Index, pandas.Index | None]:
        """The rows' labels for a message, and their periods if those add anything."""
        if self._indexed_by_time:
            return self._row_times, None
        return self.design.rows[self._taken], self._row_times if self.shared or self.dated else None

    @cached_property
    def _taken(self) -> Array | slice:
        return as_slice(self.position)

    @cached_property
    def _row_times(self) -> pandas.Index:
        return self.time[self._taken]

    @property
    def dated(self) -> bool:
        """Whether the times are calendar periods."""
        return isinstance(self.time, pandas.PeriodIndex)

    @cached_property
    def _indexed_by_time(self) -> bool:
        """Whether the user's index holds the rows' periods."""
        own = calendar.as_periods(self.design.rows, self.time) if self.dated else None
        return own is not None and own.dtype == self.time.dtype and np.array_equal(own.asi8, self.time.asi8)

    @property
    def endog(self) -> Column:
        """The response on the sample's rows."""
        return self.take(self.response)

    @cached_property
    def exog(self) -> Array:
        """The regressors on the sample's rows: rows by terms."""
        if isinstance(self._taken, slice):
            return np.asarray(self.regressors[self._taken])
        return np.asarray(self.regressors.T.take(self.position, axis=1).T)  # by column, as they are stored

    def option(self, name: str) -> Column:
        """A per-row option on the sample's rows."""
        return self.take(self.options[name])

    @cached_property
    def period(self) -> Array:
        """Each row's period, numbered from 0."""
        if not self.shared:
            return np.arange(len(self.position))
        return np.asarray(pandas.factorize(self._row_times)[0])

    @cached_property
    def periods(self) -> pandas.Index:
        """The label of each period, in order."""
        return self._row_times.unique() if self.shared else self._row_times

    @cached_property
    def levels(self) -> pandas.Index:
        """The labels of ``factor_by``."""
        if self.is_applied:
            return self.reference.levels
        found = self.options["factor_by"]
        levels = sorted_levels(found)[1].rename(found.name)
        if not 2 <= len(levels) <= _MOST_CYCLES:
            raise DataError(
                f"factor_by= needs 2 to {_MOST_CYCLES} levels, but {found.name!r} has {len(levels):,}. Name a "
                "column of segments, or leave the option out."
            )
        return levels

    @cached_property
    def level(self) -> Array:
        """Which cycle each row follows."""
        if "factor_by" not in self.options:
            return np.zeros(len(self.position), dtype=np.int64)
        return level_of(self.option("factor_by"), self.levels, "a cycle")

    @cached_property
    def draw(self) -> Array:
        """Each row's draw of its cycle, numbered from 0: one for each period and level."""
        changes = (np.diff(self.period) != 0) | (np.diff(self.level) != 0)
        return np.append(0, np.cumsum(changes))

    @cached_property
    def first_of_draw(self) -> Array:
        """The first row of each draw."""
        return np.flatnonzero(np.diff(self.draw, prepend=-1))

    def per_period(self, name: str, values: Array) -> Array:
        """An option's one value in each period."""
        first = values[np.searchsorted(self.period, np.arange(len(self.periods)))]
        self.option(name).refuse(values != first[self.period], "all the rows of a period must have the same value")
        return np.asarray(first)

    def sum_by_period(self, by_draw: Array) -> Array:
        """Add up each period's values. There is one for each `draw`, or for each that is not excluded."""
        first = self.first_of_draw
        first = first if len(by_draw) == len(first) else first[~self.excluded[first]]
        return np.bincount(self.period[first], by_draw, len(self.periods))

    def varies_in_a_period(self, values: Array) -> bool:
        """Whether any period has two different `values`, as it has of a rating but not of a macro series."""
        return len(distinct(self.period, values)[1]) > len(self.periods)

    def labelled(self, values: Array, columns: list[str] | None = None, name: str | None = None) -> Any:
        """Values for this sample's rows under their own labels: in time order if those are dates, else as given."""
        order = np.arange(len(self.position)) if self._indexed_by_time else np.argsort(self.position)
        index = self.design.rows[self.position[order]]
        if columns is None:
            return pandas.Series(values[order], index=index, name=name)
        return pandas.DataFrame(values[order], index=index, columns=columns)

    def periods_of(self, new: pandas.DataFrame) -> pandas.Index | None:
        """The periods of new rows, if they say."""
        name = self.options["period"].name if self.shared else None
        if name is not None and (name in new.columns or name in new.index.names):
            labels = pandas.Index(column(new, name).labels())
            found = calendar.as_periods(labels, self.time) if self.dated else labels
            found = dates_of(new, self.time) if found is None else found
        elif self.dated:
            found = dates_of(new, self.time)
        else:
            found = new.index if not self.shared and new.index.dtype.kind in "iu" else None
        found = calendar.relabelled(found, self.time) if isinstance(found, pandas.PeriodIndex) else found
        if found is not None and self.dated and not calendar.same_calendar(found, self.time):
            raise DataError(
                f"The new data's periods ({found[0]}) are {calendar.frequency_name(found)} ({found.freqstr}), but the "
                f"fit's are {calendar.frequency_name(self.time)} ({self.time.freqstr}, such as {self.time[0]}). "
                "Convert them first."
            )
        return found

    def new_rows(self, new: pandas.DataFrame, where: str = "the new data", dated: bool = True) -> Array:
        """The regressors of new rows. Lags reach back into the stored history; undated rows are in the next period."""
        time = None
        if self.design.lagged:
            found = self.periods_of(new) if dated else None
            if found is None and dated and not self.design.keys and len(new) > 1:
                raise DataError(f"The formula has lags, so {where} needs periods: index it by date.")
            time = calendar.clock(calendar.following(self.periods, 1).repeat(len(new)) if found is None else found)
        exog = self.design.matrix(new, time, where)
        bad = unusable(exog)
        if bad.any():
            row = int(np.argmax(bad))
            name = self.design.culprit(new.iloc[row], exog[row])
            remedy = f"{where} needs a finite value for it"
            if self.design.lagged:
                remedy += f", and lags need every period from the end of the sample ({self.periods[-1]}) on"
            Column(name, np.full(len(new), np.nan), new.index).refuse(bad, remedy)
        return exog


def sorted_levels(found: Column) -> tuple[Array, pandas.Index]:
    """Each label's position among the distinct ones, and those. Whole numbers are integers."""
    level, labels = pandas.factorize(found.labels(), sort=True)
    if labels.dtype.kind == "f" and np.all(labels == np.rint(labels)):
        labels = labels.astype(np.int64)
    return level, pandas.Index(labels)


def level_of(found: Column, levels: pandas.Index, what: str = "a rho") -> Array:
    """Each label's position among the `levels` of a fit."""
    codes, labels = pandas.factorize(found.labels())
    position = {label: at for at, label in enumerate(levels)}
    level = np.array([position.get(label, -1) for label in pandas.Index(labels, labels.dtype)], dtype=np.int64)[codes]
    if (level < 0).any():
        found.refuse(level < 0, f"the fit has {what} only for {listing(levels)}")
    return np.asarray(level)


def unusable(exog: Array) -> Array:
    """Which rows of regressors have a value that is missing or infinite."""
    return np.asarray(~np.isfinite(exog).all(axis=-1))


def _option(name: str, value: PerRow, design: Design, time: pandas.Index) -> Column:
    """A per-row option. A Series by period is matched by date; where it has no value, the row is missing."""
    if (
        isinstance(value, pandas.Series)
        and isinstance(time, pandas.PeriodIndex)
        and not value.index.equals(design.rows)
    ):
        dates = calendar.as_periods(value.index, time)
        if dates is not None and dates.is_unique and calendar.same_calendar(dates, time):
            value = value.set_axis(dates).reindex(time).set_axis(design.rows)
    found = per_row(name, value, design.rows, design.frame)
    return replace(found, values=found.values.copy())


def _period(value: PerRow, design: Design) -> Column:
    """The option ``period=``. A column that numbers the quarters or months of a year is read with the year's."""
    found = per_row("period", value, design.rows, design.frame)
    joined = with_year(design.frame, value) if isinstance(value, str) else None
    return found if joined is None else replace(found, values=joined.to_numpy())


def _time_of(period: Column) -> pandas.Index:
    """The rows' times from ``period=``: calendar periods if the labels are dates, else the labels."""
    labels = pandas.Index(period.labels(), name=period.name)
    dates = calendar.as_periods(labels)
    if dates is None and labels.dtype.kind == "f" and np.all(labels == np.rint(labels)):
        return labels.astype(np.int64)
    return labels if dates is None else dates


def check_rank(exog: Array, names: list[str], where: str = "") -> None:
    """Name the first regressor that is a linear combination of those before it.

    In the QR decomposition of the regressors, |R[j, j]| is the length of column j outside the span of the earlier ones.
    """
    norms = np.sqrt(np.einsum("ij,ij->j", exog, exog))
    outside = np.zeros(len(names))
    outside[: len(exog)] = np.abs(np.diag(qr_triangle(exog))) if len(names) > 1 else norms
    dependent = outside <= _COLLINEAR * norms
    if dependent.any():
        at = int(np.argmax(dependent))
        weights = np.linalg.lstsq(exog[:, :at], exog[:, at], rcond=None)[0] * norms[:at]
        partners = [repr(name) for name, weight in zip(names, weights) if abs(weight) > _INVOLVED * norms[at]]
        cause = f"a linear combination of {', '.join(partners)}" if partners else "always zero"
        raise DataError(f"The regressors are collinear{where}: {names[at]!r} is {cause}. Drop one of them.")
