"""The ``defaultcycle`` command."""

import argparse
import sys
from collections.abc import Sequence

from defaultcycle._version import __version__
from defaultcycle.errors import DataError
from defaultcycle.report.fits import MODELS, Fit
from defaultcycle.report.inputs import gather


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="defaultcycle", description="From a default history to a loss distribution.")
    parser.add_argument("--version", action="version", version=f"defaultcycle {__version__}")
    report = parser.add_subparsers(dest="command", required=True).add_parser("report", help="fit and report losses")
    report.add_argument("--history", metavar="FILE", help="defaults by period (default: US bank failures)")
    report.add_argument("--portfolio", metavar="FILE", help="loans (default: a simulated book)")
    report.add_argument("--migrations", metavar="FILE", help="rating histories or migration counts")
    report.add_argument("--example", choices=["banks", "ratings"], default="banks")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        inputs = gather(options.history, options.portfolio, options.migrations, options.example)
        print("\n".join(f"{name.capitalize()}: {source}" for name, source in inputs.sources.items()))
        fits: dict[str, Fit] = {}
        for position, (name, run) in enumerate(MODELS.items()):
            try:
                fit = fits[name] = run(inputs, fits)
            except DataError as error:
                if position == 0:
                    raise
                print(f"\n{name} is skipped: {error}")
                continue
            print(f"\n{fit.results.summary()}")
            if name == "ProbitAR":
                print(f"\nConditional forecast\n{fit.results.get_forecast(3).summary_frame()}")
            if fit.loss_options is not None:
                losses = fit.results.loss_distribution(inputs.portfolio, pd=inputs.pd, **fit.loss_options)
                print(f"\n{losses.summary()}")
    except (DataError, OSError) as error:
        print(f"defaultcycle: error: {error}", file=sys.stderr)
        return 1
    return 0
