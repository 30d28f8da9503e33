"""Whether a fit's own residuals show what the paper's equation cannot carry, and which options can.

Under the model the quantile residuals are independent and standard normal. Four textbook tests look for momentum, for
fat tails, for a variance that changes, and for seasons.
"""

from collections.abc import Iterable

import numpy as np
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

from defaultcycle._typing import Array
from defaultcycle.models.probit_ar.drivers import periods_a_year
from defaultcycle.models.probit_ar.observed import Observations
from defaultcycle.tables import periods as calendar

#: Each test's level. Together the four then give a false alarm in about one fit in twenty.
_LEVEL = 0.0125
#: With fewer residuals the tests' laws are too rough at that level.
_FEWEST_RESIDUALS = 20


def misfits(observed: Observations, rows: Array, residuals: Array, order: int) -> list[str]:
    """Return what the `residuals`, of the sample's periods `rows`, show after an autoregression of this `order`."""
    if len(residuals) < _FEWEST_RESIDUALS or np.ptp(residuals) == 0:
        return []
    sample = observed.sample
    lags = min(order + periods_a_year(sample) + 1, len(residuals) - 1)
    pvalues = {
        "serial correlation": acorr_ljungbox(residuals, [lags], model_df=order)["lb_pvalue"].iloc[0],
        "fat tails": stats.kurtosistest(residuals, alternative="greater").pvalue,
        "a changing variance": acorr_ljungbox(np.abs(residuals), [lags])["lb_pvalue"].iloc[0],
    }
    if (year := calendar.per_year(sample.periods) or 1) > 1 and len(residuals) >= 2 * year:
        season = calendar.clock(sample.periods)[rows] % year
        pvalues["seasons"] = stats.f_oneway(*(residuals[season == at] for at in np.unique(season))).pvalue
    return [finding for finding, pvalue in pvalues.items() if pvalue < _LEVEL]


def advice(found: Iterable[str], can_average: bool) -> list[str]:
    """Return the summary's note on what was `found`. Not all data `can_average` equations."""
    findings = list(dict.fromkeys(found))
    if not findings:
        return []
    shown = " and ".join([", ".join(findings[:-1]), findings[-1]] if len(findings) > 1 else findings)
    note = f"The residuals show {shown}, so this equation does not suit the series, and its VaR may be too low."
    # Momentum and wild years each hide the other from its test, so the two options are named together.
    options = ["lags='auto'", "dist='t'"] if can_average and findings != ["seasons"] else []
    options += ["seasonal=True"] if "seasons" in findings else []
    if options:
        return [f"{note} Use {', '.join(options)}."]
    return [
        f"{note} The options that allow for it need uncensored rates or many defaults: pool the series with others."
    ]
