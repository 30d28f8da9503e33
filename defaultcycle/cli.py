"""The ``defaultcycle`` command: its flags and exit statuses. `report.command` does the work.

Nothing heavy is imported here, so that ``--help`` answers at once.
"""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module

from defaultcycle._version import __version__
from defaultcycle.errors import DataError
from defaultcycle.report.options import EXAMPLES, FILES, MODEL_NAMES, SUFFIXES
from defaultcycle.report.remedies import for_command
from defaultcycle.tables.schema import FRACTIONS

#: The shell's convention for a command stopped by Ctrl-C: 128 plus the number of SIGINT.
_INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="defaultcycle", description="From a default history to a loss distribution.")
    parser.add_argument("--version", action="version", version=f"defaultcycle {__version__}")
    about = "Next year's capital, a stress test and a provision, from your files or from an example."
    report = parser.add_subparsers(dest="command", required=True).add_parser(
        "report", help=about, description=about, allow_abbrev=False
    )

    files = report.add_argument_group(
        "files (CSV, TSV, xlsx, xls, Parquet, Stata or SAS; maybe compressed)"
    ).add_argument
    for role, content in FILES.items():
        files(f"--{role}", metavar="FILE", help=content)
    files(
        "--scenario", metavar="[NAME=]FILE", action="append", default=[], help="the regressors' future; may be repeated"
    )

    add = report.add_argument_group("the report").add_argument
    add("--output", metavar="FILE", action="append", default=[], help=f"write {', '.join(SUFFIXES)}; may be repeated")
    add("--example", choices=EXAMPLES, default="banks", help="US bank failures, US lending, or simulated ratings")
    add("--model", choices=MODEL_NAMES, help="the model that answers (default: the best in the backtests)")
    add("--weights", metavar="P", nargs="+", default=[], help="the scenarios' probabilities, in their order")
    add("--exclude", metavar="FROM:TO", nargs="+", action="extend", default=[], help="periods, such as 2020Q2:2021Q4")
    add("--pd-horizon", choices=["year", "period"], help="what the portfolio's pd is for (default: a history's period)")
    add("--rate-horizon", choices=["year", "period"], help="what the history's rates are for (default: a period)")
    add("--default-rating", metavar="LABEL", help="the rating that means default, if its name does not say")
    add("--where", metavar="COLUMN=VALUE", action="append", default=[], help="keep those rows, as of one country")
    add("--level", type=float, default=0.999, help="of VaR and ES, as a fraction (default: 0.999)")
    add("--regressors", metavar="NAME", nargs="*", help="ProbitAR's: columns, or lag(NAME), diff(NAME), dlog(NAME)")
    add("--steps", type=int, help="periods to forecast (default: the scenario's, or one to three years)")
    add("--column", metavar="OURS=YOURS", action="append", default=[], help="map a column, as in exposure=balance")
    add(
        "--percent",
        nargs="+",
        action="extend",
        choices=FRACTIONS,
        default=[],
        metavar="NAME",
        help="of ours that are in percent",
    )

    month_end = report.add_argument_group("the provision").add_argument
    month_end("--as-of", metavar="DATE", help="the reporting date (default: the portfolio's, or the history's end)")
    month_end(
        "--stage-ratio", metavar="R", type=float, help="stage 2 if the PD is R times the portfolio's origination_pd"
    )
    month_end("--stage-floor", metavar="PD", type=float, help="and higher by this fraction (default: 0)")
    month_end("--low-risk", metavar="PD", type=float, help="unless the twelve-month PD is below this fraction")
    month_end("--previous", metavar="FILE", help="the last provision, from which the movement is shown")
    month_end("--save-provision", metavar="FILE", help="write the provision, as next month's --previous")

    reading = report.add_argument_group("for files that can be read two ways").add_argument
    reading("--sheet", metavar="NAME", action="append", default=[], help="of a workbook; may be repeated")
    reading("--header", metavar="LINE", type=int, help="the line of the column names")
    reading("--encoding", help="such as cp1250")
    reading("--delimiter", help="one character, or tab")
    reading("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    reading("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    reading("--monthfirst", action="store_const", const=False, dest="dayfirst", help="01/02/2024 is in January")
    reading("--text", metavar="NAME", nargs="+", action="extend", help="columns to leave as text")
    return parser


def _for_terminal(text: str) -> str:
    """Replace control characters with spaces. Text from a file could hold them, and a terminal would obey them."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", text)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after ``defaultcycle``; by default those of the process.

    Returns
    -------
    int
        The exit status: 0 on success, 1 if an input or output failed or a library is missing, and 130 if interrupted.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        given = _parser().parse_args(arguments)
        command = import_module("defaultcycle.report.command")  # only now, since it takes a second
        print(_for_terminal(command.run(given, arguments)), end="", flush=True)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (DataError, OSError, ImportError) as error:
        print(f"defaultcycle: error: {_for_terminal(for_command(str(error)))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    return 0
