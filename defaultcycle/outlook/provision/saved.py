"""A provision as a versioned file of plain values, from which next month's movement can start.

The file is JSON, so opening it runs no code. It holds the portfolio, the figures as they were reported, and the
outlook as tables of hazards: one for each covariate pattern of the portfolio or, with own PDs, one for each pattern at
each of some knots. A change to any of this needs a new `FORMAT`, and a step in `from_values` for the older ones.
"""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas
from scipy.interpolate import CubicSpline

from defaultcycle._typing import Array
from defaultcycle._version import __version__
from defaultcycle.errors import DataError, collected
from defaultcycle.loss.portfolio import Book
from defaultcycle.numerics.normal import ndtr, ndtri
from defaultcycle.numerics.probit_shift import finite_probit
from defaultcycle.outlook.draws import DrawAxis
from defaultcycle.outlook.law import Law, Part
from defaultcycle.outlook.loans import Loans, Regressors, knots_over
from defaultcycle.outlook.long_run import LongRun
from defaultcycle.outlook.provision.calculation import Calculation, Risks
from defaultcycle.outlook.provision.clock import Clock
from defaultcycle.outlook.provision.lifetime import lifetime_hazards
from defaultcycle.outlook.provision.terms import Terms
from defaultcycle.tables.columns import Column

FORMAT = 1
KIND = "defaultcycle provision"
#: Own PDs are tabulated at least over these probits, from 0.001% to 93%, since a loan's may change by next month.
_PROBITS = (-4.25, 1.5)
#: The hazards' probits keep so many decimals, which leaves a PD right to about 1e-8 of itself.
_DECIMALS = 9
#: The most hazards in a file. So many take about 600 MB.
_MOST_HAZARDS = 50_000_000


def plain_labels(values: Any) -> list[Any]:
    """Return an index or a column as values that JSON holds. A date or any other object becomes its text."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple):
            return [plain(part) for part in value]
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float):
            return value if np.isfinite(value) else None
        return (
            value
            if isinstance(value, str | int | None)
            else None
            if value is pandas.NA or value is pandas.NaT
            else str(value)
        )

    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub" and np.isfinite(values).all():
        return list(values.tolist())
    return [plain(value) for value in values.tolist()]


def _index(labels: list[Any], names: list[Any]) -> pandas.Index:
    if len(names) > 1:
        return pandas.MultiIndex.from_tuples(list(map(tuple, labels)), names=names)
    return pandas.Index(
        [tuple(label) if isinstance(label, list) else label for label in labels], name=names[0], tupleize_cols=False
    )


@dataclass(frozen=True)
class _SavedRegressors(Regressors):
    """The columns that the law read, with or without own PDs."""

    names: list[str]
    has_own_pds: bool
    age: str | None

    @property
    def age_column(self) -> str | None:
        return self.age

    def columns(self, frame: pandas.DataFrame, own_pds: bool) -> list[Any]:
        if own_pds != self.has_own_pds:
            raise DataError("The saved provision took its PDs from another source.")
        return list(self.names)


@dataclass(frozen=True, kw_only=True)
class SavedLaw(Law):
    """A law that is only its hazards' `probits`, as steps by `patterns` by `knots`. Without own PDs, one knot."""

    patterns: pandas.DataFrame
    knots: Array
    pd_periods: int
    probits: Array

    @property
    def shocks(self) -> int:
        """It has no paths, and so moves no LGD. A movement scales its figures to those that the file states."""
        return 0

    @property
    def work(self) -> int:
        return 1

    def long_run_hazards(self, loans: Loans, steps: int, hazards: Array) -> Array:
        """After its last step, a table of hazards stays as it is."""
        return hazards[-1:]

    def hazards(self, loans: Loans) -> Array:
        """Return the hazards, which are NaN for a pattern that the file lacks."""
        pattern = np.zeros(len(loans), dtype=np.int64)
        if len(self.patterns.columns):
            pattern = pandas.MultiIndex.from_frame(self.patterns).get_indexer(
                pandas.MultiIndex.from_frame(_plain_frame(loans.rows))
            )
        if loans.pd is None:
            probits = self.probits[:, pattern, 0]
        else:
            x = np.clip(ndtri(1 - (1 - loans.pd) ** (self.pd_periods / loans.pd_periods)), *self.knots[[0, -1]])
            interval = np.minimum(np.searchsorted(self.knots, x, side="right") - 1, len(self.knots) - 2)
            coefficients = CubicSpline(self.knots, self.probits, axis=2).c  # powers by intervals by steps by patterns
            probits = np.polyval(coefficients[:, interval, :, pattern].transpose(1, 2, 0), x - self.knots[interval])
        return np.where(pattern >= 0, ndtr(probits), np.nan)

    def simulate(self, *arguments: Any) -> NoReturn:
        raise DataError("A saved provision keeps its PD curves, but not the cycle behind them.")

    def losses(self, *arguments: Any) -> NoReturn:
        self.simulate()


def _plain_frame(frame: pandas.DataFrame) -> pandas.DataFrame:
    return pandas.DataFrame({name: plain_labels(values) for name, values in frame.items()}, dtype=object)


def _curves(calculation: Calculation, part: Part, steps: int) -> dict[str, Any]:
    """Tabulate one part's hazards over so many steps, less those at the end that no longer change."""
    law, performing = part.law, np.flatnonzero(calculation.performing)
    about: dict[str, Any] = {
        "scenario": calculation.scenarios.index(part.scenario),
        "weight": part.weight,
        "share": part.share,
    }
    about |= {"age": law.regressors.age_column, "patterns": {}, "knots": [0.0], "probits": []}
    if len(performing) == 0:
        return about
    loans = calculation.risks.take(performing, calculation.risks.columns(law, performing[0])).loans(law)
    groups = patterns = loans.take(loans.patterns()[1])
    knots = np.zeros(1)
    if loans.pd is not None:
        probits = ndtri(loans.pd[loans.pd > 0])
        knots = knots_over(probits.min(initial=_PROBITS[0]), probits.max(initial=_PROBITS[1]))
        groups = replace(
            patterns.take(np.arange(len(patterns)).repeat(len(knots))), pd=np.tile(ndtr(knots), len(patterns))
        )
    if len(groups) * min(steps, law.steps + calculation.reversion) > _MOST_HAZARDS:
        raise DataError(f"The portfolio has {len(patterns):,} distinct PD curves, too many to save. Round its scores.")
    try:
        hazards = lifetime_hazards(law, groups, steps, calculation.reversion)
    except DataError:  # It has no long run, and the loans needed none.
        hazards = lifetime_hazards(law, groups, law.steps, calculation.reversion)
    changing = np.flatnonzero((hazards != hazards[-1]).any(axis=1))
    table = finite_probit(hazards[: changing.max(initial=-1) + 2]).round(_DECIMALS)
    return about | {
        "patterns": _plain_frame(patterns.rows).to_dict("list"),
        "knots": knots.tolist(),
        "probits": table.reshape(-1, len(patterns), len(knots)).tolist(),
    }


def to_values(book: Book, calculation: Calculation, figures: dict[str, Any]) -> dict[str, Any]:
    """Return the file's content. The `figures` are plain values already."""
    terms, risks, clock = calculation.terms, calculation.risks, calculation.terms.clock
    frame = book.frame.assign(maturity=terms.years, stage=terms.stage)
    with collected():
        parts = [_curves(calculation, part, calculation.steps + clock.per_year) for part in calculation.parts]
    first = calculation.parts[0].law.periods[0]
    return {
        "kind": KIND,
        "format": FORMAT,
        "written_by": __version__,
        "as_of": str(clock.as_of),
        "first_period": [int(first.ordinal), first.freqstr],
        "cecl": terms.cecl,
        "index": {
            "names": plain_labels(pandas.Index(frame.index.names, dtype=object)),
            "labels": plain_labels(frame.index),
        },
        "portfolio": {str(name): plain_labels(values) for name, values in frame.items()},
        "pd": None if risks.pd is None else {"name": risks.pd.name, "values": plain_labels(risks.pd.floats())},
        "pd_periods": risks.pd_periods,
        "scenarios": plain_labels(pandas.Index(calculation.scenarios, dtype=object, tupleize_cols=False)),
        "parts": parts,
        "figures": figures,
    }


def from_values(values: dict[str, Any]) -> tuple[Book, Calculation]:
    """Return the portfolio and the calculation of a file's content."""
    if values["format"] > FORMAT:
        raise DataError(
            f"This provision was saved in format {values['format']} by defaultcycle {values['written_by']}; version "
            f"{__version__} reads up to format {FORMAT}. Upgrade defaultcycle."
        )
    frame = pandas.DataFrame(values["portfolio"], _index(**values["index"]))
    first = pandas.Period(ordinal=values["first_period"][0], freq=values["first_period"][1])
    clock = Clock.of(pandas.PeriodIndex([first]), np.datetime64(values["as_of"], "D"))
    with collected():
        book = Book.read(frame)
        terms = Terms.read(book, clock, np.zeros(1, dtype=bool), values["cecl"])
    own = values["pd"] and Column(values["pd"]["name"], np.array(values["pd"]["values"], dtype=float), frame.index)
    scenarios, parts = _index(values["scenarios"], [None]), []
    for saved in values["parts"]:
        regressors = _SavedRegressors(list(saved["patterns"]), bool(own), saved["age"])
        law = SavedLaw(
            name="a saved provision",
            periods=pandas.period_range(first, periods=max(len(saved["probits"]), 1)),
            long_run=LongRun(regressors=regressors, draws=DrawAxis.known()),
            patterns=pandas.DataFrame(saved["patterns"], dtype=object),
            knots=np.array(saved["knots"]),
            pd_periods=values["pd_periods"],
            probits=np.array(saved["probits"] or [[[np.nan]]]),
        )
        name = scenarios[saved["scenario"]]
        parts.append(Part(law, saved["weight"], () if name is None else (name,), saved["share"]))
    return book, Calculation(parts, terms, Risks(book.frame, own, values["pd_periods"]), reversion=0)
