"""The report as text, JSON, CSV and LaTeX."""

import csv
import io
import json
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas

from defaultcycle._version import __version__
from defaultcycle.report.analysis import Analysis
from defaultcycle.report.content import Content
from defaultcycle.report.page import as_html
from defaultcycle.tables.summary import Summary, inert


def _notes(content: Content) -> list[str]:
    return [*content.findings, *content.skipped, *(f"Note: {warning}" for warning in content.warnings)]


def _record(content: Content) -> list[str]:
    return [f"{name}: {value}" for name, value in content.record.items()]


def as_brief(content: Content, analysis: Analysis) -> str:
    """The answer alone."""
    sources = [f"{role.capitalize()}: {source}" for role, source in analysis.inputs.sources.items()]
    return str(Summary([content.answer], [*_notes(content), *sources]))


def as_text(content: Content, analysis: Analysis) -> str:
    """Everything. The answer comes last, where a terminal leaves it in view."""
    summaries = [str(fit.results.summary()) for fit in analysis.fits.values()]
    tables = Summary([content.statistics, *content.outlook, *content.backtests], content.backtest_notes)
    record = "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in _record(content))
    return "\n\n".join([record, *summaries, str(tables), as_brief(content, analysis)]) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: those are null."""
    if isinstance(value, pandas.DataFrame):
        return {str(label): _plain(row.to_dict()) for label, row in value.iterrows()}
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return (float(value) if np.isfinite(value) else None) if isinstance(value, float | np.number) else value


def as_json(content: Content, analysis: Analysis) -> str:
    level, losses = analysis.options.level, analysis.scenario_losses
    scenario = losses and {
        "expected_loss": losses.mean(),
        "value_at_risk": losses.value_at_risk(level),
        "expected_shortfall": losses.expected_shortfall(level),
    }
    estimates = {
        n: pandas.DataFrame({"estimate": f.results.params, "std_err": f.results.bse}) for n, f in analysis.fits.items()
    }
    document = {
        "version": __version__,
        "command": analysis.options.command,
        "inputs": analysis.inputs.sources,
        "level": level,
        "period": str(analysis.periods[-1] + 1),
        "models": analysis.comparison(),
        "assumptions": {name: fit.view for name, fit in analysis.fits.items()},
        "parameters": estimates,
        "forecast": analysis.forecast,
        "scenario": scenario,
        "backtests": {name: test.scores.to_dict() for name, test in analysis.backtests.items()},
        "findings": content.findings,
        "skipped": analysis.skipped,
        "warnings": content.warnings,
    }
    return json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"


def as_csv(content: Content, analysis: Analysis) -> str:
    """A row for each model, with its figures at full precision."""
    table, out = analysis.comparison(), io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(["model", "level", *table.columns, "note"])
    for name, row in table.iterrows():
        writer.writerow(
            [name, analysis.options.level, *("" if np.isnan(v) else v for v in row), analysis.fits[name].view]
        )
    for name, reason in analysis.skipped.items():
        writer.writerow([name, *[""] * (table.shape[1] + 1), inert(f"skipped: {reason}")])
    return out.getvalue()


def as_latex(content: Content, analysis: Analysis) -> str:
    """A fragment for ``\\input``; it needs no package."""
    parts = [
        Summary([content.answer], _notes(content)),
        Summary([content.statistics, *content.outlook, *content.backtests], _record(content)),
        *(fit.results.summary() for fit in analysis.fits.values()),
    ]
    return "\n\n".join(part.as_latex() for part in parts) + "\n"


FORMATS: dict[str, Callable[[Content, Analysis], str]] = {
    ".html": as_html,
    ".json": as_json,
    ".csv": as_csv,
    ".tex": as_latex,
}
