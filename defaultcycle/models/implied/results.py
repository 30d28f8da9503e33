"""The results of `RegimeImpliedCorrelation`."""

from collections.abc import Hashable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas
from scipy import stats
from scipy.special import xlogy

from defaultcycle import plots
from defaultcycle._typing import Array, PerRow, Seed
from defaultcycle.distributions.basel import corporate_correlation
from defaultcycle.distributions.vasicek import Vasicek
from defaultcycle.errors import DataError, FitWarning
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Portfolio
from defaultcycle.migration.regime_paths import MAX_ENUMERATED, REGIMES, STARTS
from defaultcycle.models.base.default_results import DefaultResults, law_name, mean_or_nan
from defaultcycle.models.base.migrations import RatingRegressors
from defaultcycle.models.base.model import Model
from defaultcycle.models.implied.outlook import matched_law, migration_law
from defaultcycle.models.implied.paths import ImpliedPaths
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.prediction import PROBIT, Prediction
from defaultcycle.models.scenarios.scenario import next_periods, warn_of_idle_scenario
from defaultcycle.models.uncertainty.posterior import Draws
from defaultcycle.numerics.normal import density, ndtr, ndtri
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.forecast import Forecast
from defaultcycle.outlook.law import checked_steps
from defaultcycle.outlook.reduction.states import MAX_STATES
from defaultcycle.tables.columns import choice, listing, scalar
from defaultcycle.tables.hypothesis import HypothesisTest
from defaultcycle.tables.summary import Block

#: The Vasicek match is drawn over its central 99.9%, at enough points to look smooth.
_PLOTTED_LEVELS = np.linspace(0.0005, 0.9995, 400)
#: The parameters' draws for the estimation error. They are independent and exact, so no more are needed.
_DRAWS = 1024
#: A fraction below this would show as 0.00 percent.
_ROUNDS_TO_ZERO = 5e-5


class RegimeImpliedCorrelationResults(DefaultResults):
    """A fitted `RegimeImpliedCorrelation`. `conf_int` gives Clopper and Pearson's exact intervals."""

    title = "Regime-implied correlation"

    def __init__(self, model: Model, estimate: Estimate, regimes: ImpliedPaths) -> None:
        super().__init__(model, estimate)
        self._regimes = regimes

    @property
    def matrices(self) -> dict[str, pandas.DataFrame]:
        """The ``expansion``, ``recession`` and ``switching`` matrices; a row without observations is NaN."""
        states = self._regimes.transitions.states
        unseen = np.pad(self._regimes.transitions.unobserved, [(0, 0), (0, 1)])
        values = np.where(unseen[:, :, None], np.nan, self._regimes.chain.matrices)
        tables = {regime: pandas.DataFrame(matrix, states, states) for regime, matrix in zip(REGIMES, values)}
        return tables | {
            "switching": pandas.DataFrame(self._regimes.chain.switching.copy(), list(REGIMES), list(REGIMES))
        }

    def paths(self, start: str = "stationary") -> pandas.DataFrame:
        """Each path of regimes over the horizon. Beyond 20 periods these are 131,072 sampled paths of equal weight.

        Parameters
        ----------
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.

        Returns
        -------
        DataFrame
            A row a path, such as ``"EERR"``, with its ``probability`` and each grade's cumulative PD.
        """
        (probability, pds), horizon = self._regimes.paths(start), self._regimes.horizon
        if horizon <= MAX_ENUMERATED:
            # Path number k is the binary digits of k, with 1 for a recession.
            regimes = np.unpackbits(np.arange(len(probability), dtype=">u4").view(np.uint8)).reshape(-1, 32)[
                :, -horizon:
            ]
        else:
            regimes = self._regimes.sample_paths(start)
        names = np.frombuffer(b"ER", "S1")[regimes].view(f"S{horizon}").ravel().astype(str)
        columns = ["probability", *self._regimes.grades]
        return pandas.DataFrame(np.column_stack([probability, pds]), pandas.Index(names, name="path"), columns)

    def predict(self, start: str = "stationary") -> pandas.DataFrame:
        """The PD over the horizon and the asset correlation that the matrices imply.

        Parameters
        ----------
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.

        Returns
        -------
        DataFrame
            ``pd`` and ``rho``, by rating. Where rho is undefined, which `fit` warns of, ``pd`` is the mean over the
            paths.
        """
        if not isinstance(start, str):
            raise DataError("This model predicts by rating, and takes no rows or periods. By period, use forecast().")
        self._regimes.chain.first(choice("start", start, STARTS))
        return pandas.DataFrame(self._regimes.implied[start][:, :2].copy(), self._regimes.grades, ["pd", "rho"])

    def get_prediction(self, start: str = "stationary") -> Prediction:  # type: ignore[override]
        """The implied PDs with their confidence intervals. `summary_frame` also has those of rho.

        Parameters
        ----------
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha)`` has ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``, by rating.
        """
        self._needs_data("A standard error")
        pd = self.predict(start)["pd"]
        return Prediction(pd, self._regimes.standard_errors(start, self.estimate.cov)[0], PROBIT, self.critical_value)

    def cautions(self) -> list[FitWarning]:
        """Warn of the grades without a PD or a rho."""
        return self._regimes.warnings()

    def _needs_data(self, what: str) -> None:
        if not self.model.has_history:
            raise DataError(f"{what} needs migration counts, but this model was built from matrices.")

    def summary_frame(self, start: str = "stationary", alpha: float = 0.05) -> pandas.DataFrame:
        """`predict` with standard errors and confidence intervals, by the delta method.

        The intervals are symmetric in Phi^-1(pd) and in sqrt(rho / (1 - rho)). A migration never seen counts as
        impossible, so they are too narrow for grades with few defaults or downgrades.

        Parameters
        ----------
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.
        alpha : float
            The intervals have the level 1 - `alpha`.

        Returns
        -------
        DataFrame
            By rating: ``pd``, ``pd_se``, ``pd_lower`` and ``pd_upper``, and the same for ``rho``.
        """
        self._needs_data("A standard error")
        table = self.predict(start)
        errors = self._regimes.standard_errors(start, self.estimate.cov)
        margin = self.critical_value(float(scalar("alpha", alpha).levels())) * errors
        threshold, sigma = ndtri(table["pd"]), np.sqrt(table["rho"] / (1 - table["rho"]))
        columns = {"pd": table["pd"], "pd_se": density(threshold) * errors[0]}
        columns |= {"pd_lower": ndtr(threshold - margin[0]), "pd_upper": ndtr(threshold + margin[0])}
        columns |= {"rho": table["rho"], "rho_se": 2 * sigma / (1 + sigma**2) ** 2 * errors[1]}
        ends = {"rho_lower": np.maximum(sigma - margin[1], 0), "rho_upper": sigma + margin[1]}
        return pandas.DataFrame(columns | {name: end**2 / (1 + end**2) for name, end in ends.items()})

    def _intervals(self, alpha: float) -> dict[str, tuple[float, float]]:
        if not self.model.has_history:
            return {}
        k, n = self._regimes.transitions.table[self._regimes.transitions.cells], self._regimes.transitions.trials
        low = np.nan_to_num(stats.beta.ppf(alpha / 2, k, n - k + 1), nan=0)
        return dict(zip(self.params.index, zip(low, np.nan_to_num(stats.beta.isf(alpha / 2, k + 1, n - k), nan=1))))

    def test_regimes(self) -> HypothesisTest:
        """The likelihood-ratio test that the two regimes have one migration matrix.

        Returns
        -------
        HypothesisTest
            With ``statistic`` and ``pvalue``.
        """
        self._needs_data("The test")
        counts = self._regimes.transitions.migrations[:, ~self._regimes.transitions.unobserved.any(axis=0)]
        pooled = counts.sum(axis=0)

        def loglike(table: Array) -> float:
            return float(xlogy(table, table / table.sum(axis=-1, keepdims=True)).sum())

        statistic = max(2 * (loglike(counts) - loglike(pooled)), 0)
        degrees_of_freedom = int(np.sum(pooled > 0)) - len(pooled)
        null = "ratings migrate alike in expansion and recession"
        pvalue = float(stats.chi2.sf(statistic, degrees_of_freedom)) if degrees_of_freedom else 1.0
        return HypothesisTest("Likelihood-ratio test", null, statistic, pvalue, f"chi2({degrees_of_freedom})")

    def _horizon(
        self, steps: int | None, exog: Any, start: str, conditional: bool
    ) -> tuple[pandas.Index, RatingRegressors]:
        """An outlook's periods, and the grades that it can price."""
        if choice("start", start, STARTS) != "stationary" and not conditional:
            raise DataError(f"conditional=False starts from the stationary law; leave it out, or start={start!r}.")
        if exog is not None:
            warn_of_idle_scenario()
        steps = self._regimes.horizon if steps is None else checked_steps(steps)
        periods, name = pandas.RangeIndex(1, steps + 1, name="step"), "rating_from"
        if self.model.has_history:
            periods, name = next_periods(self.sample, steps), self.sample.options["rating_from"].name
        pd, rho = self.predict(start).to_numpy().T
        return periods, RatingRegressors(self._regimes.grades, name, ~np.isnan(pd), ~np.isnan(rho))

    def outlook(
        self,
        steps: int | None = None,
        exog: Any = None,
        *,
        start: str = "stationary",
        conditional: bool = True,
        uncertainty: bool = False,
        seed: Seed = 0,
        executor: Executor | None = None,
    ) -> Outlook:
        """The next periods, in which obligors migrate by the matrix of each period's regime.

        A portfolio needs a column ``rating``, or one named as the formula's starting rating. A loan's own PD moves with
        its grade's cumulative PD, at a fixed distance on the probit scale.

        Parameters
        ----------
        steps : int, optional
            The number of periods. By default the horizon.
        exog : None
            This model has no regressors, so a scenario changes nothing.
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.
        conditional : bool
            False asks for the long-run law, and so goes with ``start="stationary"`` alone.
        uncertainty : bool
            Whether to integrate the estimation error in. By default the estimates count as known.
        seed, executor
            The seed of the parameters' draws, and a `concurrent.futures.Executor` to make them on.

        Returns
        -------
        Outlook
        """
        periods, ratings = self._horizon(steps, exog, start, conditional)
        name = law_name("RegimeImpliedCorrelation, paths", 1, uncertainty)
        draws = self._draws(uncertainty, seed, executor)
        return Outlook.of(migration_law(self._regimes.transitions, draws, start, name, periods, ratings))

    def _matched_outlook(
        self,
        steps: int | None,
        exog: Any,
        *,
        start: str,
        conditional: bool = True,
        uncertainty: bool = False,
        seed: Seed = 0,
        executor: Executor | None = None,
    ) -> Outlook:
        periods, ratings = self._horizon(steps, exog, start, conditional)
        matchable = ratings.has_rho
        if len(periods) != self._regimes.horizon:
            matchable = ~np.isnan(replace(self._regimes, horizon=len(periods)).implied[start][:, 1])
        ratings = replace(ratings, has_pd=matchable, has_rho=matchable)
        name = law_name("RegimeImpliedCorrelation, vasicek", 1, uncertainty)
        draws = self._draws(uncertainty, seed, executor)
        return Outlook.of(matched_law(self._regimes.transitions, draws, start, name, periods, ratings))

    def get_forecast(self, steps: int | None = None, exog: Any = None, **options: Any) -> Forecast:
        """The law of the default rate among each grade's survivors, by period.

        Parameters
        ----------
        steps : int, optional
            The number of periods. By default the horizon.
        exog : None
            This model has no regressors, so a scenario changes nothing.
        **options
            Those of `outlook`, such as ``start=``.

        Returns
        -------
        Forecast
        """
        return self.outlook(steps, exog, **options).get_forecast()

    def forecast(self, steps: int | None = None, exog: Any = None, **options: Any) -> Any:
        """The mean default rate among each grade's survivors.

        Parameters
        ----------
        steps : int, optional
            The number of periods. By default the horizon.
        exog : None
            This model has no regressors, so a scenario changes nothing.
        **options
            Those of `outlook`, such as ``start=``.

        Returns
        -------
        DataFrame
            A row a period, and a column for each starting grade.
        """
        return self.get_forecast(steps, exog, **options).predicted_mean

    def loss_distribution(  # type: ignore[override]
        self,
        portfolio: Portfolio,
        start: str = "stationary",
        method: str = "paths",
        *,
        steps: int | None = None,
        exog: Any = None,
        pd: PerRow = None,
        pd_periods: int | None = None,
        loss_unit: float | None = None,
        **options: Any,
    ) -> LossDistribution:
        """The portfolio's loss from defaults over the next periods.

        Parameters
        ----------
        portfolio : DataFrame
            A table of loans with ``exposure``, ``lgd`` and ``rating``.
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.
        method : {"paths", "vasicek"}
            Defaults that are independent given the regime path, or the Gaussian copula at `predict`'s pd and rho.
        steps : int, optional
            The number of periods. By default the horizon.
        exog : None
            This model has no regressors, so a scenario changes nothing.
        pd : str, array or float, optional
            The loans' own long-run PDs. By default those of their grades.
        pd_periods : int, optional
            The periods over which `pd` is cumulative; here by default the horizon.
        loss_unit : float, optional
            The step of the lattice of losses. By default it is chosen to keep VaR and ES within 0.1%.
        **options
            Those of `outlook`, such as ``uncertainty=True``.

        Returns
        -------
        LossDistribution
        """
        make = self.outlook if choice("method", method, ("paths", "vasicek")) == "paths" else self._matched_outlook
        periods = self._regimes.horizon if pd_periods is None else pd_periods
        outlook = make(steps, exog, start=start, **options)
        return outlook.loss_distribution(portfolio, pd=pd, pd_periods=periods, loss_unit=loss_unit)

    def _draws(self, uncertainty: bool, seed: Seed, executor: Executor | None = None) -> Draws:
        if uncertainty:
            self._needs_data("Estimation error")
        return super()._draws(uncertainty, seed, executor)

    def _sample_parameters(self, seed: Seed, executor: Executor | None) -> Draws:
        self._needs_data("Estimation error")
        return Draws(self._regimes.transitions.draws(np.random.default_rng(seed), _DRAWS), np.full(_DRAWS, 1 / _DRAWS))

    def options_for(self, table: pandas.DataFrame, ahead: int) -> dict[str, Any]:
        return {"start": REGIMES[int(self.sample.option("recession").values[-1])] if ahead == 1 else "stationary"}

    def implied_rho(self) -> float:
        return mean_or_nan(self._regimes.implied[self._regimes.starts[0]][:, 1])

    def likelihood_of(self) -> Hashable | None:
        return self._regimes.transitions.table.tobytes() if self.model.has_history else None

    def plot(self, ax: Any = None, *, rating: Any = None, start: str = "stationary") -> Any:
        """Draw a grade's PD over the regime paths against its Vasicek match.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default on a new figure.
        rating : label, optional
            The grade. By default the middle one of those with a PD.
        start : {"stationary", "expansion", "recession"}
            The regime now, or its long-run law.

        Returns
        -------
        matplotlib Figure
        """
        implied = self.predict(start).dropna(subset="pd")
        if rating is None and len(implied):
            rating = implied.index[len(implied) // 2]
        if rating not in implied.index:
            raise DataError(f"rating={rating!r} is not among the grades with a PD: {listing(implied.index)}.")
        (probability, pds), (pd, rho), levels = self._regimes.paths(start), implied.loc[rating], _PLOTTED_LEVELS
        match = None if np.isnan(rho) else (Vasicek(pd, rho).ppf(levels), levels)
        return plots.regime_paths(
            ax, rating, pds[probability > 0, self._regimes.grades.get_loc(rating)], probability[probability > 0], match
        )

    def _facts(self) -> list[tuple[str, Any]]:
        return [("Horizon", self._regimes.horizon), ("Grades", len(self._regimes.grades))]

    def _table_one(self) -> Block:
        rows: dict[str, Array] = {}
        for start, table in self._regimes.implied.items():
            label = "unconditional" if start == "stationary" else f"now in {start}"
            rows |= {f"{label}: pd": table[:, 0], f"{label}: rho": table[:, 1]}
        rows["Basel corporate rho"] = corporate_correlation(self._regimes.implied[self._regimes.starts[0]][:, 0])

        def percent(value: float) -> str:
            if np.isnan(value):
                return "n/a"
            return f"{100 * value:.2f}" if value >= _ROUNDS_TO_ZERO or value == 0 else f"{100 * value:.1g}"

        body = [[label, *map(percent, values)] for label, values in rows.items()]
        return Block("Implied PD and asset correlation, in percent", ["rating", *map(str, self._regimes.grades)], body)

    def _contents(self, alpha: float) -> tuple[list[Block], list[str]]:
        """The paper's Table 1 with Basel's correlation beside it; from counts, also intervals, a test and `params`."""
        notes = [
            "rho is the asset correlation, the paper's rho squared. Basel's is at the first row's PD, taken as annual."
        ]
        if self._regimes.horizon > MAX_ENUMERATED:
            error = np.nan_to_num([table[:, 2] for table in self._regimes.implied.values()]).max()
            notes.append(f"The paths are sampled; the standard error that this leaves in rho is at most {error:.1e}.")
        if 2**self._regimes.horizon > MAX_STATES:
            notes.append(f"For losses, paths with nearly the same loss are merged into at most {MAX_STATES} states.")
        if self.model.has_history:
            facts, parameters = self._overview(alpha)
            intervals = Block.of(
                self.summary_frame(alpha=alpha), f"Unconditional, with {100 * (1 - alpha):g}% intervals"
            )
            blocks = [
                facts,
                self._table_one(),
                intervals,
                Block("Transition probabilities", parameters.header, parameters.rows),
            ]
            notes += [
                str(self.test_regimes()),
                f"Migrations never seen are fixed at 0. {self._interval_note('a probability', 'exact')}",
            ]
            notes += self.model.scale_notes
            return blocks, notes + self._provenance()
        notes.append("The matrices were given, not estimated, so there are no standard errors.")
        return [Block.facts(self._facts(), self.title), self._table_one()], notes
