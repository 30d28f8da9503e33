"""`ExpectedCreditLoss`: a provision, by loan, stage, scenario and period."""

import json
import os
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from defaultcycle import plots
from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook.provision import saved
from defaultcycle.outlook.provision.calculation import Calculation
from defaultcycle.outlook.provision.estimation_error import deviations_of_total
from defaultcycle.outlook.provision.movement import Movement, Provided, movement_between
from defaultcycle.outlook.provision.terms import DEFAULTED_STAGE, Treatment, assumptions, treatments
from defaultcycle.tables import periods as calendar
from defaultcycle.tables.atomic import write_atomically
from defaultcycle.tables.columns import scalar
from defaultcycle.tables.summary import Block, Summary, figure, money

#: The columns of `ExpectedCreditLoss.table` that can be added up over loans.
_AMOUNTS = ["exposure", "ecl", "ecl_12m", "ecl_lifetime"]


def _with_coverage(table: pandas.DataFrame) -> pandas.DataFrame:
    """Add the coverage ratio, ECL over the drawn exposure. It is missing where nothing is drawn."""
    return table.assign(coverage=table["ecl"] / table["exposure"].where(table["exposure"] > 0))


def _percent(share: float) -> str:
    return "n/a" if np.isnan(share) else f"{share:.2%}"


class ExpectedCreditLoss:
    """A provision, as `Outlook.expected_credit_loss` returns it. Amounts are in the money of ``exposure``.

    Parameters
    ----------
    book : Book
        The portfolio.
    calculation : Calculation
        The outlook, the loans' terms and the options.
    figures : dict, optional
        Those of a saved provision, which stand as they were reported.

    Attributes
    ----------
    total : float
        The provision, weighted over the scenarios.
    as_of : Timestamp
        The reporting date.
    table : DataFrame
        On the portfolio's index: ``stage``, ``exposure``, ``ecl``, ``ecl_12m``, ``ecl_lifetime``; ``coverage``, which
        is ``ecl`` over the drawn exposure; and ``pd_12m`` and ``pd_lifetime``, which both end at maturity.
    weights : Series
        Each scenario's probability.
    """

    def __init__(self, book: Book, calculation: Calculation, figures: dict[str, Any] | None = None) -> None:
        self._book, self._calculation, self._saved = book, calculation, figures or {}
        terms, first_period = calculation.terms, calculation.parts[0].law.periods[:1]
        steps = self._saved.get("steps", calculation.parts[0].law.steps)
        self._horizon = first_period.append(calendar.following(first_period, steps))[:-1]
        found = {name: np.array(v) for name, v in figures["table"].items()} if figures else calculation.by_loan()
        ecl = np.where(terms.for_life, found["ecl_lifetime"], found["ecl_12m"])
        exposure = terms.count * terms.exposure
        columns = {"stage": terms.stage.astype(np.int64), "exposure": exposure, "ecl": ecl}
        columns |= {name: found.pop(name) for name in ("ecl_12m", "ecl_lifetime")}
        columns["coverage"] = np.divide(ecl, exposure, out=np.full(len(ecl), np.nan), where=exposure > 0)
        self.table = pandas.DataFrame(columns | found, book.frame.index, copy=False)
        self.total, self.as_of = float(ecl.sum()), pandas.Timestamp(terms.clock.as_of)

        names = ["outlook" if name is None else name for name in calculation.scenarios]
        weights = [sum(p.weight for p in calculation.parts if p.scenario == name) for name in calculation.scenarios]
        self.weights = pandas.Series(weights, pandas.Index(names, name="scenario", tupleize_cols=False), name="weight")

    @cached_property
    def by_scenario(self) -> pandas.Series:
        """The provision if each scenario were certain."""
        totals = self._saved.get("by_scenario") or (
            [self.total] if len(self.weights) == 1 else self._calculation.by_scenario()
        )
        return pandas.Series(totals, self.weights.index, name="ecl")

    @cached_property
    def by_period(self) -> pandas.DataFrame:
        """Undiscounted lifetime losses, with a column for each scenario. Loans in default count in the first period."""
        losses = (
            self._saved.get("by_period")
            or self._calculation.by_period(np.zeros(len(self.table), dtype=np.intp))[:, 0].T
        )
        return pandas.DataFrame(losses, self._periods, self.weights.index)

    @property
    def _periods(self) -> pandas.Index:
        """The periods from the reporting date to the last maturity."""
        first, calculation = self._horizon[:1], self._calculation
        return first.append(calendar.following(first, calculation.steps))[calculation.terms.clock.skipped : -1]

    @cached_property
    def treatments(self) -> pandas.DataFrame:
        """What was done about a tape's odd rows: the ``rule``, and the ``loans`` and ``exposure`` that it touched."""
        rows = self._saved["treatments"] if self._saved else treatments(self._book, self._calculation.terms)
        return pandas.DataFrame(rows, columns=list(Treatment._fields)).set_index("about").rename_axis(None)

    @property
    def provided(self) -> Provided:
        """What a movement needs of this provision."""
        return Provided(self._calculation, self.table)

    def movement(self, earlier: "ExpectedCreditLoss") -> Movement:
        """Explain the change since an earlier provision, by cause and stage. Loans are matched by the index.

        Parameters
        ----------
        earlier : ExpectedCreditLoss
            The last provision, which `defaultcycle.load` may have opened.

        Returns
        -------
        DataFrame
            With the rows ``opening``, ``repaid``, ``new``, ``time``, ``stages``, ``loans``, ``outlook`` and
            ``closing``, and the columns 1, 2, 3 and ``total``. It has ``summary()``, and ``plot()`` is a waterfall.
        """
        if not isinstance(earlier, ExpectedCreditLoss):
            raise DataError(
                f"A movement starts from a provision, not a {type(earlier).__name__}. Open a saved one with dc.load."
            )
        return movement_between(earlier.provided, self.provided)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the provision, with its portfolio and its PD curves, as JSON that `defaultcycle.load` opens.

        Parameters
        ----------
        path : str or path
            The file. A failed save leaves an existing one whole.
        """
        figures = self._saved or {
            "steps": len(self._horizon),
            "table": {name: self.table[name].tolist() for name in ("ecl_12m", "ecl_lifetime", "pd_12m", "pd_lifetime")},
            "by_scenario": self.by_scenario.tolist(),
            "by_period": self.by_period.to_numpy().tolist(),
            "treatments": self.treatments.reset_index().to_numpy().tolist(),
            "assumptions": self._assumptions(),
            "deviations": self._deviations.tolist() if self._has_error else None,
        }
        write_atomically(
            path, json.dumps(saved.to_values(self._book, self._calculation, figures), allow_nan=False).encode()
        )

    def by(self, column: PerRow, *, periods: bool = False) -> pandas.DataFrame:
        """Add the provision up by the labels in some of the portfolio's columns.

        Parameters
        ----------
        column : str, list of str or array
            The name of a column, a list of such names, or a label for each row. ``"stage"`` is the stage in `table`.
        periods : bool
            Whether to give the undiscounted lifetime losses by period instead.

        Returns
        -------
        DataFrame
            By label: ``exposure``, ``ecl``, ``ecl_12m``, ``ecl_lifetime`` and ``coverage``. With `periods`, a row for
            each period, and a column for each scenario and label.
        """
        names = self._book.frame.columns
        several = isinstance(column, list) and len(column) > 0 and all(name in names for name in column)
        keys = [self._labels(key) for key in (column if several else [column])]
        grouped = self.table[_AMOUNTS].groupby(keys, dropna=False)
        totals = _with_coverage(grouped.sum())
        if not periods:
            return totals
        losses = self._calculation.by_period(grouped.ngroup().to_numpy())
        by_scenario = [pandas.DataFrame(values.T, self._periods, totals.index) for values in losses]
        return pandas.concat(by_scenario, axis=1, keys=self.weights.index)

    def _labels(self, key: PerRow) -> pandas.Index:
        """Return each row's label under one key of `by`."""
        is_stage = isinstance(key, str) and key == "stage"
        labels = self._book.option("by", self.table["stage"] if is_stage else key)
        return pandas.Index(labels.values, name=labels.name)

    @cached_property
    def _deviations(self) -> Array:
        return np.array(self._saved.get("deviations") or deviations_of_total(self._calculation))

    @property
    def _has_error(self) -> bool:
        return bool(self._saved.get("deviations")) or any(part.law.draws.has_error for part in self._calculation.parts)

    def interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give the central range of `total` over the estimation error. The outlook needs ``uncertainty=True``.

        It says how well the provision is known, not how far losses may turn out from it, which is what
        `Outlook.loss_distribution` gives.

        Parameters
        ----------
        alpha : float
            The probability outside the interval, half of it on each side.

        Returns
        -------
        tuple of float
            The lower end, which is at least 0, and the upper end.
        """
        tail = float(scalar("alpha", alpha).levels()) / 2
        low, high = self.total + np.quantile(self._deviations, [tail, 1 - tail])
        return max(float(low), 0.0), float(high)

    def _stage_block(self) -> Block:
        """Tabulate exposure, ECL and coverage by stage or, under CECL, for performing and defaulted loans."""
        table = self.by("stage").rename(index="Stage {}".format)
        if self._calculation.terms.cecl:
            table = table.groupby(lambda stage: "In default" if stage == "Stage 3" else "Performing", sort=False).sum()
        table.loc["Total"] = table.sum()
        shown = money(table[["exposure", "ecl"]]).rename(columns={"ecl": "ECL"}).rename_axis(None)
        return Block.of(shown.assign(coverage=_with_coverage(table)["coverage"].map(_percent)), "By stage")

    def _scenario_blocks(self) -> list[Block]:
        """Tabulate each scenario's weight and ECL, if there are several."""
        if len(self.weights) == 1:
            return []
        table = money(pandas.DataFrame({"ECL": self.by_scenario, "weighted": self.by_scenario * self.weights}))
        table.insert(0, "weight", self.weights.map(_percent))
        return [Block.of(table, "By scenario")]

    def notes(self, alpha: float = 0.05) -> list[str]:
        """Give the words of the summary.

        Parameters
        ----------
        alpha : float
            The probability outside the interval for the estimation error, if the outlook has any.

        Returns
        -------
        list of str
            How the total compares with the most likely scenario's, any interval, and each assumption.
        """
        notes = []
        if len(self.weights) > 1:
            likeliest = int(np.argmax(self.weights))
            central = self.by_scenario.iloc[likeliest]
            notes.append(
                f"The weighted total, {figure(self.total)}, is {figure(abs(self.total - central))} "
                f"{'above' if self.total >= central else 'below'} the {figure(central)} of the most likely scenario, "
                f"{self.weights.index[likeliest]}."
            )
        if self._has_error:
            low, high = self.interval(alpha)
            notes.append(
                f"Estimation error leaves the provision between {figure(low)} and {figure(high)}, with a probability "
                f"of {100 * (1 - alpha):g}%. That is how well it is known, not how far losses may turn out from it."
            )
        return notes + self._assumptions()

    def _assumptions(self) -> list[str]:
        """Return a sentence for each assumption behind the figures."""
        if self._saved:
            return list(self._saved["assumptions"])
        calculation, risks, clock, notes = self._calculation, self._calculation.risks, self._calculation.terms.clock, []
        if clock.gap:
            notes.append(
                f"The history ends on {clock.eve}. The outlook bridges the gap to the reporting date, {clock.as_of}, "
                "which every loan is known to have survived."
            )
        if calculation.terms.cecl:
            notes.append("Every loan is provided for over its lifetime.")
        else:
            notes.append("Stage 1 counts defaults within twelve months, and stage 2 within the lifetime.")
        notes.append("A loan in default (stage 3) loses lgd times its exposure at default, undiscounted.")
        notes.append(
            "The exposure at default leaves out the period's accrued interest, so it is lower than by cash flows."
        )
        if self._book.lgds_move:
            notes.append(
                "LGDs move with each period's default rate (lgd_cycle), and revert with it. In default they do not."
            )
        age = calculation.parts[0].law.regressors.age_column
        if risks.pd is None:
            notes.append(
                "PDs are the model's." + f" Loans go on ageing, from their {age!r} in {self._horizon[0]}." * bool(age)
            )
        else:
            plural = "" if risks.pd_periods == 1 else "s"
            span = f"{risks.pd_periods} {calendar.frequency_name(self._horizon)} period{plural}"
            notes.append(
                f"PDs are the loans' own ({risks.pd.name!r}), over {span}, and move with the "
                f"cycle{', but not with age' * bool(age)}."
            )
        if calculation.steps > len(self._horizon):
            periods = f"{calculation.reversion} period{'' if calculation.reversion == 1 else 's'}"
            notes.append(f"After {self._horizon[-1]}, PDs revert to the long run over {periods}.")
        return notes + assumptions(self._book)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the provision.

        Parameters
        ----------
        alpha : float
            The probability outside the interval for the estimation error, if the outlook has any.

        Returns
        -------
        Summary
            Exposure, ECL and coverage by stage; the scenarios with their weights; odd rows; and every assumption.
        """
        calculation = self._calculation
        facts = [
            ("Provision", self.total),
            ("Loans", int(calculation.terms.count.sum())),
            ("Standard", "CECL" if calculation.terms.cecl else "IFRS 9"),
            ("As of", str(calculation.terms.clock.as_of)),
            ("Outlook", f"{self._horizon[0]} to {self._horizon[-1]}"),
        ]
        blocks = [Block.facts(facts, "Expected credit loss"), self._stage_block(), *self._scenario_blocks()]
        if len(odd := self.treatments):
            blocks.append(Block.of(odd.assign(exposure=money(odd[["exposure"]])["exposure"]), "Treatments"))
        return Summary(blocks, self.notes(alpha))

    def plot(self, ax: Any = None) -> Any:
        """Draw each scenario's expected losses by period, without the loans that are in default already.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the chart.
        """
        losses = self.by_period.copy()
        losses.iloc[0] -= self.table["ecl"][self.table["stage"] == DEFAULTED_STAGE].sum()
        return plots.scenario_losses(ax, losses, max(len(self._horizon) - self._calculation.terms.clock.skipped, 0))

    def __repr__(self) -> str:
        return f"<ExpectedCreditLoss: {self.total:,.6g}; see summary()>"


def is_saved_provision(start: bytes) -> bool:
    """Whether a file that starts with these bytes is JSON, as a saved provision is and no saved fit."""
    return start.lstrip().startswith(b"{")


def load_provision(path: str | os.PathLike[str]) -> ExpectedCreditLoss:
    """Open what `ExpectedCreditLoss.save` wrote, in this or any earlier release."""
    try:
        values = json.loads(Path(path).expanduser().read_bytes())
        if values.get("kind") != saved.KIND:
            raise ValueError("it is other JSON")
        return ExpectedCreditLoss(*saved.from_values(values), values["figures"])
    except DataError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(f"{os.fspath(path)} is not a saved provision, or it is damaged: {error}.") from error
