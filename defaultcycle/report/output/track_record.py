"""How the report's figures would have fared in the past, in words and as plain values."""

from typing import Any

from defaultcycle.report.analysis.findings import percent
from defaultcycle.validation.backtesting import Backtest

#: A record whose test of the breaches has a p-value below this is called a failure.
_SIGNIFICANCE = 0.05


def _span(record: Backtest) -> str:
    windows = record.table.index
    each = "" if windows.is_unique else ", a segment or grade at a time"
    return f"{len(windows)} forecasts that start from {windows[0]} to {windows[-1]}{each}"


def _worst(record: Backtest, figure: str) -> tuple[Any, float]:
    """Return the first period of the window whose outcome was the largest multiple of a `figure`, and that multiple."""
    ratios = record.table["observed"] / record.table[figure].where(record.table[figure] > 0)
    at = int(ratios.fillna(0).to_numpy().argmax())
    return ratios.index[at], float(ratios.iloc[at])


def of_answer(record: Backtest | None, level: str) -> str:
    """Say how often the VaR at this `level` would have been exceeded."""
    if record is None:
        return f"The history is too short to show how this {level} VaR would have fared: it has no track record."
    scores, (period, ratio) = record.scores, _worst(record, "value_at_risk")
    breaches = int(scores["breaches"])
    outcome = f"exceeded in {breaches} of" if breaches else "exceeded in none of"
    sentence = (
        f"Made the same way from the data known at the time, the {level} VaR of the history's yearly default rate was "
        f"{outcome} {_span(record)}. The worst year, from {period}, came to {ratio:.0%} of its VaR, and the 95% "
        f"interval covered {scores['coverage']:.0%}."
    )
    if scores["breach_pvalue"] < _SIGNIFICANCE:
        return f"{sentence} That is more breaches than chance explains, so this VaR is probably too low."
    return f"{sentence} So few years can refute a VaR at this level, but cannot confirm it."


def of_stress(record: Backtest | None, steps: int) -> str:
    """Say what the stress test would have given for the scenarios that came true."""
    if record is None:
        return f"The history is too short to show how a stress test of {steps} periods would have fared."
    table, (period, ratio) = record.table, _worst(record, "mean")
    peak = table.iloc[int(table["observed"].to_numpy().argmax())]
    return (
        f"Its record: fitted on the past and given the true macro path for {steps} periods, in {_span(record)}, it "
        f"expected a rate of {percent(peak['mean'])} where the worst outcome, from {peak.name}, was "
        f"{percent(peak['observed'])}. It fell furthest short from {period}, at {1 / ratio:.0%} of the outcome."
    )


def as_values(record: Backtest | None) -> dict[str, Any] | None:
    """Return a record for the JSON."""
    if record is None or record.window is None:
        return None
    scores, table = record.scores, record.table
    rows = (
        table.drop(columns="log_score", errors="ignore").reset_index(drop=True).assign(period=table.index.astype(str))
    )
    return {
        "windows": len(table),
        "breaches": int(scores["breaches"]),
        **scores[["expected_breaches", "breach_pvalue", "coverage", "nominal_coverage", "crps"]].to_dict(),
        "level": record.window.levels[-1],
        "steps": record.window.steps,
        "estimation_error": record.window.uncertainty,
        "by_window": rows.to_dict("records"),
    }
