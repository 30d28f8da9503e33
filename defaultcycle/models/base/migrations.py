"""What the models of rating migrations share: reading the migrations, and the ratings of a portfolio."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas
from scipy.special import gammaln

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.migration.labels import is_agency, is_default, key, same_state
from defaultcycle.migration.scale import GONE, RatingScale, given_order
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.formula.formula import FormulaDesign
from defaultcycle.models.limits import MOST_CELLS, MOST_RATINGS, check_size
from defaultcycle.outlook.loans import Regressors
from defaultcycle.tables.columns import column, listing, per_row, show


def log_multinomial_coefficients(counts: Array) -> float:
    """The sum of log(n! / (n_1! ... n_K!)) over counts n_k whose last axis is the end rating, n being their total."""
    return float(np.sum(gammaln(counts.sum(axis=-1) + 1)) - np.sum(gammaln(counts + 1)))


class MigrationModel(Model):
    """A model of ``"rating_to ~ rating_from"``, whose `endog` is the end rating's position on its `scale`."""

    counted = True
    has_terms = False

    def _read(
        self, endog: Any, exog: Any, options: dict[str, PerRow], default: Any, grades: Any, ordered: bool
    ) -> tuple[Sample, Array, Array]:
        """The sample, the rows' end ratings, and all the counts: periods by starting rating by end rating."""
        if isinstance(exog, pandas.DataFrame) and exog.shape[1] == 1:
            exog = exog.iloc[:, 0]
        for name, value in {"exog": exog, "period": options["period"]}.items():
            if value is None:
                raise DataError(f"{name} is needed: each migration has a starting rating and a period.")
        sample = Sample.read(endog, None, {"rating_from": exog, **options}, ordered).trimmed()
        sample = self._with_terms(sample)
        sample.require(3, 3)
        weights = sample.option("count").counts() if "count" in sample.options else np.ones(len(sample.position))
        start, end = sample.option("rating_from"), sample.endog
        remedy = "A migration's two columns hold ratings, not ids or scores; group the scores into grades."
        for found in (start, end):  # spellings of default and of withdrawal may yet be merged
            check_size(f"labels in {found.name!r}", len(pandas.unique(found.values)), 2 * MOST_RATINGS, remedy)
        grades = given_order(getattr(endog, "dtype", None), getattr(exog, "dtype", None)) if grades is None else grades
        self.scale = RatingScale.of_migrations(start.values, end.values, weights, default, grades)
        states = self.scale.states
        origin, target = self.scale.codes(start.values), self.scale.codes(end.values)
        check_size("ratings", len(states), MOST_RATINGS, remedy)
        self._grades = None if grades is None else list(grades)
        cells = len(sample.periods) * len(states) ** 2
        check_size("periods times pairs of ratings", cells, MOST_CELLS, "Check that period= names the periods.")
        rated = (origin != GONE) & (target != GONE)
        self.withdrawals = int(weights[~rated].sum())
        weights = weights * rated
        cured = (origin == self.scale.default) & (target != origin) & (weights > 0) & ~sample.excluded
        end.refuse(cured, f"the obligor starts in default, {show(states[-1])}, which is absorbing; leave cures out")
        counts = np.zeros((len(sample.periods), len(states), len(states)))
        np.add.at(counts, (sample.period, origin, target), weights)
        return sample, target, counts

    @property
    def scale_settings(self) -> dict[str, Any]:
        """The settings that give the same scale again. A guessed order is kept, so that no refit guesses another."""
        grades = self.scale.states if self.scale.is_guessed else self._grades
        return {"default": self.scale.states[-1], "grades": grades}

    @property
    def scale_notes(self) -> list[str]:
        """What a summary says of a guessed order, and of the migrations that were left out."""
        grades, notes = self.scale.states[:-1], []
        if not all(map(is_agency, grades)):
            notes.append(f"From best to worst, the grades are taken in the order {listing(grades, len(grades))}.")
        if self.withdrawals:
            notes.append(f"Migrations to or from a withdrawn rating, which are left out: {self.withdrawals:,}.")
        return notes

    @classmethod
    def from_design(cls, design: FormulaDesign, **options: Any) -> Self:
        """The model of ``"rating_to ~ rating_from"``."""
        for name in ("period", "recession", "count"):  # the constructor will not see the table that they may name
            if not isinstance(options.get(name), pandas.Series | None):
                options[name] = per_row(name, options[name], design.rows, design.frame)
        end = design.response(None)
        endog = pandas.Series(end.values, design.rows, name=end.name)
        start, others = design.starting_label()
        options |= cls._further_terms(design, others, options.get("period")) if others else {}
        if options.get("grades") is None:
            options["grades"] = given_order(*(design.frame.dtypes.get(side.name) for side in (end, start)))
        constructor: Any = cls
        model: Self = constructor(endog, start, **options)
        return model

    @classmethod
    def _further_terms(cls, design: FormulaDesign, terms: list[str], period: Any) -> dict[str, Any]:
        """Return the constructor's options for the terms that a formula has besides the starting rating."""
        raise DataError(f"The formula {design.formula!r} must have one term on its right, the starting rating.")

    def _with_terms(self, sample: Sample) -> Sample:
        """Return the sample without any periods whose further terms are not known."""
        return sample

    def on_rows(self, keep: Array) -> Self:
        return self.rebuild(**self.arguments(keep))

    def period_table(self, rows: Array) -> tuple[pandas.DataFrame, Array]:
        sample, start = self.sample, self.sample.option("rating_from")
        origin = self.scale.codes(start.values)
        rows = rows & (origin != GONE) & (origin != self.scale.default) & (self.endog != GONE)
        count = sample.option("count").values[rows] if "count" in sample.options else np.ones(rows.sum())
        table = pandas.DataFrame({start.name: start.values[rows], "exposure": 1.0, "count": count})
        return table, count * (self.endog[rows] == self.scale.default)

    @classmethod
    def rebuild(cls, design: dict[str, Any], options: dict[str, Any], settings: dict[str, Any]) -> Self:
        name, values = options["rating_from"]
        exog = pandas.Series(values, design["endog"].index, name=name)
        return super().rebuild(
            design | {"exog": exog}, {k: v for k, v in options.items() if k != "rating_from"}, settings
        )


@dataclass(frozen=True)
class RatingRegressors(Regressors):
    """A portfolio's grade is in the column `name`, or else ``rating``.

    Only some grades have a `pd`; and only some a `rho`, without which a loan's own PD has nothing to move with.
    """

    labels: pandas.Index
    name: str
    has_pd: Array
    has_rho: Array

    def grades(self) -> pandas.DataFrame:
        return pandas.DataFrame({"rating": self.labels}, index=self.labels)[self.has_pd]

    def _column(self, frame: pandas.DataFrame) -> str | None:
        """The portfolio's column of ratings; None if it has none and the fit has only one grade."""
        if self.name in frame.columns:
            return self.name
        return None if len(self.labels) == 1 and "rating" not in frame.columns else "rating"

    def columns(self, frame: pandas.DataFrame, own_pds: bool) -> list[Any]:
        grade = self.level(frame[~self.in_default(frame)])[0]
        lacking = ~(self.has_rho if own_pds else self.has_pd)[grade]
        if lacking.any():
            raise DataError(
                f"The portfolio has loans rated {listing(self.labels[np.unique(grade[lacking])])}, for which "
                "the fit has no usable pd or rho: see its warnings. Map them to a neighbouring grade."
            )
        return [] if (name := self._column(frame)) is None else [name]

    def in_default(self, frame: pandas.DataFrame) -> Array:
        if (name := self._column(frame)) is None:
            return super().in_default(frame)
        codes, labels = pandas.factorize(column(frame, name, "the portfolio").labels())
        return np.isin(codes, [at for at, label in enumerate(labels) if is_default(label) and self._grade(label) < 0])

    def _grade(self, label: Any) -> int:
        """The position of a label as the fit spells it, or else as another agency does; -1 if it has none."""
        spelt = [at for at, own in enumerate(self.labels) if key(own) == key(label)]
        matches = spelt or [at for at, own in enumerate(self.labels) if same_state(own, label)]
        return matches[0] if matches else -1

    def level(self, rows: pandas.DataFrame) -> Array:
        if (name := self._column(rows)) is None:
            return super().level(rows)
        found = column(rows, name, "the portfolio")
        codes, labels = pandas.factorize(found.labels())
        grade = np.array(list(map(self._grade, labels)), dtype=np.int64)[codes]
        found.refuse(grade < 0, f"the fit has only the ratings {listing(self.labels)}")
        return np.asarray(grade)[None]
