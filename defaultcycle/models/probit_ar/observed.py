"""The default rates that a `ProbitAR` reads from its sample, be they rates, censored rates or counts."""

from typing import NamedTuple

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.models.base.censoring import read_censored
from defaultcycle.models.base.responses import read_counts
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.limits import check_serial_periods
from defaultcycle.numerics.binomial_probit import Cohorts

#: With so many defaults, an observed rate is within about a third of the PD, and its probit is close to normal.
FEWEST_DEFAULTS = 10


class Observations(NamedTuple):
    """A `sample`'s `responses`, and `rates` that have finite probits. Counts have `counts`, and rates `censored`."""

    sample: Sample
    responses: Array
    rates: Array
    counts: Cohorts | None
    censored: Array | None

    @classmethod
    def read(cls, sample: Sample, censor: float | None) -> "Observations":
        """A censored rate stands at its bound. A count of none or all gets half a default and half a survivor."""
        if "obligors" not in sample.options:
            values, censored = read_censored(sample, censor)
            return cls(sample, values, values if censor is None else np.maximum(values, censor), None, censored)
        counts = Cohorts(*read_counts(sample), sample.period)
        check_serial_periods(len(sample.periods))
        is_extreme = (counts.defaults == 0) | (counts.survivors == 0)
        rates = (counts.defaults + is_extreme / 2) / (counts.obligors + is_extreme)
        return cls(sample, counts.defaults, rates, counts, None)

    @property
    def are_nearly_rates(self) -> bool:
        """Whether these are uncensored rates, or counts with enough defaults in a typical period to pass for such."""
        if self.counts is None:
            return self.censored is None or not self.censored.any()
        return bool(np.median(self.counts.defaults[~self.sample.excluded]) >= FEWEST_DEFAULTS)
