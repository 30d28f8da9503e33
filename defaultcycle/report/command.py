"""From the command's arguments to its outputs."""

import argparse
import os
import shlex
from collections.abc import Sequence
from pathlib import Path

from defaultcycle.errors import DataError, require
from defaultcycle.report.analysis.steps import Analysis
from defaultcycle.report.options import FILES, MONTH_END, Options
from defaultcycle.report.output import page
from defaultcycle.report.output.content import Content
from defaultcycle.report.output.formats import FORMATS, as_brief, as_text
from defaultcycle.tables.atomic import write_atomically
from defaultcycle.tables.columns import listing, scalar, whole_number
from defaultcycle.tables.headers import snake_case

_READING = ("header", "encoding", "delimiter", "decimal", "dayfirst", "text")


def _pairs(flag: str, texts: list[str], example: str) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for text in texts:
        name, _, value = text.partition("=")
        if not snake_case(name) or not value.strip():
            raise DataError(f"{flag} takes {example}, not {text!r}.")
        pairs.setdefault(snake_case(name), []).append(value)
    return pairs


def _scenarios(texts: list[str]) -> dict[str, str]:
    """Return each scenario's path by its name: the one given, or else the file's."""
    found: dict[str, str] = {}
    for text in texts:
        name, _, path = text.partition("=")
        if not name or not path or os.path.exists(text):
            name, path = Path(text).stem, text
        if name in found:
            raise DataError(f"Two scenarios are named {name!r}; name each with --scenario NAME=FILE.")
        found[name] = path
    return found


def _words(texts: list[str]) -> list[str]:
    """Values that stand apart, or are joined by commas."""
    return [word.strip() for text in texts for word in text.split(",") if word.strip()]


def _span(text: str) -> slice:
    """Read FROM:TO, where either end may be open, or a single period."""
    first, colon, last = text.partition(":")
    return slice(first or None, (last or None) if colon else first)


def _options(given: argparse.Namespace, arguments: Sequence[str]) -> Options:
    columns = _pairs("--column", given.column, "OURS=YOURS, such as exposure=balance")
    return Options(
        files={role: path for role in FILES if (path := getattr(given, role)) is not None},
        example=given.example,
        model=given.model,
        level=float(scalar("--level", given.level).levels()),
        steps=None if given.steps is None else whole_number("--steps", given.steps, 1),
        regressors=given.regressors and _words(given.regressors),
        scenarios=_scenarios(given.scenario),
        weights=_words(given.weights),
        exclude=[_span(text) for text in _words(given.exclude)],
        pd_horizon=given.pd_horizon,
        rate_horizon=given.rate_horizon,
        default_rating=given.default_rating,
        sheets=given.sheet,
        month_end={name: value for name in MONTH_END if (value := getattr(given, name)) is not None},
        where=_pairs("--where", given.where, "COLUMN=VALUE, such as location=USA"),
        columns={ours: snake_case(yours[-1]) for ours, yours in columns.items()},
        percent=given.percent,
        reading={name: value for name in _READING if (value := getattr(given, name)) is not None},
        command=shlex.join(["defaultcycle", *arguments]),
    )


def _check_outputs(outputs: list[Path], options: Options) -> None:
    """Refuse outputs that cannot be written or would overwrite an input, before the long work starts."""
    inputs = [Path(file).expanduser() for file in [*options.files.values(), *options.scenarios.values()]]
    inputs += [Path(options.month_end["previous"]).expanduser()] if "previous" in options.month_end else []

    def check(flag: str, path: Path) -> None:
        if not path.parent.is_dir():
            raise DataError(f"{flag} {path}: there is no folder {path.parent}.")
        if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
            raise DataError(f"{flag} {path} is one of the inputs; choose another name.")

    if (saved := options.month_end.get("save_provision")) is not None:
        check("--save-provision", Path(saved).expanduser())
        if Path(saved).expanduser().resolve() in map(Path.resolve, outputs):
            raise DataError(f"--save-provision {saved} is also an --output; choose another name.")
    for path in outputs:
        if path.suffix.lower() not in FORMATS:
            raise DataError(f"--output {path} must end in one of {listing(FORMATS)}.")
        check("--output", path)
        if path.suffix.lower() == ".html":
            page.check_libraries()
        if path.suffix.lower() == ".xlsx":
            require("openpyxl", "A workbook")


def run(given: argparse.Namespace, arguments: Sequence[str]) -> str:
    """Make the report, write any output files, and return the text for the terminal."""
    options, outputs = _options(given, arguments), [Path(path).expanduser() for path in given.output]
    _check_outputs(outputs, options)
    analysis = Analysis.run(options)
    content = Content.of(analysis)
    documents = {path: FORMATS[path.suffix.lower()](content, analysis) for path in outputs}
    if analysis.provision is not None and "save_provision" in options.month_end:
        analysis.provision.ecl.save(options.month_end["save_provision"])
    if not outputs:
        return as_text(content, analysis)
    for path, document in documents.items():
        write_atomically(path, document if isinstance(document, bytes) else document.encode(errors="replace"))
    return f"{as_brief(content, analysis)}\n\nWrote {', '.join(map(str, outputs))}\n"
