"""What the report says, in words and tables that every format shares."""

import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

import pandas

from defaultcycle._version import __version__
from defaultcycle.errors import DominantPeriodWarning
from defaultcycle.outlook.provision.movement import NOTES as MOVEMENT_NOTES
from defaultcycle.report.analysis.answers import measures
from defaultcycle.report.analysis.findings import findings, percent
from defaultcycle.report.analysis.steps import Analysis
from defaultcycle.report.inputs.rates import yearly_average
from defaultcycle.report.output import reading, track_record
from defaultcycle.report.remedies import for_command
from defaultcycle.tables.periods import per_year
from defaultcycle.tables.summary import Block, brief, figure, money

#: So many of the most influential periods are listed.
_INFLUENTIAL = 3
#: A diagnostic test below this p-value is reported as a rejection.
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Table:
    """`values` as numbers. Its `amounts` are money, its `shares` are shown in percent, and any others as they are."""

    title: str
    values: pandas.DataFrame
    amounts: list[str] = field(default_factory=list)
    shares: list[str] = field(default_factory=list)

    @classmethod
    def of_money(cls, title: str, values: pandas.DataFrame, *shares: str) -> "Table":
        return cls(title, values, [name for name in values.columns if name not in shares], list(shares))

    @property
    def block(self) -> Block:
        shown = self.values.astype(object)
        if self.amounts:
            shown[self.amounts] = money(self.values[self.amounts])
        for name in self.shares:
            shown[name] = self.values[name].map(percent)
        return Block.of(shown, self.title)


@dataclass(frozen=True)
class Section:
    """A heading, what there is to say first, tables, and smaller print."""

    key: str
    title: str
    lead: list[str]
    tables: list[Table]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Content:
    """Everything that the report says. Each format lays out these fields."""

    title: str
    #: The few figures at the top of the page, formatted, by name.
    headline: dict[str, str]
    answer: Table
    #: Why the answer's model is recommended.
    reason: str
    #: The history's average default rate for a year, from which a wrong unit is seen at once.
    average: str
    #: How its VaR would have fared in the past.
    track_record: str
    #: What was not used, or may be misread. Unlike the `warnings`, they stand at the top.
    cautions: list[str]
    sections: list[Section]
    findings: list[str]
    warnings: list[str]
    skipped: list[str]
    #: What it takes to repeat the report.
    record: dict[str, str]

    @classmethod
    def of(cls, analysis: Analysis) -> "Content":
        answer, level, remarks = analysis.answer, analysis.options.level, analysis.inputs.remarks
        names = _measure_names(analysis)
        title = f"Credit losses in {_span(answer.outlook.periods)}"
        rows = {"Next year, with estimation error": answer.losses} if answer.with_error else {}
        rows |= {
            "Next year, at the estimates": analysis.losses[answer.model],
            "An average year, at the estimates": answer.average,
        }
        table = pandas.DataFrame([measures(losses, level) for losses in rows.values()], list(rows)).rename(
            columns=names
        )
        headline = {name: brief(value) for name, value in table.iloc[0].items()}
        if analysis.provision is not None:
            headline["Provision"] = brief(analysis.provision.ecl.total)
        found = findings(analysis, _level_text(analysis))
        sections = [
            *_stress(analysis),
            *_provision(analysis),
            *_lgd_cycle(analysis),
            _risk(analysis),
            _trust(analysis, found),
            *_reading(analysis),
        ]
        dominant = [f"{answer.model}: {warning}" for warning in answer.fit.warnings(DominantPeriodWarning)]
        dominant = [text.split(" If it")[0] + " See whether to leave it out with --exclude." for text in dominant]
        return cls(
            title,
            headline,
            Table.of_money(f"{title} ({answer.fit.name or answer.model})", table),
            answer.reason,
            _average(analysis),
            track_record.of_answer(analysis.track_record, _level_text(analysis)),
            list(dict.fromkeys(map(for_command, [*remarks.cautions, *dominant]))),
            sections,
            found,
            list(dict.fromkeys(map(for_command, [*analysis.warnings, *remarks.notes]))),
            [f"{name} is skipped: {reason}" for name, reason in analysis.skipped.items()],
            _record(analysis),
        )


def _level_text(analysis: Analysis) -> str:
    return f"{100 * analysis.options.level:.10g}%"


def _measure_names(analysis: Analysis) -> dict[str, str]:
    return {
        "expected_loss": "EL",
        "value_at_risk": f"VaR {_level_text(analysis)}",
        "expected_shortfall": f"ES {_level_text(analysis)}",
    }


def _span(periods: pandas.Index) -> str:
    return str(periods[0]) if len(periods) == 1 else f"{periods[0]} to {periods[-1]}"


def _average(analysis: Analysis) -> str:
    unit = "a year" if per_year(analysis.periods) else "a period"
    rate = percent(yearly_average(analysis.inputs.history))
    return f"As it was read, the history's default rate averages {rate} {unit} over {_span(analysis.periods)}."


def _reading(analysis: Analysis) -> list[Section]:
    """Return the section on how the files were read, or none if there are no files."""
    remarks = analysis.inputs.remarks
    tables = [Table("Each file's columns", reading.as_table(remarks))]
    return (
        [Section("reading", "How the files were read", [], tables, reading.guesses(remarks))] if remarks.files else []
    )


def _stress(analysis: Analysis) -> list[Section]:
    """Return the section on the stress test, or none if there are no scenarios."""
    if (stress := analysis.stress) is None:
        return []
    table = stress.table(analysis.options.level)
    span = _span(stress.by_period.index)
    worst, loss = table["expected_loss"].idxmax(), table["expected_loss"].max()
    share = loss / (analysis.book.total_exposure or 1)
    lead = f"Under {worst!r} the expected loss over {span} is {brief(loss)}, {percent(share)} of the exposure."
    tables = [Table.of_money("Cumulative loss by scenario", table.rename(columns=_measure_names(analysis)), "weight")]
    if len(stress.by_segment) > 1:
        tables.append(Table.of_money("Expected loss by segment", stress.by_segment))
    tables.append(Table.of_money("Expected loss by period", stress.by_period))
    note = (
        f"From {analysis.fits['ProbitAR'].name} at its estimates, with {', '.join(analysis.inputs.regressors.terms)}. "
        "Exposures are held constant. The regressors lead by one period, so the first is the same in "
        "every scenario."
    )
    return [
        Section(
            "stress",
            "The stress test",
            [lead, track_record.of_stress(analysis.stress_record, analysis.steps)],
            tables,
            [note],
        )
    ]


def _provision(analysis: Analysis) -> list[Section]:
    """Return the section on the provision, or none if there is no provision."""
    if analysis.provision is None:
        return []
    ecl = analysis.provision.ecl
    stages = ecl.by("stage")[["exposure", "ecl", "coverage"]].rename(index="Stage {}".format, columns={"ecl": "ECL"})
    tables = [Table.of_money("Provision by stage", stages.rename_axis(None), "coverage")]
    notes, policy = ecl.notes(), analysis.options.month_end
    if (reasons := analysis.provision.by_reason) is not None:
        reasons = (
            reasons.rename(columns={"ecl": "ECL"}).rename(index="Stage {}:".format, level=0).rename_axis([None, None])
        )
        tables.append(Table("Why loans are in their stages", reasons, ["exposure", "ECL"]))
        exempt = (
            f", unless its twelve-month PD is below {percent(policy['low_risk'])}" if policy.get("low_risk") else ""
        )
        notes.append(
            f"A loan enters stage 2 if its yearly PD over its remaining life is {policy['stage_ratio']:g} times that "
            f"expected at origination and higher by {percent(policy.get('stage_floor', 0))}{exempt}."
        )
    if (movement := analysis.provision.movement) is not None:
        by_stage = pandas.DataFrame(movement).rename(columns={stage: f"Stage {stage}" for stage in (1, 2, 3)})
        tables.append(Table.of_money("Movement since the last provision", by_stage))
        notes += MOVEMENT_NOTES
    if len(ecl.treatments):
        tables.append(Table("Treatments of odd rows", ecl.treatments, ["exposure"]))
    if len(ecl.by_scenario) > 1:
        scenarios = pandas.DataFrame({"weight": ecl.weights, "ECL": ecl.by_scenario})
        tables.append(Table.of_money("Provision by scenario", scenarios, "weight"))
    if analysis.stress is None:
        under = "without a scenario"
    elif len(ecl.by_scenario) == 1:
        under = f"under the one scenario given, {ecl.by_scenario.index[0]!r}"
    else:
        under = f"weighted over {len(ecl.by_scenario)} scenarios"
    lead = (
        f"The expected credit loss under IFRS 9 is {figure(ecl.total)}, from {analysis.provision.model}, {under}. "
        f"It is as of {ecl.as_of:%Y-%m-%d}."
    )
    return [Section("provision", "The provision", [lead], tables, notes)]


def _lgd_cycle(analysis: Analysis) -> list[Section]:
    """Return the section on what moving LGDs add, or none if they are constant."""
    if (effect := analysis.lgd_effect) is None:
        return []
    added = effect["added"]
    parts = [f"{brief(added.iloc[2])} to next year's capital"]
    if analysis.stress is not None:
        parts.append(
            f"up to {brief(added[added.index.str.startswith('Expected')].max())} to a scenario's expected loss"
        )
    if analysis.provision is not None:
        parts.append(f"{brief(added['Provision'])} to the provision")
    lead = f"LGDs move with the default rate (lgd_cycle). That adds {', and '.join(parts)}."
    note = "The long-run expected loss stays PD times LGD, so in a calm year LGDs are below their long-run level."
    table = Table.of_money("With constant LGDs, and with moving ones", effect)
    return [Section("lgd", "LGD in the cycle", [lead], [table], [note])]


def _risk(analysis: Analysis) -> Section:
    """Return the section on risk contributions and name concentration."""
    level, losses = analysis.options.level, analysis.answer.losses
    tables, lead = [], []
    for name, values in analysis.shares.items():
        values = values.assign(share=values["expected_shortfall"] / (losses.expected_shortfall(level) or 1))
        values = values.set_axis(["exposure", "contribution to ES", "share of ES"], axis=1).rename_axis(name)
        tables.append(
            Table.of_money("The largest obligors" if name == "obligor" else f"Risk by {name}", values, "share of ES")
        )
    if (granular_var := analysis.granular_var) is not None:
        var = losses.value_at_risk(level)
        lead.append(
            f"Spread over very many obligors, the same exposures would have a VaR of {brief(granular_var)}. "
            f"Concentration {'adds' if var >= granular_var else 'takes off'} {brief(abs(var - granular_var))}."
        )
    return Section("risk", "Where the risk sits", lead, tables)


def _backtests(analysis: Analysis) -> list[Table]:
    """Return a table of scores for the models of defaults and one for the recession probit, if they have any."""
    defaults, recessions, title, shares = {}, {}, "Backtests, one period ahead", ["95% coverage"]
    for name, test in analysis.backtests.items():
        scores, row = test.scores, dict[str, Any](periods=_span(test.table.index))
        if "log_score" in scores:
            row["log score"] = scores["log_score"]
        else:
            row["CRPS"] = scores["crps"]
            title, shares = "Backtests of the default rate a year ahead, at the estimates", ["CRPS", "95% coverage"]
        if "brier" in scores:
            recessions[name] = row | {"Brier score": scores["brier"], "AUC": scores["auc"]}
        else:
            breaches = f"{scores['breaches']:.0f} of {scores['forecasts']:.0f}"
            defaults[name] = row | {"95% coverage": scores["coverage"], "99% VaR breaches": breaches}
    found = [(title, defaults, shares), ("Backtest of the recession forecast, dated a year late", recessions, [])]
    return [
        Table(title, pandas.DataFrame.from_dict(rows, orient="index"), [], shares)
        for title, rows, shares in found
        if rows
    ]


def _trust(analysis: Analysis, found: list[str]) -> Section:
    """Return the section on the challengers, backtests and diagnostics, which opens with the findings."""
    names, model, lead = _measure_names(analysis), analysis.answer.model, list(found)
    models = analysis.challengers.rename(columns=names | {"pd": "PD", "llf": "log-likelihood", "aic": "AIC"})
    tables = [
        Table.of_money("The challengers: next year at each model's estimates", models[["PD", *names.values()]], "PD"),
        Table("The models' fit", models[["rho", "log-likelihood", "AIC"]].dropna(axis=1, how="all")),
        *_backtests(analysis),
    ]
    if (tests := analysis.diagnostics) is not None:
        tables.append(
            Table(
                f"Diagnostics of {model}", tests[["test", "statistic", "pvalue"]].rename(columns={"pvalue": "p-value"})
            )
        )
        if rejected := list(tests.index[tests["pvalue"] < _SIGNIFICANCE]):
            failed = " and of ".join(rejected)
            lead.append(f"{model}'s residuals fail the test of {failed}, so its tail may be misjudged.")
    if analysis.influence is not None:
        largest = analysis.influence["cooks_distance"].nlargest(_INFLUENTIAL).to_frame("Cook's distance")
        tables.append(Table("The most influential periods (above 1, a period dominates)", largest))
    if analysis.forecast is not None:
        columns = ["mean", "median", "2.5%", "97.5%", "cumulative PD"]
        under = "under the scenarios" if analysis.stress else "of the history's default rate"
        tables.append(
            Table(f"Conditional forecast {under} (ProbitAR)", analysis.forecast.set_axis(columns, axis=1), [], columns)
        )
    notes = [
        "PD is the portfolio's, weighted by each loan's loss on default, and rho the asset correlation. Likelihoods "
        "are shown only for models of the same observations. A backtest forecasts each period by the model refitted "
        "on earlier data alone; a higher log score is better, and a lower CRPS."
    ]
    notes += [
        for_command(f"{name}: {test.warnings_note}") for name, test in analysis.backtests.items() if test.warnings_note
    ]
    return Section("trust", "Whether to trust it", lead, tables, notes)


def _record(analysis: Analysis) -> dict[str, str]:
    """What it takes to repeat the report."""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels"))
    excluded = [
        span.start if span.start == span.stop else f"{span.start} to {span.stop}" for span in analysis.inputs.exclude
    ]
    return {
        **{role[0].upper() + role[1:]: source for role, source in analysis.inputs.sources.items()},
        "Total exposure": f"{analysis.book.total_exposure:,.2f}".removesuffix(".00"),
        "Level": f"{analysis.options.level:.10g}",
        "Model": f"--model {analysis.answer.fit.name or analysis.answer.model}",
        "Regressors of ProbitAR": ", ".join(analysis.inputs.regressors.terms) or "none",
        "Excluded periods": ", ".join(excluded) or "none",
        "Command": analysis.options.command,
        "Version": f"defaultcycle {__version__}; Python {platform.python_version()}, {libraries}",
    }
