"""A loan's age as a regressor. At step t of an outlook a loan is t - 1 periods older than the portfolio says.

Outside the sample's range of ages, the effect of age stays flat.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, IdentificationWarning, warn
from defaultcycle.models.base.sample import Sample
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.columns import Column, column, distinct, listing, show
from defaultcycle.tables.headers import snake_case

_LIKE_AN_AGE = re.compile(r"(^|_)(age|seasoning|mob|on_books?|since_orig\w*|elapsed)(_|$)|^(loan|account)age")
_OF_A_PERSON = re.compile(r"borrower|customer|applicant|client|debtor|obligor|firm|at_orig")
#: A variable with no more values than this is a group of vintages, which a trend cannot stand in for.
_FEWEST_VINTAGES = 2


def looks_like_an_age(name: Any) -> bool:
    """Whether a variable is named like the time since a loan was made."""
    return bool(_LIKE_AN_AGE.search(snake_case(name)) and not _OF_A_PERSON.search(snake_case(name)))


def _checked(given: Column) -> Array:
    ages = given.numbers()
    given.refuse(ages < 0, "an age counts the periods since origination, so it cannot be negative; correct it")
    return ages


@dataclass(frozen=True)
class Ageing:
    """The variable `name` is an age, which in the sample runs from `youngest` to `oldest`."""

    name: str
    youngest: float
    oldest: float

    @classmethod
    def of(cls, sample: Sample, name: str) -> "Ageing":
        """Read and check the ages of a sample's fitted rows."""
        if not isinstance(name, str) or name not in sample.design.variables:
            raise DataError(
                f"age={show(name) if isinstance(name, str) else type(name).__name__} must name one of the formula's "
                f"variables, which are {listing(sample.design.variables) or 'none'}. Add a term such as bs(age, 4)."
            )
        ages = _checked(sample.take(Column(name, sample.design.history[name].to_numpy(), None)))[~sample.excluded]
        return cls(name, float(ages.min()), float(ages.max()))

    def later(self, rows: pandas.DataFrame, periods: Array) -> Array:
        """Return the rows' ages so many `periods` later, as periods by rows."""
        ages = _checked(column(rows, self.name, "the portfolio"))
        return np.asarray(np.clip(ages + periods[:, None], self.youngest, self.oldest))


def age_settings(sample: Sample, name: str | None) -> dict[str, Any]:
    """Check a model's ``age=``, and return it as a setting. It warns if another variable is the vintage."""
    if name is None:
        return {}
    Ageing.of(sample, name)
    history = sample.design.history.iloc[sample.position]
    time = calendar.clock(sample.numbered().time)[sample.position]
    vintage, example = distinct(time - history[name].to_numpy(dtype=float))
    for other in (other for other in sample.design.variables if other != name and len(example) < len(vintage)):
        codes = pandas.factorize(history[other].to_numpy())[0]
        if codes.max() >= _FEWEST_VINTAGES and np.array_equal(codes, codes[example][vintage]):
            message = (
                f"{other!r} is fixed by the vintage, and age, vintage and date are collinear: a trend in one is a "
                "trend in the other two. Only the formula's shape tells them apart, so read their effects with caution."
            )
            warn(IdentificationWarning(message, parameters=[name, other]))
    return {"age": name}
