"""Why a provision moved. One input changes at a time, in the order of the rows, so the causes add up exactly.

For a loan that is in both provisions, with E(outlook, terms and PD, date, stage) its ECL and 0 for old and 1 for new:

    time     E(0, 0, 1, 0) - E(0, 0, 0, 0)
    stages   E(0, 0, 1, 1) - E(0, 0, 1, 0)
    loans    E(0, 1, 1, 1) - E(0, 0, 1, 1)
    outlook  E(1, 1, 1, 1) - E(0, 1, 1, 1)

A change of stage takes the loan's ECL out of the old stage's column, and puts it into the new one's. A loan that has
left default had no PD before, so all that its new terms change counts under ``stages``.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas

from defaultcycle import plots
from defaultcycle._typing import Array
from defaultcycle.errors import DataError, collected
from defaultcycle.outlook.provision.calculation import Calculation, Risks
from defaultcycle.outlook.provision.clock import years_between
from defaultcycle.outlook.provision.saved import SavedLaw, plain_labels
from defaultcycle.outlook.provision.terms import DEFAULTED_STAGE, Terms
from defaultcycle.tables.columns import Column, show
from defaultcycle.tables.summary import Block, Summary, money

CAUSES = {
    "repaid": "loans that have left the book, at their old provision",
    "new": "loans that have joined it, at their new provision",
    "time": "the later reporting date, with the old balances and outlook",
    "stages": "changes of stage",
    "loans": "changes of balances, terms, LGDs and the loans' own risk",
    "outlook": "the new outlook, and any change of method",
}
NOTES = [
    "; ".join(f"{cause}: {meaning}" for cause, meaning in CAUSES.items()) + ".",
    "One input changes at a time, in the order of the rows. Another order would split the same total differently.",
]


class Movement(pandas.DataFrame):  # type: ignore[misc]
    """A DataFrame from ``opening`` to ``closing`` by cause, with the columns 1, 2, 3 and ``total``."""

    def summary(self) -> Summary:
        """Summarise the movement.

        Returns
        -------
        Summary
            The table, and what each cause means.
        """
        table = money(pandas.DataFrame(self).rename(columns={stage: f"Stage {stage}" for stage in (1, 2, 3)}))
        return Summary([Block.of(table, "Movement of the provision")], NOTES)

    def plot(self, ax: Any = None) -> Any:
        """Draw the totals as a waterfall.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Figure
        """
        return plots.waterfall(ax, "Movement of the provision", self["total"])


class Provided(NamedTuple):
    """A provision's `calculation`, and its `table` by loan."""

    calculation: Calculation
    table: pandas.DataFrame


def movement_between(old: Provided, new: Provided) -> Movement:
    """Return the movement from the `old` provision to the `new` one."""
    before, after = old.calculation.terms, new.calculation.terms
    if before.cecl != after.cecl:
        raise DataError("One provision is under CECL and the other under IFRS 9; compute both under one standard.")
    if after.clock.as_of < before.clock.as_of:
        raise DataError(
            f"The earlier provision is as of {before.clock.as_of}, after this one's {after.clock.as_of}. Give them the "
            "other way round, or correct the reporting date."
        )
    was, now = _matched(old.table.index, new.table.index)
    opening, closing = old.table["ecl"].to_numpy(), new.table["ecl"].to_numpy()
    with collected():  # Each provision has given its own warnings.
        timed, staged, changed = _steps(old, new, was, now)

    def by_stage(stage: Array, amounts: Array, but: Array | None = None) -> Array:
        amounts = amounts if but is None else np.where(np.isin(np.arange(len(stage)), but, kind="table"), 0, amounts)
        return np.bincount(stage, amounts, DEFAULTED_STAGE + 1)[1:]

    old_stage, new_stage = before.stage[was], after.stage[now]
    rows = {
        "opening": by_stage(before.stage, opening),
        "repaid": 0 - by_stage(before.stage, opening, but=was),
        "new": by_stage(after.stage, closing, but=now),
        "time": by_stage(old_stage, timed - opening[was]),
        "stages": by_stage(new_stage, staged) - by_stage(old_stage, timed),
        "loans": by_stage(new_stage, changed - staged),
        "outlook": by_stage(new_stage, closing[now] - changed),
        "closing": by_stage(after.stage, closing),
    }
    table = pandas.DataFrame.from_dict(rows, orient="index", columns=[1, 2, 3], dtype=float)
    return Movement(table.assign(total=table.sum(axis=1)))


def _matched(old: pandas.Index, new: pandas.Index) -> tuple[Array, Array]:
    """Return the positions, in each provision, of the loans that are in both."""
    for which, index in {"earlier": old, "later": new}.items():
        if not index.is_unique:
            again = int(np.argmax(index.duplicated()))
            raise DataError(
                f"The {which} portfolio's index {show(index.name or 'of rows')} repeats {show(index[again])}, in row "
                f"{again + 1}. Loans are matched by it, so give each its own id."
            )
    if old.dtype != new.dtype or old.nlevels > 1:  # as after a file, or where one tape's ids were read as text
        old, new = (pandas.Index(list(map(str, plain_labels(index)))) for index in (old, new))
    found = new.get_indexer(old)
    return np.flatnonzero(found >= 0), found[found >= 0]


def _steps(old: Provided, new: Provided, was: Array, now: Array) -> tuple[Array, Array, Array]:
    """Return E(0, 0, 1, 0), E(0, 0, 1, 1) and E(0, 1, 1, 1) for the loans at the positions `was` and `now`."""
    earlier, later = old.calculation, new.calculation
    clock = replace(earlier.terms.clock, as_of=later.terms.clock.as_of)
    old_terms, old_risks = earlier.terms.take(was), earlier.risks.take(was)
    new_terms = later.terms.take(now).on(clock)

    def both(terms: Terms, risks: Risks) -> Array:
        return _both_horizons(earlier.with_loans(terms, risks))

    # A file's curves are rounded, so what follows from them is scaled to the figures that the file states.
    scale = np.ones((2, len(was)))
    if isinstance(earlier.parts[0].law, SavedLaw):
        stated, again = old.table[["ecl_12m", "ecl_lifetime"]].to_numpy()[was].T, both(old_terms, old_risks)
        np.divide(stated, again, out=scale, where=again > 0)
    rolled = scale * both(old_terms.on(clock), old_risks)
    changed = _under_old_outlook(
        earlier, later.with_loans(later.terms.take(now), later.risks.take(now)), new_terms, old_risks
    )
    in_default = new_terms.stage == DEFAULTED_STAGE
    changed = np.where(in_default, new_terms.loss_in_default, _counted(scale * changed, new_terms))
    staged = np.where(in_default, old_terms.loss_in_default, _counted(rolled, new_terms))
    staged = np.where((old_terms.stage == DEFAULTED_STAGE) & ~in_default, changed, staged)
    return _counted(rolled, old_terms), staged, changed


def _both_horizons(calculation: Calculation) -> Array:
    found = calculation.by_loan()
    return np.array([found["ecl_12m"], found["ecl_lifetime"]])


def _counted(both: Array, terms: Terms) -> Array:
    return np.asarray(np.where(terms.for_life, both[1], both[0]))


def _under_old_outlook(earlier: Calculation, later: Calculation, terms: Terms, old_risks: Risks) -> Array:
    """Return both ECLs of the `later` loans under the `earlier` outlook, on whose clock their `terms` are.

    That outlook may be unable to price a loan: it is another model, or a file that has no curve for a new score. The
    loan then keeps its old PD, and is scaled by what the change of its risk does under the new outlook.
    """
    years = float(years_between(earlier.terms.clock.eve, later.terms.clock.eve))
    risks = _aged(later.risks, earlier, -years)
    periods = risks.pd_periods * terms.clock.per_year / later.terms.clock.per_year
    if risks.pd is not None and periods != risks.pd_periods:  # the same PD, for a year
        yearly = 1 - (1 - risks.pd.floats()) ** (later.terms.clock.per_year / risks.pd_periods)
        risks = Risks(risks.frame, Column(risks.pd.name, yearly, risks.pd.rows), terms.clock.per_year)
    found = _priced(earlier, terms, risks)
    if len(rows := np.flatnonzero(np.isnan(found[0]))):
        now = later.with_loans(later.terms.take(rows), later.risks.take(rows))
        with_old_risks = _priced(now, now.terms, _aged(old_risks.take(rows), later, years))
        with np.errstate(invalid="ignore", divide="ignore"):
            effect = np.nan_to_num(_both_horizons(now) / with_old_risks, nan=1, posinf=1)
        scaled = effect * _priced(earlier, terms.take(rows), old_risks.take(rows))
        found[:, rows] = np.where(np.isnan(scaled), _both_horizons(now), scaled)
    return found


def _priced(calculation: Calculation, terms: Terms, risks: Risks) -> Array:
    """Return both ECLs of some loans under a calculation's outlook, or NaN for those that it cannot price."""
    try:
        return _both_horizons(calculation.with_loans(terms, risks))
    except DataError:
        return np.full((2, len(terms.stage)), np.nan)


def _aged(risks: Risks, calculation: Calculation, years: float) -> Risks:
    """Add `years` to the loans' ages, if the calculation's laws have any. An age is that at an outlook's start."""
    names = {part.law.regressors.age_column for part in calculation.parts} & set(risks.frame.columns)
    periods = round(years * calculation.terms.clock.per_year)
    return replace(
        risks, frame=risks.frame.assign(**{str(name): (risks.frame[name] + periods).clip(lower=0) for name in names})
    )
