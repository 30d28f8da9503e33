"""The sums (E1) and (E2) over a portfolio's loans, their periods and an outlook's scenarios.

Equation (E1) is linear in the marginal PDs, and nothing else in it depends on the scenario. So a loan's ECL takes the
scenarios' weighted curve. A scenario's total takes its own curves, against the losses on default of each group.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.outlook.law import Law, Part, ratio_or_one
from defaultcycle.outlook.loans import Loans
from defaultcycle.outlook.moving_lgd import Uplift, uplift_of
from defaultcycle.outlook.provision.exposure import losses_on_default
from defaultcycle.outlook.provision.lifetime import Curves, curves_of, lifetime_hazards
from defaultcycle.outlook.provision.terms import DEFAULTED_STAGE, Terms
from defaultcycle.outlook.reduction.curves import read_loans
from defaultcycle.tables.columns import Column

#: Loans are taken so many at a time, so that a period's arrays fit a processor's cache.
_BLOCK_ROWS = 2**15
#: Curves are kept for later questions if they hold no more numbers than this, which take 64 MB.
_MOST_KEPT = 2**23

#: How far a sum runs: over twelve months, over the lifetime, or as the loan's stage says.
Reach = Literal["twelve months", "lifetime", "stage"]


@dataclass(frozen=True)
class Risks:
    """What decides the loans' PDs: the `frame` of their columns, and any own `pd`, cumulative over `pd_periods`."""

    frame: pandas.DataFrame
    pd: Column | None
    pd_periods: int

    def take(self, rows: Array | slice, names: list[Any] | None = None) -> "Risks":
        """Return some rows, with only the columns that have these `names`, if they are given."""
        frame = self.frame if names is None else self.frame[[name for name in names if name in self.frame.columns]]
        frame = frame.iloc[rows]
        pd = None if self.pd is None else Column(self.pd.name, self.pd.values[rows], frame.index)
        return Risks(frame, pd, self.pd_periods)

    def columns(self, law: Law, row: int) -> list[Any]:
        """Return the names of the columns that a law reads. `row` is any loan that is not in default."""
        return law.regressors.columns(self.frame.iloc[row : row + 1], own_pds=self.pd is not None)

    def loans(self, law: Law) -> Loans:
        """Read the loans as a law sees them."""
        return read_loans(law, self.frame, self.pd, self.pd_periods)


class CurveBatch(NamedTuple):
    """The `curves` of some loans, and for each of some `parts` a table of `Curves.table`."""

    parts: list[Part]
    curves: Curves
    tables: list[Array]
    #: For each part, if LGDs move with the cycle: the loans' uplift in the periods before it has reverted to 1.
    uplifts: list[Uplift | None]

    @property
    def weighted(self) -> Array:
        """The tables, weighted by the parts' probabilities."""
        return np.asarray(sum(part.weight * table for part, table in zip(self.parts, self.tables)))


class LoanBlock(NamedTuple):
    """Some loans, longest first: their `rows` in the portfolio, their `curves` and `terms`, and their `horizon`."""

    rows: Array
    curves: Curves
    terms: Terms
    horizon: Array
    #: Their positions among the loans of the batch.
    loans: Array

    def uplift(self, uplift: Uplift | None, step: int, count: int) -> Array | float:
        """Return the mean LGD over the long-run one, of the first `count` loans in a period."""
        if uplift is None or step >= len(uplift.table):
            return 1.0
        return np.asarray(uplift.table[step].take(uplift.column.take(self.loans[:count])))


@dataclass(frozen=True)
class Calculation:
    """A portfolio's provision under the `parts` of an outlook."""

    parts: Sequence[Part]
    terms: Terms
    risks: Risks
    #: The periods in which PDs return to the long run after the outlook.
    reversion: int

    @cached_property
    def scenarios(self) -> list[Any]:
        """The names of the outlook's scenarios, in order."""
        return list(dict.fromkeys(part.scenario for part in self.parts))

    @property
    def performing(self) -> Array:
        """Flag the rows that are not in default."""
        return np.asarray(self.terms.stage != DEFAULTED_STAGE)

    def _longest(self, rows: Array) -> float:
        """Return the most periods to run among the flagged rows, or 0."""
        years = self.terms.years
        longest = np.max(years, where=rows & self.terms.has_term, initial=0.0)
        return float(self.terms.clock.per_year * max(longest, np.any(rows & ~self.terms.has_term)))

    @cached_property
    def steps(self) -> int:
        """The outlook's periods up to the end of the longest loan that is not in default."""
        clock = self.terms.clock
        return clock.skipped + int(clock.steps(np.array(self._longest(self.performing))))

    @property
    def counted_steps(self) -> int:
        """The last of those periods that the provision counts of any loan. In stage 1 that is after a year at most."""
        clock, for_life = self.terms.clock, self.terms.for_life
        in_stage_1 = min(self._longest(self.performing & ~for_life), clock.per_year)
        return clock.skipped + int(clock.steps(np.array(max(in_stage_1, self._longest(self.performing & for_life)))))

    def batches(self) -> Iterator[CurveBatch]:
        """Yield some parts with the curves of some loans, until each part has met each performing loan once."""
        if self._kept:
            yield from self._kept
            return
        kept, size = list[CurveBatch](), 0
        for batch in self._new_batches():
            size += sum(table.size for table in batch.tables) + len(batch.curves.rows)
            kept = [*kept, batch] if size <= _MOST_KEPT else []
            yield batch
        self._kept.extend(kept)

    @cached_property
    def _kept(self) -> list[CurveBatch]:
        return []

    def _new_batches(self) -> Iterator[CurveBatch]:
        """Laws that read the same columns divide the loans into the same groups, so they share their `Curves`."""
        performing = np.flatnonzero(self.performing).astype(np.int32)
        by_columns = defaultdict(list)
        for part in self.parts if len(performing) else ():
            by_columns[tuple(self.risks.columns(part.law, performing[0]))].append(part)
        for names, parts in by_columns.items():
            loans = self.risks.take(performing, list(names)).loans(parts[0].law)
            every = curves_of(loans, performing, self.steps * len(parts))
            del loans
            for curves in every:
                tables = [curves.table(part.law, self.steps, self.reversion, self.terms.clock) for part in parts]
                yield CurveBatch(parts, curves, tables, [self._uplift(part.law, curves) for part in parts])

    def _uplift(self, law: Law, curves: Curves) -> Uplift | None:
        """After the outlook, the expected loss given survival reverts in a straight line, as the hazard does."""
        if not self.terms.lgd_cycle.any() or not law.shocks:
            return None
        lgd, c = self.terms.lgd[curves.rows], self.terms.lgd_cycle[curves.rows]
        table, column = uplift_of(law, curves.groups, curves.group, lgd, c)
        steps = min(law.steps + max(self.reversion - 1, 0), self.steps)
        if steps > law.steps:
            typical = np.empty(table.shape[1], dtype=np.intp)
            typical[column] = curves.group
            used, position = np.unique(typical, return_inverse=True)
            hazards = lifetime_hazards(law, curves.groups.take(used), steps, self.reversion)[law.steps - 1 :, position]
            gap_left = 1 - np.arange(1, steps - law.steps + 1)[:, None] / self.reversion
            table = np.vstack([table, 1 + ratio_or_one(gap_left * hazards[0], hazards[1:]) * (table[-1] - 1)])
        return Uplift(table[self.terms.clock.skipped :], column.astype(np.int32))

    def blocks(self, curves: Curves, reach: Reach) -> Iterator[LoanBlock]:
        """Yield the loans of some curves, a block at a time."""
        for first in range(0, len(curves.rows), _BLOCK_ROWS):
            terms = self.terms.take(curves.rows[first : first + _BLOCK_ROWS])
            for_life = terms.for_life if reach == "stage" else reach == "lifetime"
            horizon = np.minimum(terms.periods, np.where(for_life, np.inf, terms.clock.per_year))
            order = np.argsort(-terms.clock.steps(horizon), kind="stable")
            own = curves.take(first + order)
            yield LoanBlock(own.rows, own, terms.take(order), horizon[order], first + order)

    def _in_default(self) -> Array:
        """Return (E2) for the rows in default, and 0 for the others."""
        lost, rows = np.zeros(len(self.terms.stage)), np.flatnonzero(~self.performing)
        lost[rows] = self.terms.take(rows).loss_in_default
        return lost

    def by_loan(self, losses: bool = True) -> dict[str, Array]:
        """Return each row's PD and, with `losses`, its ECL: over twelve months and over its lifetime."""
        found: dict[str, Array] = {}

        def total(name: str) -> Array:
            if name not in found:  # Not before the curves are made, which takes memory too.
                found[name] = self._in_default() if name.startswith("ecl") else 1.0 * ~self.performing
            return found[name]

        reaches: dict[str, Reach] = {"lifetime": "lifetime", "12m": "twelve months"}
        for batch in self.batches():
            table = batch.weighted
            lengths = np.append(self.terms.clock.first_part, np.ones(len(table) - 1))
            before = np.cumsum(lengths[:, None] * table, axis=0) - lengths[:, None] * table
            for name, reach in reaches.items():
                for block in self.blocks(batch.curves, reach):
                    total(f"pd_{name}")[block.rows] += _cumulative_pds(block, before, table)
                    if losses:
                        total(f"ecl_{name}")[block.rows] += _expected_losses(block, batch, table)
        return {name: total(name) for name in (*["ecl_12m", "ecl_lifetime"] * losses, "pd_12m", "pd_lifetime")}

    def losses_by_group(self, curves: Curves, uplift: Uplift | None) -> Array:
        """Return the discounted losses on default that the provision counts, in the shape of `Curves.table`."""
        losses = np.zeros((self.steps - self.terms.clock.skipped, len(curves.groups)))
        for block in self.blocks(curves, "stage"):
            for step, on_default in enumerate(losses_on_default(block.terms, block.horizon)):
                losses[step] += block.curves.to_groups(on_default * block.uplift(uplift, step, len(on_default)))
        return losses

    def by_part(self, batch: CurveBatch) -> Iterator[tuple[Part, Array, Array]]:
        """Yield each part of a batch with its table and its `losses_by_group`, which differ only if LGDs move."""
        losses = None
        for part, table, uplift in zip(batch.parts, batch.tables, batch.uplifts):
            losses = self.losses_by_group(batch.curves, uplift) if losses is None or uplift else losses
            yield part, table, losses

    def by_scenario(self) -> Array:
        """Return the provision if each scenario were certain."""
        totals = np.full(len(self.scenarios), self._in_default().sum())
        for batch in self.batches():
            for part, table, losses in self.by_part(batch):
                totals[self.scenarios.index(part.scenario)] += part.share * np.vdot(losses, table)
        return totals

    def by_period(self, subtotal: Array) -> Array:
        """Return the undiscounted lifetime losses as scenarios by subtotals by periods. Row i counts in `subtotal[i]`.

        A loan in default is lost in the first period of every scenario.
        """
        count = int(subtotal.max()) + 1
        losses = np.zeros((len(self.scenarios), count, self.steps - self.terms.clock.skipped))
        losses[:, :, 0] = np.bincount(subtotal, self._in_default())
        for parts, curves, tables, uplifts in self.batches():
            for block in self.blocks(curves, "lifetime"):
                labels = subtotal[block.rows]
                for step, on_default in enumerate(losses_on_default(block.terms, block.horizon, discounted=False)):
                    rows = len(on_default)
                    for part, table, uplift in zip(parts, tables, uplifts):
                        expected = on_default * block.curves.at(table[step], rows) * block.curves.scale[:rows]
                        expected *= block.uplift(uplift, step, rows)
                        losses[self.scenarios.index(part.scenario), :, step] += part.share * np.bincount(
                            labels[:rows], expected, count
                        )
        return losses

    def with_loans(self, terms: Terms, risks: Risks) -> "Calculation":
        """Return the calculation for other loans."""
        return replace(self, terms=terms, risks=risks)


def _expected_losses(block: LoanBlock, batch: CurveBatch, weighted: Array) -> Array:
    """Compute (E1) for a block. Once no LGD moves any more, the `weighted` marginal PDs serve for all the parts."""
    total, at = np.zeros(len(block.rows)), block.curves.at
    moving_steps = max((len(uplift.table) for uplift in batch.uplifts if uplift), default=0)
    for step, on_default in enumerate(losses_on_default(block.terms, block.horizon)):
        rows = len(on_default)
        if step < moving_steps:
            parts = zip(batch.parts, batch.tables, batch.uplifts)
            on_default *= sum(
                at(part.weight * table[step], rows) * block.uplift(up, step, rows) for part, table, up in parts
            )
        else:
            on_default *= at(weighted[step], rows)
        total[:rows] += on_default
    return np.asarray(total * block.curves.scale)


def _cumulative_pds(block: LoanBlock, before: Array, table: Array) -> Array:
    """Compute (E3) for a block. `before` holds the cumulative PDs up to the start of each period of the `table`."""
    clock = block.terms.clock
    last = clock.steps(block.horizon).astype(np.int64) - 1
    length = np.where(last == 0, block.horizon, block.horizon - clock.first_part - (last - 1))
    curves = replace(block.curves, group=last * table.shape[1] + block.curves.group)  # in the flattened tables
    return np.asarray(
        curves.scale * (curves.at(before.ravel(), len(last)) + length * curves.at(table.ravel(), len(last)))
    )
