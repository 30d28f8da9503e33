"""`Outlook`: the one type between the models and everything that looks ahead.

An outlook is a finite mixture of the laws of ``law.py``: exactly one of its parts applies, each with a known
probability. This module reads the user's arguments, and leaves the calculations to ``forecast.py``,
``term_structure.py``, ``losses.py`` and ``provision/``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas

from defaultcycle import plots
from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError, GuessWarning, PlausibilityWarning, warn
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Book, Portfolio
from defaultcycle.outlook.forecast import Forecast
from defaultcycle.outlook.law import Law, Part, checked_steps
from defaultcycle.outlook.losses import portfolio_losses
from defaultcycle.outlook.processes.given_paths import GivenPaths, PathsLongRun, read_weights, sharing_a_long_run
from defaultcycle.outlook.provision.calculation import Calculation, Risks
from defaultcycle.outlook.provision.clock import Clock, Snapshot, read_date
from defaultcycle.outlook.provision.result import ExpectedCreditLoss
from defaultcycle.outlook.provision.staging import StagingPolicy, stages_of
from defaultcycle.outlook.provision.terms import Terms, unread_terms, warn_of_short_maturities
from defaultcycle.outlook.term_structure import pd_curves, term_structure_rows
from defaultcycle.tables.columns import choice, whole_number

#: The bands of a fan chart, widest first, each as the percentage of outcomes that lie outside it.
_PERCENT_OUTSIDE_BANDS = (5, 20, 50)


class Outlook:
    """The law of default probabilities over the next periods. Given them, obligors default independently.

    A fit's ``outlook(steps, exog)`` makes one, and so do `from_paths` and `mixture`.

    Parameters
    ----------
    parts : sequence of Part
        Laws over the same periods, with probabilities that add up to 1.

    Examples
    --------
    >>> banks = dc.datasets.load("us_bank_failures")
    >>> outlook = dc.VasicekFit.from_formula("defaults ~ 1", banks, obligors="obligors").fit().outlook(3)
    >>> outlook.term_structure()["pd"].round(4).tolist()
    [0.0045, 0.0089, 0.0133]
    """

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = tuple(parts)

    @classmethod
    def of(cls, law: Law) -> "Outlook":
        """Make the outlook of a single law.

        Parameters
        ----------
        law : Law
            The law of the default rates.

        Returns
        -------
        Outlook
            Over the law's periods.
        """
        return cls([Part(law)])

    @classmethod
    def from_paths(cls, rates: Any, weights: Any = None, long_run: float | None = None) -> "Outlook":
        """Make the outlook of your own model or scenario generator.

        Parameters
        ----------
        rates : Series or DataFrame
            Default probabilities given survival, by period; in a DataFrame, a column for each path.
        weights : sequence, Series or dict, optional
            The paths' probabilities. By default they are equal.
        long_run : float, optional
            The long-run PD for one period; by default the weighted mean of `rates`. With ``pd=``, a loan's probit is
            the path's plus a shift. The spread of the paths within a period then stands for the cycle's, so paths in
            one table differ from a mixture of single paths.

        Returns
        -------
        Outlook
            Over the periods of `rates`, in time order.

        Examples
        --------
        >>> paths = pd.DataFrame({"calm": [0.01, 0.01], "crisis": [0.05, 0.1]}, index=[2030, 2031])
        >>> round(dc.Outlook.from_paths(paths, [0.9, 0.1]).loss_distribution(1000).mean(), 2)
        32.41
        """
        return cls.of(GivenPaths.read(rates, weights, long_run))

    @classmethod
    def mixture(cls, outlooks: Sequence["Outlook"] | Mapping[Any, "Outlook"], weights: Any) -> "Outlook":
        """Make the outlook in which exactly one of several applies. Means average; quantiles do not.

        Parameters
        ----------
        outlooks : list of Outlook, or dict of them by the scenario's name
            All over the same periods. They may come from different models. Those of `from_paths` that were given no
            ``long_run`` share one.
        weights : sequence, Series or dict
            Their probabilities, which add up to 1.

        Returns
        -------
        Outlook
            With a scenario for each of `outlooks`, named by its key or its position.

        Examples
        --------
        >>> mild, severe = (dc.Outlook.from_paths(pd.Series([rate], index=[2030])) for rate in (0.01, 0.05))
        >>> round(dc.Outlook.mixture({"mild": mild, "severe": severe}, [0.75, 0.25]).loss_distribution(100).mean(), 6)
        2.0
        """
        scenarios = _read_scenarios(outlooks)
        probabilities = read_weights(weights, list(scenarios), "outlooks")
        parts = [
            replace(part, weight=probability * part.weight, branch=(name, *part.branch), share=part.weight)
            for (name, outlook), probability in zip(scenarios.items(), probabilities)
            for part in outlook.parts
        ]
        return cls(sharing_a_long_run(parts))

    @property
    def periods(self) -> pandas.Index:
        """The periods that the outlook covers, as an Index."""
        return self.parts[0].law.periods

    @property
    def laws(self) -> tuple[list[Law], Array]:
        """A list of the laws whose probability is above 0, and an array of those probabilities."""
        parts = [part for part in self.parts if part.weight > 0]
        return [part.law for part in parts], np.array([part.weight for part in parts])

    def get_forecast(self) -> Forecast:
        """Give the distribution of a large portfolio's default rate in each period.

        Returns
        -------
        Forecast
            With ``predicted_mean``, ``quantile``, ``summary_frame`` and ``conf_int``.
        """
        return Forecast(*self.laws)

    def summary_frame(self, alpha: float = 0.05) -> pandas.DataFrame:
        """Tabulate the forecast of a large portfolio's default rate.

        Parameters
        ----------
        alpha : float
            The probability outside the prediction interval, half of it on each side.

        Returns
        -------
        DataFrame
            By period, and by grade if the model has grades: ``mean``, ``median``, ``lower`` and ``upper``.
        """
        return self.get_forecast().summary_frame(alpha)

    def plot(self, ax: Any = None) -> Any:
        """Draw the default rate's fan chart or, if the model has grades, each grade's mean and 80% interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that holds the chart.
        """
        forecast = self.get_forecast()
        mean = forecast.predicted_mean
        if isinstance(mean, pandas.DataFrame):
            return plots.grade_fans(ax, mean, forecast.quantile(0.1), forecast.quantile(0.9), "80% interval")
        bands = {f"{100 - outside}% interval": forecast.conf_int(outside / 100) for outside in _PERCENT_OUTSIDE_BANDS}
        history = next((law.history for law in self.laws[0] if law.history is not None), None)
        return plots.forecast_fan(ax, history, mean, bands)

    def term_structure(
        self, portfolio: Portfolio = None, *, kind: str = "cumulative", pd: PerRow = None, pd_periods: int = 1
    ) -> pandas.DataFrame:
        """Give the PDs, period by period, of loans that are alive at the start.

        Bad periods cluster and thin the survivors out, so these are expectations over whole paths, not products of
        the mean rates.

        Parameters
        ----------
        portfolio : DataFrame, optional
            With the formula's columns; it needs no exposures. By default, the model's grades.
        kind : {"cumulative", "marginal", "conditional"}
            The probability of default by the end of the period, in it, or in it given survival so far.
        pd : str, float or array, optional
            Each loan's own long-run PD, or the column that holds it. It moves with the cycle, and counts as known.
            A PD of 1 is a loan in default already. By default, loans have the model's PDs.
        pd_periods : int
            The periods over which `pd` is cumulative: 4 for one-year PDs on a quarterly outlook.

        Returns
        -------
        DataFrame
            A row for each period, and a column for each row of the portfolio. Without a portfolio there is a column
            for each grade or, without grades, the one column ``pd``.
        """
        choice("kind", kind, ("cumulative", "marginal", "conditional"))
        laws, weights = self.laws
        frame = term_structure_rows(portfolio, laws)
        self._warn_of_guessed_long_run(pd is not None)
        self._warn_of_held_ages(frame, pd, len(self.periods))
        curves = pd_curves(laws, weights, frame, pd, pd_periods, kind)
        return pandas.DataFrame(curves, index=self.periods, columns=frame.index, copy=False)

    def loss_distribution(
        self, portfolio: Portfolio, *, pd: PerRow = None, pd_periods: int = 1, loss_unit: float | None = None
    ) -> LossDistribution:
        """Give the distribution of the portfolio's loss over all the periods, with exposures held constant.

        Parameters
        ----------
        portfolio : DataFrame or int
            As in `defaultcycle.loss.gaussian_copula`, with the formula's columns that the scenario does not give.
        pd : str, float or array, optional
            Each loan's own long-run PD, or the column that holds it. It moves with the cycle, and counts as known.
            A PD of 1 is a loan in default already. By default, loans have the model's PDs.
        pd_periods : int
            The periods over which `pd` is cumulative: 4 for one-year PDs on a quarterly outlook.
        loss_unit : float, optional
            The spacing of the grid of losses, as in `defaultcycle.loss.gaussian_copula`.

        Returns
        -------
        LossDistribution
            Of the undiscounted loss, in the money of ``exposure``.
        """
        snapshot = Snapshot.of(portfolio)
        book, pd = Book.read(snapshot.portfolio), snapshot.option("pd", pd)
        self._warn_of_guessed_long_run(pd is not None)
        self._warn_of_held_ages(book.frame, pd, len(self.periods))
        warn_of_short_maturities(book, self.periods)
        for warning in unread_terms(book, self._in_default(book, pd)):
            warn(warning)
        laws, weights = self.laws
        return portfolio_losses(laws, weights, book, pd, pd_periods, loss_unit)

    def expected_credit_loss(
        self,
        portfolio: Portfolio,
        *,
        pd: PerRow = None,
        pd_periods: int = 1,
        standard: str = "ifrs9",
        reversion: int | None = None,
        as_of: Any = None,
    ) -> ExpectedCreditLoss:
        """Give the provision: the sum over periods t of marginal PD[t] x lgd x EAD[t] / (1 + i)^t, loan by loan.

        Parameters
        ----------
        portfolio : DataFrame
            As for `loss_distribution`, with ``maturity``: years to run, or a date. It may have ``stage`` (1, 2 or 3),
            ``eir`` and ``prepayment`` (annual rates), ``amortisation`` (bullet, linear or annuity), ``undrawn``,
            ``ccf``, ``cancellable`` and ``days_past_due``. The summary says what was taken for any that is missing.
        pd : str, float or array, optional
            Each loan's own long-run PD, or the column that holds it. It moves with the cycle, and counts as known.
            A PD of 1 is a loan in default already. By default, loans have the model's PDs.
        pd_periods : int
            The periods over which `pd` is cumulative: 4 for one-year PDs on a quarterly outlook.
        standard : {"ifrs9", "cecl"}
            Under IFRS 9, stage 1 counts the defaults of twelve months. Under CECL every loan counts its lifetime's.
        reversion : int, optional
            The periods after the outlook's last in which PDs return, in a straight line, to the long run. By default
            those of one year.
        as_of : date, optional
            The reporting date, at the end of which the clock starts. By default the portfolio's ``reporting_date``,
            and else the outlook's start. Of a tape with several dates, the latest by then is used.

        Returns
        -------
        ExpectedCreditLoss
            With the ``total``, a ``table`` on the portfolio's index, and the provision by scenario and by period.

        Examples
        --------
        >>> rates = pd.Series([0.01, 0.02, 0.03, 0.02], pd.period_range("2030Q1", periods=4, freq="Q"))
        >>> loan = pd.DataFrame({"exposure": [100_000], "lgd": 0.4, "maturity": 3, "eir": 0.06, "stage": 2})
        >>> round(dc.Outlook.from_paths(rates, long_run=0.01).expected_credit_loss(loan).total, 2)
        5984.0
        """
        standard = choice("standard", str(standard).lower().replace(" ", ""), ("ifrs9", "cecl"))
        day = read_date("as_of", as_of)
        snapshot = Snapshot.of(portfolio, day)
        book, calculation = self._calculation(snapshot, day, pd, pd_periods, standard == "cecl", reversion)
        self._warn_of_guessed_long_run(pd is not None or calculation.counted_steps > len(self.periods))
        return ExpectedCreditLoss(book, calculation)

    def stages(
        self,
        portfolio: Portfolio,
        *,
        origination: PerRow,
        ratio: float,
        floor: float = 0,
        low_risk: float | None = None,
        pd: PerRow = None,
        pd_periods: int = 1,
        as_of: Any = None,
    ) -> pandas.DataFrame:
        """Give each loan's stage under IFRS 9, and the reason. A ``stage`` that the portfolio has is never improved.

        Parameters
        ----------
        portfolio : DataFrame
            As for `expected_credit_loss`. Over 30 ``days_past_due`` is stage 2, and over 90 is stage 3.
        origination : str, float or array
            The yearly PD over the loan's remaining life, as expected at origination; or the column that holds it.
        ratio, floor : float
            A loan is in stage 2 if that PD is now at least `ratio` times as high, and higher by `floor`.
        low_risk : float, optional
            A loan whose twelve-month PD is below this is exempt from that test.
        pd, pd_periods, as_of
            As for `expected_credit_loss`.

        Returns
        -------
        DataFrame
            ``stage`` and ``reason``, on the portfolio's index.
        """
        policy, day = StagingPolicy.read(ratio, floor, low_risk), read_date("as_of", as_of)
        snapshot = Snapshot.of(portfolio, day)
        book, calculation = self._calculation(snapshot, day, pd, pd_periods, False, None)
        self._warn_of_guessed_long_run(pd is not None or calculation.steps > len(self.periods))
        return stages_of(
            book, calculation, book.option("origination", snapshot.option("origination", origination)), policy
        )

    def _calculation(
        self, snapshot: Snapshot, as_of: Any, pd: PerRow, pd_periods: int, cecl: bool, reversion: int | None
    ) -> tuple[Book, Calculation]:
        """Read a portfolio and the options of a provision."""
        book, pd = Book.read(snapshot.portfolio), snapshot.option("pd", pd)
        clock = Clock.of(self.periods, as_of, snapshot.day)
        reversion = clock.per_year if reversion is None else whole_number("reversion", reversion, 0)
        if reversion > 0:
            checked_steps(reversion, "reversion")
        risks = Risks(
            book.frame, None if pd is None else book.option("pd", pd), checked_steps(pd_periods, "pd_periods")
        )
        calculation = Calculation(
            self.parts, Terms.read(book, clock, self._in_default(book, pd), cecl), risks, reversion
        )
        self._warn_of_held_ages(book.frame, pd, calculation.steps)
        return book, calculation

    def _warn_of_held_ages(self, frame: pandas.DataFrame, pd: PerRow, steps: int) -> None:
        """Warn of a regressor that looks like an age, and that stays the same over several `steps`."""
        held = {name for law in self.laws[0] for name in law.regressors.held_ages if name in frame.columns}
        for name in sorted(held) if pd is None and steps > 1 else ():
            message = f"{name!r} looks like an age, but is held constant. For loans to age, fit with age={name!r}."
            warn(PlausibilityWarning(message, check="age"))

    def _in_default(self, book: Book, pd: PerRow) -> Array:
        """Return which rows have a rating of default under any of the laws, or an own PD of 1."""
        rated_default = np.any([law.regressors.in_default(book.frame) for law in self.laws[0]], axis=0)
        if pd is None:
            return np.asarray(rated_default)
        return np.asarray(rated_default | (book.option("pd", pd).floats() == 1))

    def _warn_of_guessed_long_run(self, is_needed: bool) -> None:
        """Warn if a mixture needs the long run of paths that were given none. Scenarios say little about it."""
        long_runs = [law.long_run for law in self.laws[0]]
        guessed = [long_run.pd for long_run in long_runs if isinstance(long_run, PathsLongRun) and not long_run.given]
        if is_needed and guessed and len(long_runs) > 1:
            message = (
                f"Some scenarios were given no long run, so they share one of {guessed[0]:.4g} a period, which is only "
                "a guess from the mixture's paths. Pass the same long_run= to every Outlook.from_paths."
            )
            warn(GuessWarning(message, subject="long_run", guess=guessed[0]))

    def __repr__(self) -> str:
        names = ", ".join(dict.fromkeys(part.law.name for part in self.parts))
        return f"<Outlook for {_span(self.periods)}: {names}>"


def _read_scenarios(outlooks: Any) -> dict[Any, Outlook]:
    """Return a mixture's outlooks by name, after checking that they are outlooks over the same periods."""
    if not isinstance(outlooks, Mapping | Sequence):
        raise DataError(f"outlooks must be a list or a dict of Outlook objects, not {type(outlooks).__name__}.")
    scenarios = dict(outlooks) if isinstance(outlooks, Mapping) else dict(enumerate(outlooks))
    if not scenarios or not all(isinstance(outlook, Outlook) for outlook in scenarios.values()):
        raise DataError("outlooks must hold one or more Outlook objects; a fit gives one by .outlook(steps).")
    (first_name, first), *others = scenarios.items()
    for name, other in others:
        if not other.periods.equals(first.periods):
            raise DataError(
                f"The outlooks are over different periods: {first_name!r} covers {_span(first.periods)}, and "
                f"{name!r} covers {_span(other.periods)}. Give them the same start and steps."
            )
    return scenarios


def _span(periods: pandas.Index) -> str:
    """Name a run of periods, as in "2030Q1 to 2030Q4"."""
    return str(periods[0]) if len(periods) == 1 else f"{periods[0]} to {periods[-1]}"
