"""The report's inputs, brought to one shape."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, DroppedLinesWarning, FitWarning, GuessWarning, collected
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook.processes.given_paths import read_weights
from defaultcycle.outlook.provision.clock import Snapshot, read_date
from defaultcycle.report.inputs import checks, examples, histories, macro, rates, shapes
from defaultcycle.report.inputs.files import Files
from defaultcycle.report.inputs.naming import need
from defaultcycle.report.inputs.ratings import RatingInputs
from defaultcycle.report.inputs.record import Remarks
from defaultcycle.report.inputs.regressors import MacroInputs, regressors_of
from defaultcycle.report.options import FILES, Options
from defaultcycle.tables.columns import column
from defaultcycle.tables.periods import frequency_name, per_year
from defaultcycle.tables.schema import PROVISION

#: Guesses at these cannot be the cause of an error.
_HARMLESS = ("weights", "pd horizon")
#: A year counts as a recession with this share of it in one: three months, as in the shipped datasets.
_RECESSION_SHARE_OF_YEAR = 0.25
#: A shorter period counts with this share: two months of a quarter, as in those datasets.
_RECESSION_SHARE = 0.5


@dataclass(frozen=True)
class Inputs:
    """The `history` is as `shapes.tidy` gives it, and `macro` as it was given.

    `weights` are the scenarios'. The portfolio's ``pd``, if any, is over `pd_periods` periods of the history.
    """

    history: pandas.DataFrame
    portfolio: pandas.DataFrame
    pd_periods: int
    macro: pandas.DataFrame | None
    regressors: MacroInputs
    weights: Array
    exclude: list[slice]
    migrations: pandas.DataFrame | None
    sources: dict[str, str]
    remarks: Remarks
    #: The label that means default in the `migrations`, if the user named it.
    default: str | None = None

    @cached_property
    def book(self) -> Book:
        """The portfolio, read and checked once."""
        with collected():  # `gather` has its warnings.
            return Book.read(self.portfolio)

    @property
    def counts(self) -> bool:
        """Whether the history has counts of defaults and obligors, and not only rates."""
        return "defaults" in self.history

    @property
    def periods(self) -> pandas.Index:
        return histories.periods_of(self.history)

    @property
    def year(self) -> int:
        """The history's periods in a year; 1 if they are of another kind."""
        return per_year(self.periods) or 1


def _flags(sources: list[pandas.Series], periods: pandas.Series) -> pandas.Series | None:
    """Recession flags for some periods, from the first source that is frequent enough."""
    like = pandas.Index(periods)
    for flags in sources:
        if frequency_name(flags.index) == frequency_name(like) or macro.is_finer(
            frequency_name(flags.index), frequency_name(like)
        ):
            share = macro.at_frequency(
                flags.rename("share").rename_axis("period").reset_index(), like, "recession flag"
            )
            share = share["share"].reindex(like).set_axis(periods.index)
            least = _RECESSION_SHARE_OF_YEAR if frequency_name(like) == "annual" else _RECESSION_SHARE
            return (share >= least).astype(float).where(share.notna())
    return None


def _example(options: Options) -> examples.Example:
    """The example's parts that go with the user's files. Its scenarios and book suit its own history alone."""
    if options.example == "ratings":
        return examples.ratings()
    if "history" in options.files or "migrations" in options.files:
        return examples.Example({})
    return examples.lending() if options.example == "lending" else examples.banks()


def _weights(texts: list[str], names: list[str], remarks: Remarks) -> Array:
    if not texts:
        if len(names) > 1:
            remarks.guess(
                "weights", "equal", "The scenarios are weighted equally. Give their probabilities with --weights."
            )
        return np.full(len(names), 1 / max(len(names), 1))
    try:
        pairs = [(name, float(weight.removesuffix("%"))) for name, _, weight in (t.rpartition("=") for t in texts)]
    except ValueError:
        raise DataError(
            f"--weights takes a probability for each scenario, such as 0.7 0.3, not {' '.join(texts)}."
        ) from None
    total = sum(weight for _, weight in pairs)
    if np.isclose(total, 100):
        pairs = [(name, weight / 100) for name, weight in pairs]
    elif not np.isclose(total, 1):
        raise DataError(f"--weights must add up to 1, or to 100 in percent, but they add up to {total:.6g}.")
    by_name = all(name for name, _ in pairs)
    return read_weights(dict(pairs) if by_name else [weight for _, weight in pairs], names, "scenarios")


def _checked_portfolio(book: pandas.DataFrame, remarks: Remarks) -> pandas.DataFrame:
    need(book, "portfolio", "exposure")
    checks.check_portfolio(book, remarks)
    book = book.set_index("id") if "id" in book and book["id"].is_unique else book
    Book.read(book)  # Its errors come before any that the history's match would give.
    if "obligor" in book:
        remarks.notes.append(
            "The portfolio's rows of one obligor default together, or a safer one only if the riskier ones do."
        )
    if "lgd" not in book:
        remarks.notes.append("The portfolio has no lgd column, so a default loses the whole exposure.")
    return book


def _pd_periods(book: pandas.DataFrame, periods: pandas.Index, horizon: str | None, remarks: Remarks) -> int:
    if "pd" not in book:
        return 1
    column(book, "pd").fractions()
    if horizon is None and dict(remarks.file("portfolio").taken.values()).get("pd", "").endswith("a year"):
        horizon = "year"
    year = per_year(periods)
    if horizon == "year" and year is None:
        raise DataError(
            f"--pd-horizon year needs a history by year, quarter or month, but it is {frequency_name(periods)}."
        )
    if horizon is None and year != 1:
        remarks.guess(
            "pd horizon",
            "period",
            f"The history is {frequency_name(periods)}, and the portfolio's pd column is taken as PDs for one such "
            "period. If they are for a year, these losses are far too high: pass --pd-horizon year. To confirm, pass "
            "--pd-horizon period.",
        )
    else:
        remarks.notes.append(
            "The portfolio's pd column is taken as long-run "
            f"{'annual' if horizon == 'year' else frequency_name(periods)} PDs."
        )
    return year if year is not None and horizon == "year" else 1


def _record_unused(inputs: Inputs, options: Options) -> None:
    """Record the columns that turn out to have no effect, and warn of such flags."""
    remarks, book = inputs.remarks, inputs.portfolio
    if "maturity" not in book:
        remarks.file("portfolio").release(*PROVISION.keys() - {"reporting_date"})
    if "stage_ratio" not in options.month_end and remarks.file("portfolio").columns_as("origination_pd"):
        remarks.file("portfolio").release("origination_pd")
        remarks.unused("origination_pd", "The portfolio's PDs at origination set no stages without --stage-ratio.")
    if "rating" not in inputs.history and "maturity" not in book and "pd" not in book:
        remarks.file("portfolio").release("rating")
    moves = remarks.file("migrations")
    if (
        moves.columns_as("rating_from")
        and not moves.columns_as("count")
        and moves.unused
        and not moves.columns_as("id")
    ):
        remarks.unused(
            moves.unused[0],
            f"Each row of the migrations counts as one obligor. If {moves.unused[-1]!r} counts them, pass --column "
            f"count={moves.unused[-1]}.",
        )
    scaled = {
        use
        for record in remarks.files.values()
        for name, (use, _) in record.taken.items()
        if not record.has_percent_signs(name)
    }
    idle = {
        f"--percent {name}": "no such column is used, or it has percent signs"
        for name in options.percent
        if name not in scaled
    }
    reasons = {
        "--pd-horizon": options.pd_horizon and "pd" not in book and "the portfolio has no pd column",
        "--default-rating": options.default_rating and "migrations" not in options.files and "there are no migrations",
        "--rate-horizon": options.rate_horizon and "history" not in options.files and "there is no --history",
        "--example": options.example == "lending" and not _example(options).tables and "your own history is used",
    }
    for flag, reason in (idle | reasons).items():
        if reason:
            remarks.unused(flag, f"{flag} has no effect: {reason}.")


def gather(options: Options) -> Inputs:
    """Read the files that `options` name, fill in from the example, and match the tables with one another.

    Warnings go to the inputs' remarks. An error also tells what had been guessed, which is often its cause.
    """
    remarks = Remarks()
    with collected() as warnings:
        try:
            inputs = _gathered(options, remarks)
        except DataError as error:
            raise with_guesses(error, [*warnings, *remarks.warnings]) from None
    for warning in warnings:
        if isinstance(warning, DroppedLinesWarning):
            remarks.notes.append(str(warning))
        else:
            remarks.warnings.append(warning)
    _record_unused(inputs, options)
    return inputs


def with_guesses(error: DataError, warnings: list[FitWarning]) -> DataError:
    """Return an error that goes on to tell the guesses among some warnings."""
    guesses = [
        str(warning) for warning in warnings if isinstance(warning, GuessWarning) and warning.subject not in _HARMLESS
    ]
    return DataError(" ".join([str(error), *(["Before that:", *dict.fromkeys(guesses)] if guesses else [])]))


def _gathered(options: Options, remarks: Remarks) -> Inputs:
    files, example = Files(options, remarks), _example(options)
    tables = {role: files.read(role, path) for role, path in options.files.items()}
    scenarios = files.scenarios()
    files.check_all_used()
    sources = files.sources
    for role in example.tables.keys() - tables.keys():
        tables[role], sources[role] = example.tables[role]
    weights, chosen = options.weights, options.regressors
    if example.scenarios and not scenarios and chosen is None and "macro" not in options.files:
        scenarios, weights, chosen = example.scenarios, weights or example.weights, example.regressors
        sources["scenario"] = f"made up for the example: {'; '.join(scenarios)}"
    history, book, economy, moves = map(tables.get, FILES)
    ratings = None if moves is None else RatingInputs.read(moves, options.default_rating)
    if history is None:
        assert ratings is not None
        history, sources["history"] = ratings.history, f"the defaults in {sources['migrations']}"
    if book is not None:
        record = remarks.file("portfolio")
        if options.month_end.keys() & {"previous", "save_provision"} and "portfolio" in options.files:
            # Rows that were only numbered, for want of an id, cannot be matched from month to month.
            need(
                book if set(record.columns_as("id")) <= set(record.columns) else book.drop(columns="id"),
                "portfolio",
                "id",
            )
        book = Snapshot.of(book, read_date("--as-of", options.month_end.get("as_of"))).portfolio
    if book is not None and "segment" not in book and "sector" in book:
        book = book.assign(segment=book["sector"])
    history = shapes.tidy(history, book, "default_rate" in options.percent, remarks)
    exclude = options.exclude or example.exclude
    if "history" in options.files:
        history = checks.without_blanks(rates.per_period(history, options.rate_horizon, remarks), exclude, remarks)
        exclude = checks.without_holes(exclude, histories.periods_of(history))
        checks.check_last_period(history, remarks)
    for role, table in (("macro data", economy), *(("scenario", path) for path in scenarios.values())):
        if table is not None:
            need(table, role, "period")
    flags = [t.groupby("period")["recession"].max() for t in (economy, history) if t is not None and "recession" in t]
    migrations = None
    if ratings is not None:
        flags = flags if ratings.flags is None else [ratings.flags, *flags]
        remarks.notes += ratings.notes
        found = _flags(flags, ratings.counts["period"])
        migrations = ratings.counts if found is None else ratings.counts.assign(recession=found)
    if "recession" not in history and (found := _flags(flags, history["period"])) is not None:
        history = history.assign(recession=found)
    renamed = {theirs: ours for ours, theirs in options.columns.items()}
    regressors = regressors_of(history, economy, scenarios, chosen, exclude, remarks, renamed)
    if book is None:
        book, sources["portfolio"] = examples.portfolio_for(history)
    history, book = histories.matched(history, _checked_portfolio(book, remarks), remarks)
    pd_periods = _pd_periods(book, histories.periods_of(history), options.pd_horizon, remarks)
    probabilities, sources = _weights(weights, list(scenarios), remarks), dict(sorted(sources.items()))
    return Inputs(
        history,
        book,
        pd_periods,
        economy,
        regressors,
        probabilities,
        exclude,
        migrations,
        sources,
        remarks,
        options.default_rating,
    )
