"""Every figure of the report, before any of it is laid out.

`Analysis.run` reads the inputs, fits and backtests each model, and then computes the stress test, next year's capital,
the provision and the diagnostics. A step that does not apply is left out with its reason, unless the answer needs it.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas

from defaultcycle import parallel
from defaultcycle.errors import DataError, FitWarning, PlausibilityWarning, collected, warn
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.portfolio import Book
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.provision.terms import unread_terms
from defaultcycle.report.analysis.answers import Answer, Stress
from defaultcycle.report.analysis.backtests import windows_of
from defaultcycle.report.analysis.choice import best_specification, ranked
from defaultcycle.report.analysis.fits import BASE, MODELS, Fit, Fits, autoregression, check_signs
from defaultcycle.report.analysis.lgd_effect import lgd_effect, with_constant_lgds
from defaultcycle.report.analysis.provision import Provision
from defaultcycle.report.inputs.gather import Inputs, gather, with_guesses
from defaultcycle.report.options import SPECIFICATIONS, Options
from defaultcycle.report.remedies import for_command
from defaultcycle.tables.periods import clock, frequency_name, per_year
from defaultcycle.validation.backtesting import Backtest
from defaultcycle.validation.comparison import side_by_side

#: The recession probit is quick to fit, and needs 25 years of months to meet several recessions.
_MOST_RECESSION_FORECASTS = 300
#: Without a scenario the forecast covers one to three years, about as long as the present state matters.
_STEPS = {"quarterly": 8, "monthly": 12}
#: The same for annual periods, and for those of any other length.
_DEFAULT_STEPS = 3


@dataclass
class Analysis:
    """The report's figures. Dicts are by the model's name, and what does not apply is None."""

    options: Options
    inputs: Inputs
    warnings: list[str] = field(default_factory=list)
    fits: Fits = field(default_factory=dict)
    #: Why a model could not be fitted.
    skipped: dict[str, str] = field(default_factory=dict)
    #: Next year's loss, at the estimates.
    losses: dict[str, LossDistribution] = field(default_factory=dict)
    #: By the names of ``--model``: a year ahead or, if the history has too few years, one period ahead.
    backtests: dict[str, Backtest] = field(default_factory=dict)
    #: How the answer and the stress test would have fared, if the history is long enough.
    track_record: Backtest | None = None
    stress_record: Backtest | None = None
    #: ProbitAR's outlook, under the scenarios if there are any.
    ahead: Outlook | None = None
    stress: Stress | None = None
    provision: Provision | None = None
    #: The answer's VaR without name concentration.
    granular_var: float | None = None
    #: The main figures with constant LGDs and with moving ones, if the portfolio has any of those.
    lgd_effect: pandas.DataFrame | None = None
    diagnostics: pandas.DataFrame | None = None
    influence: pandas.DataFrame | None = None
    answer: Answer = field(init=False)
    #: Contributions to the answer's ES, by the name of the grouping.
    shares: dict[str, pandas.DataFrame] = field(init=False)

    @classmethod
    def run(cls, options: Options) -> "Analysis":
        """Read the inputs that `options` name, and compute every figure."""
        self = cls(options, gather(options))
        book = self.inputs.portfolio
        self.inputs.remarks.warnings += unread_terms(self.book, book["pd"].to_numpy() == 1 if "pd" in book else False)
        steps = [self._look_ahead, self._answer, self._provide, self._examine, self._look_back]
        try:
            list(parallel.run(self._fit, list(MODELS), None, "Models"))
            list(parallel.run(lambda step: step(), steps, None, "Answers"))  # in order, with a progress bar
        except DataError as error:
            raise with_guesses(error, self.inputs.remarks.warnings) from None
        return self

    @contextmanager
    def _step(self, name: str, fatal: bool = False, skips: bool = False) -> Iterator[None]:
        """Run a step, and keep its new warnings under its `name`.

        A `DataError` stops the report if the step is `fatal`, marks a model as skipped with `skips`, and else warns.
        """
        with collected() as warnings:
            try:
                yield
            except DataError as error:
                if fatal:
                    raise
                if skips:
                    self.skipped[name] = for_command(str(error))
                else:
                    warnings.append(FitWarning(f"left out. {error}"))
        said = [*self.warnings, *self.inputs.remarks.cautions]
        fresh = [m for m in dict.fromkeys(map(str, warnings)) if not any(known.endswith(m) for known in said)]
        self.warnings += [f"{name}: {message}" for message in fresh]

    @property
    def _named(self) -> str | None:
        """The model of ``--model``, whichever of its specifications that names."""
        return "ProbitAR" if self.options.model in SPECIFICATIONS else self.options.model

    def _windows(self, steps: int) -> pandas.Index | None:
        return windows_of(self.fits[BASE].results.model, steps, self.inputs.year)

    def _fit(self, name: str) -> None:
        """Fit one model, compute its loss for next year, and backtest it."""
        is_needed = name in (BASE, self._named)
        with self._step(name, fatal=is_needed, skips=True):
            try:
                self.fits[name] = self._autoregression() if name == "ProbitAR" else MODELS[name](self.inputs, self.fits)
            except DataError as error:
                if name == BASE or name != self._named:
                    raise
                raise DataError(f"--model {self.options.model} cannot be fitted: {error}") from None
        if (fit := self.fits.get(name)) is None:
            return
        if fit.loans:
            with self._step(f"{name}'s losses", fatal=is_needed):
                self.losses[name] = fit.losses(self.inputs.year)
        if fit.own_periods:
            return
        with self._step(f"{name}'s backtest"):
            if name == "ProbitRecession":  # The NBER dates a turning point about a year after it.
                periods = fit.backtester.later_half(_MOST_RECESSION_FORECASTS)
                self.backtests[name] = fit.backtester.run(periods, delay=per_year(periods) or 0)
            else:
                self._backtest(fit.name or name, fit)

    def _backtest(self, name: str, fit: Fit) -> Backtest:
        """Backtest a model of defaults on a year ahead if that can be done, and else on one period."""
        year = self.inputs.year
        if name not in self.backtests:
            periods, backtester = self._windows(year) if year > 1 else None, fit.backtester
            by_year = None if periods is None else backtester.run(periods, steps=year, cumulative=True)
            self.backtests[name] = by_year or backtester.one_period
        return self.backtests[name]

    def _autoregression(self) -> Fit:
        """Fit ProbitAR as ``--model`` says, or else in its best specification. Only that one's warnings are issued."""
        named, fits, refusals = self.options.model or "", Fits(), list[DataError]()
        warnings: dict[str, list[FitWarning]] = {}

        def attempt(name: str) -> None:
            with collected() as warnings[name]:
                try:
                    fits[name] = autoregression(self.inputs, self.fits, name)
                except DataError as error:
                    refusals.append(error)

        attempt(named if named in SPECIFICATIONS else "ProbitAR")
        if named not in SPECIFICATIONS:
            attempt("ProbitAR-t-seasonal" if not named and _shows_seasons(fits) else "ProbitAR-t")
        if not fits:
            raise refusals[0]
        tests = {}
        for name, fit in fits.items() if len(fits) > 1 and not named else ():
            with collected(), suppress(DataError):
                tests[name] = self._backtest(name, fit)
        best = best_specification(list(fits), tests, self.inputs.year)
        for warning in warnings[best]:
            warn(warning)
        check_signs(fits[best].results.params, self.inputs)
        return fits[best]

    @property
    def _scenario_lengths(self) -> list[int]:
        """How many periods each scenario reaches beyond the history."""
        paths = self.inputs.regressors.scenarios.values()
        return [int(clock(path.index)[-1] - clock(self.periods)[-1]) for path in paths]

    @property
    def steps(self) -> int:
        """The periods of the forecast, and of the scenarios: as many as all of them cover."""
        return self.options.steps or min(
            self._scenario_lengths, default=_STEPS.get(frequency_name(self.periods), _DEFAULT_STEPS)
        )

    def _look_ahead(self) -> None:
        """Make ProbitAR's outlook, and the stress test if there are scenarios."""
        scenarios = self.inputs.regressors.scenarios
        if len(set(self._scenario_lengths)) > 1 and self.options.steps is None:
            self.inputs.remarks.doubt(
                "scenario",
                f"The scenarios differ in length. All stop with the shortest, in {self.periods[-1] + self.steps}.",
            )
        if "ProbitAR" in self.losses:
            with self._step("ProbitAR's forecast", fatal=True):
                self.stress = Stress.of(self.fits["ProbitAR"], self.inputs, self.steps) if scenarios else None
                self.ahead = self.stress.outlook if self.stress else self.fits["ProbitAR"].results.outlook(self.steps)
        elif scenarios:
            raise DataError(f"The scenario needs ProbitAR, but {self.skipped.get('ProbitAR', 'it gave no losses.')}")

    def _answer(self) -> None:
        """Take the best-ranked model that gives a loss with estimation error, or else the base model without it."""
        if (named := self._named) is not None:
            with self._step(f"{named}'s estimation error", fatal=True):
                reason = f"{self.options.model} answers because --model names it."
                self.answer = Answer.of(named, reason, self.fits[named], self.inputs.year, with_error=True)
                return
        order, reason = ranked(self.fits, list(self.losses), self.backtests)
        for name in order:
            with self._step(f"{name}'s estimation error"):
                self.answer = Answer.of(name, reason, self.fits[name], self.inputs.year, with_error=True)
                return
            reason = (
                f"{order[0]} would be recommended, but gives no answer with estimation error; the next best is used."
            )
        self.inputs.remarks.doubt(
            "estimation error", "No model's estimation error has a bound, so the answer leaves it out."
        )
        with self._step(BASE, fatal=True):
            reason = f"{BASE} is used as the standard model, at its estimates."
            self.answer = Answer.of(BASE, reason, self.fits[BASE], self.inputs.year, with_error=False)

    def _provide(self) -> None:
        """Compute the provision if the loans have maturities: under the scenarios, or else from the answer's model."""
        flags = self.options.month_end
        if "maturity" not in self.inputs.portfolio and not flags:
            return
        name = "ProbitAR" if self.stress else self.answer.model
        with collected() as warnings:
            try:
                outlook = self.stress.outlook if self.stress else self.fits[name].results.outlook(self.steps)
                self.provision = Provision.of(name, outlook, self.fits[name].loans, flags)
            except DataError as error:
                if flags:
                    raise DataError(
                        f"There is no provision, which --{next(iter(flags)).replace('_', '-')} asks for. {error}"
                    ) from None
                self.inputs.remarks.doubt("provision", f"There is no provision. {error}")
        self.inputs.remarks.warnings += [w for w in warnings if isinstance(w, PlausibilityWarning)]
        self.warnings += [str(w) for w in warnings if not isinstance(w, PlausibilityWarning)]

    def _examine(self) -> None:
        """Compute the answer's risk contributions, its loss without concentration, and its model's diagnostics."""
        results = self.answer.fit.results
        with self._step("The contributions", fatal=True):
            self.shares = self.answer.shares(self.options.level)
        if self.book.lgds_move:
            with self._step("The effect of lgd_cycle"):
                self.lgd_effect = lgd_effect(self.answer, self.stress, self.provision, self.fits, self.options.level)
        with self._step("The large-portfolio figure"):
            self.granular_var = self.answer.without_concentration(self.options.level)
        with self._step(f"{self.answer.model}'s diagnostics"):
            self.influence = results.influence()
            self.diagnostics = results.diagnostics()

    def _look_back(self) -> None:
        """Backtest the quoted VaR, and the stress test under the scenarios that came true."""
        year, answer = self.inputs.year, self.answer
        if (periods := self._windows(year)) is not None:
            with self._step("The track record"):
                options = {"steps": year, "cumulative": True, "uncertainty": answer.with_error}
                self.track_record = answer.fit.backtester.run(periods, self.options.level, **options)
        if self.stress is not None and (periods := self._windows(self.steps)) is not None:
            with self._step("The stress test's record"):
                options = {"steps": self.steps, "cumulative": True, "true_macro": self.steps > 1}
                self.stress_record = self.fits["ProbitAR"].backtester.run(periods, self.options.level, **options)

    @property
    def periods(self) -> pandas.Index:
        """The periods of the history, as the base model uses it."""
        return self.fits[BASE].results.sample.periods

    @property
    def book(self) -> Book:
        return self.inputs.book

    @cached_property
    def forecast(self) -> pandas.DataFrame | None:
        """ProbitAR's default rate by period, and by segment if there are any, with the cumulative PD."""
        if self.ahead is None:
            return None
        table = self.ahead.summary_frame().assign(cumulative=self.ahead.term_structure().to_numpy().ravel())
        return table.rename_axis(["period", *table.index.names[1:]])

    def _table(self, losses: dict[str, LossDistribution], steps: int) -> pandas.DataFrame:
        """Return `validation.compare`'s table, with the portfolio's PD: the loans', weighted by loss on default."""
        table = side_by_side({name: self.fits[name].results for name in losses}, losses, self.options.level)
        expected = table["expected_loss"]
        if self.book.lgds_move:  # The PD leaves out what the LGDs add.
            with collected():
                fits = {
                    name: replace(self.fits[name], loans=with_constant_lgds(self.fits[name].loans)) for name in losses
                }
                expected = pandas.Series({name: fit.losses(steps).mean() for name, fit in fits.items()})
        table.insert(0, "pd", expected / (self.book.loss @ self.book.count or np.nan))
        return table

    @cached_property
    def challengers(self) -> pandas.DataFrame:
        """Every model's next year."""
        return self._table(self.losses, self.inputs.year)

    @cached_property
    def one_period_backtests(self) -> dict[str, Backtest]:
        """Every model's backtest of one period ahead. Only JSON waits for those that decide nothing."""
        found: dict[str, Backtest] = {}
        for name, fit in self.fits.items():
            if not fit.own_periods:
                with self._step(f"{name}'s backtest"):
                    test = fit.backtester.one_period if fit.loans else self.backtests.get(name)
                    found |= {} if test is None else {name: test}
        return found

    @cached_property
    def comparison(self) -> pandas.DataFrame:
        """Every model's next period, with its VaR with estimation error. Only JSON and CSV wait for it."""
        losses, with_error = dict(self.losses), {}
        annual = self.inputs.year == 1  # Then the next period is the next year, whose losses are at hand.
        for name in self.losses:
            with self._step(f"{name}'s estimation error"):
                fit = self.fits[name]
                losses[name] = losses[name] if annual else fit.losses(1)
                is_answer = annual and name == self.answer.model and self.answer.with_error
                uncertain = self.answer.losses if is_answer else fit.losses(1, uncertainty=True)
                with_error[name] = uncertain.value_at_risk(self.options.level)
        return self._table(losses, 1).assign(value_at_risk_with_estimation_error=pandas.Series(with_error, dtype=float))


def _shows_seasons(fits: Fits) -> bool:
    """Whether the residuals of the paper's equation have seasons, in any segment."""
    if "ProbitAR" not in fits:
        return False
    results = fits["ProbitAR"].results
    return any("seasons" in one.misfits() for one in getattr(results, "equations", {"": results}).values())
