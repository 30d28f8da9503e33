"""Each loan's stage under IFRS 9 (5.5.9 to 5.5.11), and the reason for it.

The test compares like with like. With C the PD over the loan's remaining life of Y years, today's yearly PD is

    y = 1 - (1 - C)^(1 / Y).                                                                    (1)

With y0 the same as it was expected at origination, credit risk has increased significantly if

    y >= ratio y0   and   y - y0 >= floor,   unless the twelve-month PD is below low_risk.      (2)
"""

from dataclasses import dataclass

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook.provision.calculation import Calculation
from defaultcycle.outlook.provision.terms import (
    DAYS_FOR_DEFAULT,
    DAYS_FOR_STAGE_2,
    DEFAULTED_STAGE,
    given_stages,
    stages_by_days,
)
from defaultcycle.tables.columns import Column, scalar

#: A PD that misses a threshold by less than this share of it meets it, but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class StagingPolicy:
    """The thresholds of (2)."""

    ratio: float
    floor: float
    low_risk: float

    @classmethod
    def read(cls, ratio: float, floor: float, low_risk: float | None) -> "StagingPolicy":
        """Check a user's thresholds. Without `low_risk` no loan is exempt."""
        if not (times := float(scalar("ratio", ratio).numbers())) >= 1:
            raise DataError(f"ratio is {times:g}: it must be at least 1, such as 2 for a PD that has doubled.")
        exempt_below = 0.0 if low_risk is None else float(scalar("low_risk", low_risk).fractions())
        return cls(times, float(scalar("floor", floor).fractions()), exempt_below)


def stages_of(book: Book, calculation: Calculation, origination: Column, policy: StagingPolicy) -> pandas.DataFrame:
    """Return each row's ``stage`` and ``reason``. The first rule that applies gives both."""
    terms = calculation.terms
    idle = origination.missing() & (terms.stage > 1)
    y0 = Column(origination.name, np.where(idle, 1.0, origination.floats()), origination.rows).fractions()
    pds = calculation.by_loan(losses=False)
    y = 1 - (1 - np.minimum(pds["pd_lifetime"], 1)) ** (terms.clock.per_year / terms.periods)  # (1)
    reached = y * (1 + _ROUNDING)
    has_risen = (reached >= policy.ratio * y0) & (reached - y0 >= policy.floor) & (y > y0)  # (2)
    by_days, given = stages_by_days(book), given_stages(book)
    rules: dict[str, tuple[int, Array | bool]] = {
        f"over {DAYS_FOR_DEFAULT} days past due": (DEFAULTED_STAGE, by_days == DEFAULTED_STAGE),
        "in default": (DEFAULTED_STAGE, terms.stage == DEFAULTED_STAGE),
        f"over {DAYS_FOR_STAGE_2} days past due": (2, by_days == 2),
        "significant increase in PD": (2, has_risen & (pds["pd_12m"] >= policy.low_risk)),
        "given stage": (2, given == 2),
        "low credit risk": (1, has_risen),
        "no significant increase": (1, True),
    }
    rule = np.argmax(np.broadcast_arrays(*(applies for _, applies in rules.values())), axis=0)
    stage = np.array([stage for stage, _ in rules.values()])[rule]
    reason = pandas.Index(list(rules)).take(rule)
    return pandas.DataFrame({"stage": stage, "reason": reason.array}, book.frame.index)
