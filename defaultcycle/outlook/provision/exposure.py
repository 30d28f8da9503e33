"""Each period's loss on default, discounted: all of (E1) but the PD.

With N, m and i as in (E1), the share of the drawn exposure that is still owed e periods after the reporting date is

    bullet:   B(e) = 1
    linear:   B(e) = 1 - e / N                                                  (1)
    annuity:  B(e) = 1 - ((1 + i)^e - 1) / ((1 + i)^N - 1)

The credit conversion factor `ccf` is the share of an undrawn commitment that is drawn by the time of default, and
`prepayment` is the share of a loan that is repaid early in a year. So in a period that starts at e,

    EAD = (exposure B(e) + undrawn ccf) (1 - prepayment)^(e / m).               (2)

It leaves out the interest that accrues in that period. From one whole period to the next, the principal that is repaid
grows by 1 + i for an annuity and stays the same otherwise, and the prepayment and the discount shrink by a constant
factor. So each period follows from the one before.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.outlook.provision.terms import SCHEDULES, Terms

#: Stands for a rate of 0, at which the annuity in (1) is 0 / 0 and tends to linear. It moves the twelfth digit.
_NO_INTEREST = 1e-15


def losses_on_default(terms: Terms, horizon: Array, discounted: bool = True) -> Iterator[Array]:
    """Yield f lgd EAD / (1 + i)^e of (E1) period by period, up to each row's `horizon` in periods.

    The rows must come longest first. A period's array holds only the first rows, those that have not ended before it.
    """
    clock, first = terms.clock, terms.clock.first_part
    interest = np.log1p(terms.eir) / clock.per_year  # log(1 + i)
    discount = interest * discounted
    owed = terms.loss_in_default
    length = np.minimum(horizon, first)
    yield owed * length * np.exp(-discount * length)

    growth = np.where((terms.schedule == SCHEDULES.index("annuity")) & (interest != 0), interest, _NO_INTEREST)
    repays = terms.has_term & (terms.schedule != SCHEDULES.index("bullet"))
    principal = repays * terms.count * terms.lgd * terms.exposure / np.expm1(terms.periods * growth)
    owed = owed - principal * np.expm1(first * growth)  # (1), when the second period starts
    repaid, by_period = principal * np.exp(first * growth) * np.expm1(growth), np.exp(growth)

    with np.errstate(divide="ignore"):
        staying = np.log1p(-terms.prepayment) / clock.per_year
    weight, shrinking = np.exp(staying * first - discount * (first + 1)), np.exp(staying - discount)
    steps = clock.steps(horizon)
    last_length = horizon - first - (steps - 2)
    last_part = last_length * np.exp(discount * (1 - last_length))  # in proportion, and discounted from its own end

    running = np.searchsorted(-steps, -np.arange(1, steps[0] + 1))  # the rows with more than 1, 2, ... steps
    for rows, going_on in pairwise(running):
        losses = owed[:rows] * weight[:rows]  # (2)
        losses[going_on:] *= last_part[going_on:rows]
        yield losses
        owed[:going_on] -= repaid[:going_on]
        repaid[:going_on] *= by_period[:going_on]
        weight[:going_on] *= shrinking[:going_on]
