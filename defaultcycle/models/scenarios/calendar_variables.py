"""Variables that the calendar fixes, such as the quarter or a trend, and so are known in every future period.

They are recognised by their values, whatever their names. Such a variable is the period itself, repeats every year, or
is a polynomial in time plus a pattern that repeats every year, as the year is in quarterly data.
"""

from collections.abc import Callable

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.models.base.sample import Sample
from defaultcycle.tables import periods as calendar

#: From periods' ordinals to a variable's values.
Rule = Callable[[Array], Array]

#: A rule must hold in so many more periods than it has constants, which a macro series does not do by chance.
_CONFIRMATIONS = 8
#: Trends are looked for up to this degree. Higher powers can be written in the formula.
_HIGHEST_DEGREE = 3
#: A rule may miss by this share of the variable's range, which is rounding error.
_ROUNDING = 1e-9
#: Undated periods are tried as quarters and as months.
_UNDATED_YEARS = (4, 12)


def stored_path(sample: Sample, name: str) -> tuple[Array, Array]:
    """Return the ordinals of the periods in which a stored variable has just one value, and those values."""
    periods, values, mixed = calendar.by_period(sample.design.history[name].to_numpy(), calendar.clock(sample.time))
    return periods[~mixed], values[~mixed]


def calendar_rule(sample: Sample, name: str) -> Rule | None:
    """Return the rule that a variable follows in the fitted sample and in this one, or None if there is none."""
    fitted = sample.reference
    if sample.made_up or calendar.ordinals(fitted.time) is None:
        return None
    time, values = stored_path(fitted, name)
    if len(time) < len(fitted.periods) or np.any(np.diff(time) != 1) or np.all(values == values[0]):
        return None
    year = calendar.per_year(fitted.periods)
    if isinstance(values[0], pandas.Period | pandas.Timestamp):
        rules = _dates(fitted.periods) if fitted.dated else []
    else:
        lengths = _UNDATED_YEARS if year is None else (year,)
        rules = [rule for length in lengths for rule in _patterns(time, values, length)]
    own_time, own_values = stored_path(sample, name)
    tolerance = _ROUNDING * np.ptp(values) if values.dtype.kind == "f" else None
    time, values = np.append(time, own_time), np.append(values, own_values)
    return next((rule for rule in rules if _agree(rule(time), values, tolerance)), None)


def _agree(found: Array, values: Array, tolerance: float | None) -> bool:
    return bool(np.all(found == values if tolerance is None else np.abs(found - values) <= tolerance))


def _dates(like: pandas.PeriodIndex) -> list[Rule]:
    """Return the rules of the period itself, of its first day and of its last."""
    return [
        lambda time: calendar.at_ordinals(time, like).to_numpy(dtype=object),
        lambda time: calendar.at_ordinals(time, like).start_time.to_numpy(dtype=object),
        lambda time: calendar.at_ordinals(time, like).end_time.normalize().to_numpy(dtype=object),
    ]


def _patterns(time: Array, values: Array, year: int) -> list[Rule]:
    """Return the rules that come closest to the values, simplest first, if a `year` has so many periods."""
    spare = len(time) - year - _CONFIRMATIONS
    if spare < 0:
        return []
    degrees = range(1, min(_HIGHEST_DEGREE, spare) + 1) if values.dtype.kind == "f" else ()
    return [lambda at: values[(at - time[0]) % year], *(_trend(time, values, year, degree) for degree in degrees)]


def _trend(time: Array, values: Array, year: int, degree: int) -> Rule:
    """Fit a constant for each season and a polynomial in time, by least squares."""

    def terms(at: Array) -> Array:
        scaled = (at - time.mean()) / len(time)
        return np.column_stack([np.eye(year)[at % year], scaled[:, None] ** np.arange(1, degree + 1)])

    coefficients = np.linalg.lstsq(terms(time), np.nan_to_num(values, posinf=0, neginf=0), rcond=None)[0]
    is_whole = np.all(values == np.rint(values))  # Whole numbers stay so, for a formula may take their remainders.
    return lambda at: np.rint(terms(at) @ coefficients) if is_whole else terms(at) @ coefficients
