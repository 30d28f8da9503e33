"""The report's three answers: next year's capital, the stress test and the provision."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import DataError
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.losses import large_portfolio_var, lgd_uplift
from defaultcycle.report.analysis.fits import Fit
from defaultcycle.report.inputs.gather import Inputs

#: So many of the largest obligors are listed.
_LARGEST = 10


def measures(losses: LossDistribution, level: float) -> dict[str, float]:
    """Return the expected loss, and VaR and ES at the confidence `level`."""
    return {
        "expected_loss": losses.mean(),
        "value_at_risk": losses.value_at_risk(level),
        "expected_shortfall": losses.expected_shortfall(level),
    }


def expected_losses(outlook: Outlook, loans: dict[str, Any]) -> pandas.DataFrame:
    """Return the expected loss as periods by rows, for an outlook of one law and the arguments of its losses."""
    book, (part,) = Book.read(loans["portfolio"]), outlook.parts
    uplift = lgd_uplift(part.law, book, loans.get("pd"), loans.get("pd_periods", 1))
    return outlook.term_structure(kind="marginal", **loans) * (uplift * book.count * book.loss)


@dataclass(frozen=True)
class Answer:
    """Next year's loss under the recommended `model`, with estimation error if it has any; and an `average` year's."""

    model: str
    reason: str
    fit: Fit
    outlook: Outlook
    losses: LossDistribution
    average: LossDistribution
    with_error: bool

    @classmethod
    def of(cls, model: str, reason: str, fit: Fit, steps: int, with_error: bool) -> "Answer":
        outlook = fit.results.outlook(steps, uncertainty=with_error, **fit.ahead)
        try:
            average = fit.results.average_outlook(steps)
        except DataError as error:
            raise DataError(f"it has no average year. {error}") from None
        losses, average_losses = (view.loss_distribution(**fit.loans) for view in (outlook, average))
        return cls(model, reason, fit, outlook, losses, average_losses, with_error)

    def shares(self, level: float) -> dict[str, pandas.DataFrame]:
        """Where the risk sits: exposure, expected loss and contribution to ES, by each grouping that the book has."""
        book: Book = self.losses.book or Book.read(self.fit.loans["portfolio"])
        frame = book.frame
        rows = pandas.DataFrame({"exposure": book.exposure * book.count})
        rows["expected_shortfall"] = self.losses.contributions(level).to_numpy()
        groupings = ("segment" if "segment" in frame else "sector", "rating")
        names = [name for name in groupings if name in frame and frame[name].nunique() > 1]
        found = {name: rows.groupby(frame[name].to_numpy(), dropna=False).sum() for name in names}
        single = book.count == 1
        if single.any():
            own_labels = frame.index.to_series()
            labels = frame["obligor"].fillna(own_labels) if "obligor" in frame else own_labels
            found["obligor"] = rows[single].groupby(labels.to_numpy()[single], sort=False).sum()
        return {
            name: table.nlargest(_LARGEST if name == "obligor" else len(table), "expected_shortfall")
            for name, table in found.items()
        }

    def without_concentration(self, level: float) -> float:
        """The VaR if the same exposures were spread over very many obligors: the large-portfolio figure."""
        loans, (part,) = self.fit.loans, self.outlook.parts
        book = self.losses.book or Book.read(loans["portfolio"])
        return large_portfolio_var(part.law, book, loans.get("pd"), loans.get("pd_periods", 1), level)


@dataclass(frozen=True)
class Stress:
    """Each scenario's loss at constant exposures, and its expected part by period (rows) and segment (columns)."""

    outlooks: dict[str, Outlook]
    weights: pandas.Series
    losses: dict[str, LossDistribution]
    expected: dict[str, pandas.DataFrame]

    @classmethod
    def of(cls, fit: Fit, inputs: Inputs, steps: int) -> "Stress":
        outlooks = {name: fit.results.outlook(steps, path) for name, path in inputs.regressors.scenarios.items()}
        book, expected = Book.read(fit.loans["portfolio"]), {}
        segment = book.frame["segment"].to_numpy() if "segment" in book.frame else np.full(len(book.frame), "all")
        for name, outlook in outlooks.items():
            by_loan = expected_losses(outlook, fit.loans)
            expected[name] = by_loan.T.groupby(segment, dropna=False).sum().T
        losses = {name: outlook.loss_distribution(**fit.loans) for name, outlook in outlooks.items()}
        return cls(outlooks, pandas.Series(inputs.weights, list(outlooks)), losses, expected)

    @property
    def outlook(self) -> Outlook:
        """The scenarios, weighted."""
        return Outlook.mixture(self.outlooks, self.weights)

    @property
    def by_period(self) -> pandas.DataFrame:
        """The expected loss, periods by scenarios."""
        totals = {name: table.sum(axis=1) for name, table in self.expected.items()}
        return pandas.DataFrame(totals).rename_axis("period")

    @property
    def by_segment(self) -> pandas.DataFrame:
        """The expected loss, segments by scenarios."""
        return pandas.DataFrame({name: table.sum() for name, table in self.expected.items()}).rename_axis("segment")

    def table(self, level: float) -> pandas.DataFrame:
        """Return each scenario's weight, expected loss, VaR and ES."""
        rows = {name: {"weight": self.weights[name]} | measures(losses, level) for name, losses in self.losses.items()}
        return pandas.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
