"""Where the models disagree, and why, in words."""

import numpy as np

from defaultcycle.errors import SeparationWarning, collected
from defaultcycle.report.analysis.fits import BASE
from defaultcycle.report.analysis.steps import Analysis
from defaultcycle.tables.summary import brief

#: Below this, a percentage with two decimals has fewer than two digits.
_TWO_DIGITS = 0.001
#: The loss grid can put a VaR just above the largest possible loss.
_GRID_ROUNDING = 1.001
#: A relative difference in VaR or PD that is worth a finding.
_MATERIAL = 0.1
#: An implied correlation below this share of the fitted one visibly thins the tail.
_THIN = 0.7


def percent(value: float) -> str:
    """Format a fraction in percent, with two decimals or, if it is very small, two significant digits."""
    if np.isnan(value):
        return "n/a"
    return f"{100 * value:#.2g}%" if 0 < value < _TWO_DIGITS else f"{value:.2%}"


def _point_in_the_cycle(analysis: Analysis) -> list[str]:
    """Compare ProbitAR's PD for next year with its long-run PD, both weighted by the loans' losses on default."""
    if "ProbitAR" not in analysis.losses:
        return []
    fit, book = analysis.fits["ProbitAR"], analysis.book
    with collected():
        curves = fit.results.average_outlook(analysis.inputs.year).term_structure(**fit.loans)
    loss_on_default = book.loss * book.count
    now = analysis.challengers["pd"]["ProbitAR"]
    long_run = curves.to_numpy()[-1] @ loss_on_default / (loss_on_default.sum() or np.nan)
    if not abs(now - long_run) > _MATERIAL * long_run:
        return []
    return [
        f"The history ends in a {'bad' if now > long_run else 'good'} part of the cycle. ProbitAR starts from there, "
        f"so its PD is {percent(now)} against its own long-run {percent(long_run)}."
    ]


def _impossible_losses(analysis: Analysis) -> list[str]:
    """Point out a VaR above the loss that the default of every loan would cause."""
    book = analysis.book
    largest_loss = float(book.loss @ book.count)
    if (
        book.lgd_sd.any()
        or book.lgds_move
        or not (analysis.challengers["value_at_risk"] > largest_loss * _GRID_ROUNDING).any()
    ):
        return []
    return [
        f"Some VaRs exceed the largest possible loss, {brief(largest_loss)}: in the Poisson mixtures a loan can "
        "default more than once, so they do not suit a book this small or this risky."
    ]


def _spread_of_vars(analysis: Analysis, level: str) -> list[str]:
    """Compare the highest VaR with the lowest."""
    var, fits = analysis.challengers["value_at_risk"], analysis.fits
    high, low = var.idxmax(), var.idxmin()
    if var[high] > (1 + _MATERIAL) * var[low]:
        ratio = f", {var[high] / var[low]:.1f} times that of {low}" if var[low] > 0 else f"; that of {low} is 0"
        return [
            f"{high} gives the highest {level} VaR{ratio}. It assumes {fits[high].view}; {low} assumes "
            f"{fits[low].view}."
        ]
    return [f"The models agree on the {level} VaR to within {_MATERIAL:.0%}."] if len(var) > 1 else []


def _low_correlations(analysis: Analysis) -> list[str]:
    """Point out regime models whose implied correlation is far too low, as Lucas and Klaassen (2003) found."""
    rho = analysis.challengers["rho"]
    thin = rho[rho.index.isin(["ERPoissonMixture", "RegimeImpliedCorrelation"]) & (rho < _THIN * rho[BASE])]
    if thin.empty:
        return []
    implied = " and ".join(f"{percent(value)} in {name}" for name, value in thin.items())
    return [
        f"The asset correlation is {percent(rho[BASE])} in {BASE}, but only {implied}. "
        "Two regimes leave much of the cycle out, which makes the tail too thin."
    ]


def findings(analysis: Analysis, level: str) -> list[str]:
    """Return the findings, in the order in which they are shown. `level` is VaR's confidence level, as text."""
    table, answer, found = analysis.challengers, analysis.answer, []
    if analysis.fits[BASE].warnings(SeparationWarning):
        found.append("A grade has no default in the history, so its loans count as riskless here. They are not.")
    found += [
        *_impossible_losses(analysis),
        *_spread_of_vars(analysis, level),
        *_point_in_the_cycle(analysis),
        *_low_correlations(analysis),
    ]
    var_at_estimates = table["value_at_risk"][answer.model]
    if answer.with_error and var_at_estimates > 0:
        change = round(100 * (answer.losses.value_at_risk(analysis.options.level) / var_at_estimates - 1))
        size = f"{change:+d}%" if change else "less than 1%"
        found.append(
            f"The history has {len(analysis.periods)} periods. Allowing for estimation error moves {answer.model}'s "
            f"VaR by {size}."
        )
    if table["aic"].count() > 1:
        order = table["aic"].dropna().sort_values().index
        found.append(f"{order[0]} fits the history better, by AIC, than {' and '.join(order[1:])}.")
    return found
