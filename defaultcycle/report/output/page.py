"""The report as one self-contained HTML page."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

from defaultcycle import plots
from defaultcycle.errors import DataError, collected, require
from defaultcycle.report.analysis.steps import Analysis
from defaultcycle.report.output.content import Content

_CAPTIONS = {
    "VasicekFit": "The common factor that the history implies (VasicekFit). Low is bad.",
    "ProbitAR": "The forecast of the history's default rate, from its last period (ProbitAR).",
    "ProbitRecession": "The probability of recession given by the yield curve a year before (ProbitRecession).",
    "RegimeImpliedCorrelation": "Two regimes give a grade's PD few values; the Vasicek law is the closest smooth one.",
}

#: A figure's width and height in inches, so that two stand in a row.
_FIGURE = (5.8, 3.6)
#: Characters that XML cannot hold, and with which a browser would show no figure at all.
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
#: The labels of more bars than this would overlap at that height.
_BARS = 10


class _Drawing(NamedTuple):
    """A figure: the key of its `section`, its `caption`, and a function that draws it on ``ax=``."""

    section: str
    caption: str
    draw: Callable[..., Any]


def check_libraries() -> None:
    """Raise an `ImportError` that names the extra to install, if the page cannot be made."""
    for module in ("jinja2", "matplotlib"):
        require(module, "The HTML report")


def _picture(draw: Callable[..., Any]) -> str:
    """Draw a figure as an SVG data URL. A fixed salt and no metadata make it the same in every run."""
    figure = require("matplotlib.figure", "The HTML report").Figure(_FIGURE, layout="constrained")
    # Text stays text, so that the browser draws labels in scripts that matplotlib's font lacks.
    fixed_ids = require("matplotlib", "The HTML report").rc_context(
        {"svg.hashsalt": "defaultcycle", "svg.fonttype": "none"}
    )
    out = io.BytesIO()
    with fixed_ids, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(ax=figure.subplots())
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)  # Saving would lay it out twice more.
        figure.savefig(out, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    # A comment before each label is how matplotlib marks its text when it draws outlines, and it stays searchable so.
    svg = re.sub(
        r"<text[^>]*>([^<]*)</text>",
        lambda text: f"<!-- {text[1].replace('--', '- -')} -->{text[0]}",
        out.getvalue().decode(),
    )
    return "data:image/svg+xml;base64," + base64.b64encode(_NOT_XML.sub(" ", svg).encode()).decode()


def _drawings(analysis: Analysis) -> Iterator[_Drawing]:
    """Yield the page's figures, in their order."""
    level, answer = analysis.options.level, analysis.answer

    def overlay(ax: Any) -> None:
        if answer.with_error:
            answer.losses.plot(ax, level=level, label=f"{answer.model}, with estimation error")
        for name, losses in analysis.losses.items():
            losses.plot(ax, level=level, label=name)

    if analysis.track_record is not None:
        caption = "Each past year's default rate, against what this model would have forecast for it."
        yield _Drawing("answer", caption, analysis.track_record.plot)
    if analysis.stress is not None:
        by_period = analysis.stress.by_period
        yield _Drawing(
            "stress",
            "Expected losses under each scenario.",
            lambda ax: plots.scenario_losses(ax, by_period, len(by_period)),
        )
    if analysis.stress_record is not None:
        caption = "Past outcomes, against what the stress test would have said given the true macro path."
        yield _Drawing("stress", caption, analysis.stress_record.plot)
    if analysis.provision is not None and analysis.provision.movement is not None:
        yield _Drawing("provision", "From the last provision to this one, by cause.", analysis.provision.movement.plot)
    groupings = list(analysis.shares)
    for name in dict.fromkeys(groupings[:1] + groupings[-1:]):  # The first and the last fill one row.
        largest = analysis.shares[name]["expected_shortfall"].iloc[:_BARS]
        bars = {"title": f"Contributions to ES, by {name}", "labels": list(largest.index), "values": largest.to_numpy()}
        yield _Drawing(
            "risk",
            f"The largest contributions to expected shortfall, by {name}.",
            partial(plots.contributions, **bars, total=answer.losses.expected_shortfall(level)),
        )
    yield _Drawing(
        "trust", "Next year's loss under each model. Further right is riskier; the scale is logarithmic.", overlay
    )
    for name, caption in _CAPTIONS.items():
        if name == "ProbitAR" and analysis.ahead is not None:
            yield _Drawing("trust", caption, analysis.ahead.plot)
        elif name in analysis.fits:
            yield _Drawing("trust", caption, analysis.fits[name].results.plot)


def as_html(content: Content, analysis: Analysis) -> str:
    """Fill the template ``page.html``. A figure that cannot be drawn is replaced by the reason."""
    jinja2, figures = require("jinja2", "The HTML report"), []
    with collected():  # the analysis has the warnings already
        for section, caption, draw in _drawings(analysis):
            try:
                figures.append((section, caption, _picture(draw)))
            except DataError as error:
                figures.append((section, f"{caption} It cannot be drawn: {error}", ""))
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    summaries = {name: (fit.view, fit.results.summary()) for name, fit in analysis.fits.items()}
    return str(environment.from_string(template).render(**vars(content), figures=figures, summaries=summaries))
