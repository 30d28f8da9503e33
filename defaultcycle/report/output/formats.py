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
from defaultcycle.loss.mixing import mixture
from defaultcycle.report.analysis.answers import measures
from defaultcycle.report.analysis.steps import Analysis
from defaultcycle.report.inputs.rates import yearly_average
from defaultcycle.report.output import reading, track_record
from defaultcycle.report.output.content import Content, Section
from defaultcycle.report.output.page import as_html
from defaultcycle.report.output.workbook import as_workbook
from defaultcycle.report.remedies import for_command
from defaultcycle.tables.summary import Summary, inert

#: The record of the text report is wrapped at so many characters, to suit a wide terminal.
_TEXT_WIDTH = 100


def _answer(content: Content, *more: str) -> Summary:
    warnings = (f"Warning: {text}" for text in content.cautions)
    return Summary([content.answer.block], [content.average, content.reason, content.track_record, *warnings, *more])


def _section(section: Section) -> Summary:
    return Summary([table.block for table in section.tables], [*section.lead, *section.notes])


def _notes(content: Content) -> list[str]:
    return [*content.skipped, *(f"Note: {warning}" for warning in content.warnings)]


def _record(content: Content) -> list[str]:
    return [f"{name}: {value}" for name, value in content.record.items()]


def as_brief(content: Content, analysis: Analysis) -> str:
    """Return the answer alone as text, with its cautions, notes and sources."""
    sources = [f"{role.capitalize()}: {source}" for role, source in analysis.inputs.sources.items()]
    leads = [section.lead[0] for section in content.sections if section.key in ("stress", "provision", "lgd")]
    return str(_answer(content, *leads, *_notes(content), *sources))


def as_text(content: Content, analysis: Analysis) -> str:
    """Return the whole report as text. The answer comes last, where a terminal leaves it in view."""
    summaries = [str(fit.results.summary()) for fit in analysis.fits.values()]
    sections = [str(_section(section)) for section in reversed(content.sections) if section.tables]
    record = "\n".join(textwrap.fill(line, _TEXT_WIDTH, subsequent_indent="  ") for line in _record(content))
    return "\n\n".join([record, *summaries, *sections, as_brief(content, analysis)]) + "\n"


def _plain(value: Any) -> Any:
    """Convert tables and NumPy's numbers to what JSON can hold. NaN and infinity become null."""
    if isinstance(value, pandas.DataFrame):
        return {
            " ".join(map(str, label)) if isinstance(label, tuple) else str(label): _plain(row.to_dict())
            for label, row in value.iterrows()
        }
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return (float(value) if np.isfinite(value) else None) if isinstance(value, float | np.number) else value


def _stress(analysis: Analysis) -> dict[str, Any] | None:
    if (stress := analysis.stress) is None:
        return None
    return {
        name: row.to_dict()
        | {"by_period": stress.by_period[name].to_dict(), "by_segment": stress.by_segment[name].to_dict()}
        for name, row in stress.table(analysis.options.level).iterrows()
    }


def _provision(analysis: Analysis) -> dict[str, Any] | None:
    if analysis.provision is None:
        return None
    ecl, reasons = analysis.provision.ecl, analysis.provision.by_reason
    return {
        "model": analysis.provision.model,
        "total": ecl.total,
        "by_scenario": ecl.by_scenario.to_dict(),
        "by_stage": ecl.by("stage")["ecl"].to_dict(),
        "as_of": f"{ecl.as_of:%Y-%m-%d}",
        "stages": None if reasons is None else reasons.reset_index().to_dict("records"),
        "movement": analysis.provision.movement,
        "treatments": ecl.treatments,
    }


def as_json(content: Content, analysis: Analysis) -> str:
    """Return the figures at full precision, under the keys that ``docs/reference/command.md`` lists."""
    level, answer, scenario = analysis.options.level, analysis.answer, None
    if analysis.stress is not None:
        first, *others = losses = list(analysis.stress.losses.values())
        scenario = measures(mixture(losses, analysis.stress.weights.to_numpy()) if others else first, level)
    document = {
        "version": __version__,
        "command": analysis.options.command,
        "inputs": analysis.inputs.sources,
        "reading": reading.as_values(analysis.inputs.remarks),
        "average_default_rate": yearly_average(analysis.inputs.history),
        "level": level,
        "period": str(analysis.periods[-1] + 1),
        "answer": {
            "model": answer.model,
            "periods": list(map(str, answer.outlook.periods)),
            **measures(answer.losses, level),
            "estimation_error": answer.with_error,
            "reason": answer.reason,
            "specification": answer.fit.name or answer.model,
            "track_record": track_record.as_values(analysis.track_record),
            "average_year": measures(answer.average, level),
        },
        "stress": _stress(analysis),
        "stress_track_record": track_record.as_values(analysis.stress_record),
        "provision": _provision(analysis),
        "lgd_cycle": analysis.lgd_effect,
        "models": analysis.comparison,
        "assumptions": {name: fit.view for name, fit in analysis.fits.items()},
        "parameters": {name: fit.estimates for name, fit in analysis.fits.items()},
        "forecast": analysis.forecast,
        "scenario": scenario,
        "backtests": {name: test.scores.to_dict() for name, test in analysis.one_period_backtests.items()},
        "candidates": {
            name: test.scores.to_dict() for name, test in analysis.backtests.items() if "crps" in test.scores
        },
        "findings": content.findings,
        "skipped": analysis.skipped,
        "warnings": list(dict.fromkeys([*content.cautions, *map(for_command, analysis.warnings), *content.warnings])),
        "cautions": [reading.typed(warning) for warning in analysis.inputs.remarks.warnings],
    }
    return json.dumps(_plain(document), indent=2, allow_nan=False) + "\n"


def as_csv(content: Content, analysis: Analysis) -> str:
    """A row for each model, with its figures at full precision."""
    table, out = analysis.comparison, io.StringIO()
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
        _answer(content),
        *(_section(section) for section in content.sections if section.tables),
        Summary([], [*_notes(content), *_record(content)]),
        *(fit.results.summary() for fit in analysis.fits.values()),
    ]
    return "\n\n".join(part.as_latex() for part in parts) + "\n"


FORMATS: dict[str, Callable[[Content, Analysis], str | bytes]] = {
    ".html": as_html,
    ".xlsx": as_workbook,
    ".json": as_json,
    ".csv": as_csv,
    ".tex": as_latex,
}
