"""A provision on a real tape: age, the reporting date, odd rows, stages and the movement."""

import json
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import ndtr

import defaultcycle as dc
from defaultcycle.errors import IdentificationWarning, PlausibilityWarning, UnusedInputWarning


def paths(rates, start="2025", freq="Y", long_run=0.02):
    return dc.Outlook.from_paths(
        pd.Series(rates, pd.period_range(start, periods=len(rates), freq=freq)), long_run=long_run
    )


STEADY = paths([0.02] * 3)
LOAN = pd.DataFrame({"exposure": [1000.0], "lgd": 0.5, "stage": 2, "maturity": 1.0}, ["L1"])
MODELS = {"VasicekFit": {}, "GammaPoissonMixture": {}, "ERPoissonMixture": {"recession": "bad"}}


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product(
        [range(2000, 2020), range(8), ["A", "B"]], names=["year", "age", "grade"]
    ).to_frame(index=False)
    factor, macro = np.repeat(rng.standard_normal((2, 20)), 16, axis=1)
    pds = ndtr(-2.8 + 0.4 * np.log1p(rows["age"]) + 0.3 * (rows["grade"] == "B") + 0.1 * factor + 0.1 * macro)
    return rows.assign(n=5000, d=rng.binomial(5000, pds), macro=macro, bad=1 * (factor > 0.5))


def aged(panel, formula="d ~ bs(age, 4) + grade", model="VasicekFit", **options):
    options = {"obligors": "n", "period": "year", "age": "age"} | MODELS[model] | options
    return getattr(dc, model).from_formula(formula, panel, **options).fit()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("steps", [2, 12])
def test_a_loan_gets_older_during_the_outlook_and_after_it(panel, model, steps):
    fit = aged(panel, model=model)
    book = pd.DataFrame({"exposure": 1.0, "age": [0, 3, 20], "grade": list("ABA"), "maturity": 12, "stage": 2})
    by_age = {g: fit.outlook(1).term_structure(pd.DataFrame({"age": range(8), "grade": g})).to_numpy()[0] for g in "AB"}
    right = [
        1 - np.prod(1 - by_age[g][np.minimum(age + np.arange(12), 7)]) for age, g in zip(book["age"], book["grade"])
    ]
    assert_allclose(fit.outlook(steps).expected_credit_loss(book).table["pd_lifetime"], right, rtol=1e-6)
    if steps == 12:
        assert fit.outlook(steps).loss_distribution(book.assign(count=100)).mean() == pytest.approx(100 * sum(right))


def test_after_a_scenario_only_the_macro_terms_revert(panel):
    fit = aged(panel, "d ~ np.log1p(age) + macro")
    outlook = fit.outlook(2, pd.DataFrame({"macro": 2.0}, [2020, 2021]))
    stressed = fit.predict(pd.DataFrame({"age": [1, 2], "macro": 2.0}))
    on_own_scale = fit.params[["Intercept", "np.log1p(age)", "macro"]].to_numpy()
    z, rho = fit.factor.to_numpy(), fit.params["rho"]
    macro = panel.groupby("year")["macro"].first().to_numpy()
    later = [
        ndtr(
            (on_own_scale[0] + on_own_scale[1] * np.log1p(age) + on_own_scale[2] * macro - rho**0.5 * z)
            / (1 - rho) ** 0.5
        ).mean()
        for age in (3, 4, 5)
    ]
    found = outlook.expected_credit_loss(LOAN.assign(age=1, maturity=5), reversion=0).table["pd_lifetime"]
    assert_allclose(found, 1 - np.prod(1 - np.append(stressed, later)), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::defaultcycle.errors.BoundaryWarning")  # The grades share one factor.
def test_age_with_several_cycles_estimation_error_and_own_pds(panel):
    fit, book = aged(panel, factor_by="grade"), LOAN.assign(age=0, grade="B", maturity=6)
    right = 500 * (1 - np.prod(1 - fit.predict(pd.DataFrame({"age": range(6), "grade": "B"}))))
    assert fit.outlook(2).expected_credit_loss(book).total == pytest.approx(right)
    low, high = aged(panel).outlook(2, uncertainty=True).expected_credit_loss(book).interval()
    assert 0.7 * right < low < right < high < 1.4 * right
    assert fit.outlook(2).expected_credit_loss(book, pd=0.02).total == pytest.approx(500 * (1 - 0.98**6))


def test_an_age_that_is_held_a_vintage_and_a_negative_age(panel):
    with pytest.warns(PlausibilityWarning, match="age='age'"):
        aged(panel, age=None).outlook(3).term_structure(LOAN.assign(age=1, grade="A"))
    with pytest.warns(IdentificationWarning, match="collinear"):
        aged(panel.assign(vintage=(panel["year"] - panel["age"] - 2005) / 10), "d ~ np.log1p(age) + vintage")
    with pytest.raises(dc.DataError, match="'age' is -1 in row L1"):
        aged(panel).outlook(3).term_structure(LOAN.assign(age=-1, grade="A"))
    with pytest.raises(dc.DataError, match="must name one of"):
        aged(panel, "d ~ grade")


def test_the_provision_matches_the_losses_of_a_simulated_book_through_a_cycle(panel):
    fit, rng = aged(panel, "d ~ np.log1p(age)", ar=1), np.random.default_rng(1)
    book = pd.DataFrame({"exposure": 1.0, "age": [0, 2, 5], "maturity": [7, 5, 2], "stage": 2, "eir": 0.05})
    level, slope, rho, phi = fit.params
    z, alive, lost = rng.standard_normal(4000), np.full((4000, 3), 1000), 0
    for t in range(7):
        rates = ndtr((level + slope * np.log1p(book["age"].to_numpy() + t) - rho**0.5 * z[:, None]) / (1 - rho) ** 0.5)
        defaults = rng.binomial(alive, rates) * (t < book["maturity"].to_numpy())
        alive, lost = alive - defaults, lost + defaults.sum(axis=1) / 1.05 ** (t + 1)
        z = phi * z + np.sqrt(1 - phi**2) * rng.standard_normal(4000)
    total = fit.outlook(7, conditional=False).expected_credit_loss(book.assign(count=1000)).total
    assert total == pytest.approx(lost.mean(), abs=3 * lost.std() / 4000**0.5)


@pytest.mark.parametrize("months", [0, 1, 5, 14, 40])
def test_the_reporting_date_against_a_plain_loop(months):
    hazards = np.append([0.01, 0.03, 0.05, 0.02], np.full(200, 0.01))
    book, now = oracles.loan_tape(30, years=6).assign(stage=2), months / 3
    as_of = (pd.Period("2024-12") + months).end_time.date()
    found = paths(hazards[:4], "2025Q1", "Q", 0.01).expected_credit_loss(book, as_of=as_of, reversion=0).table

    def defaulted(time):
        return np.interp(time, np.arange(len(hazards) + 1), np.append(0, 1 - np.cumprod(1 - hazards)))

    for loan, row in zip(book.itertuples(), found.itertuples()):
        n, i = 4 * loan.maturity, (1 + loan.eir) ** 0.25 - 1
        for horizon, ecl, pd_ in [(min(n, 4), row.ecl_12m, row.pd_12m), (n, row.ecl_lifetime, row.pd_lifetime)]:
            cuts, total = [0, *(t - now for t in range(200) if 0 < t - now < horizon), horizon], 0
            for start, end in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
                left = 1 if loan.amortisation == "bullet" else 1 - start / n
                if loan.amortisation == "annuity" and i > 0:
                    left = (1 - (1 + i) ** (start - n)) / (1 - (1 + i) ** -n)
                ead = (loan.exposure * left + loan.undrawn * loan.ccf) * (1 - loan.prepayment) ** (start / 4)
                total += (defaulted(now + end) - defaulted(now + start)) * loan.lgd * ead / (1 + i) ** end
            alive = 1 - defaulted(now)
            assert_allclose([ecl, pd_], [total / alive, (defaulted(now + horizon) - defaulted(now)) / alive])


def test_a_tapes_own_dates():
    dated = LOAN.assign(maturity="2027-06-30", reporting_date="2026-06-30")
    found = STEADY.expected_credit_loss(dated)
    assert (found.total, found.as_of) == (pytest.approx(10), pd.Timestamp("2026-06-30"))
    assert "bridges the gap to the reporting date, 2026-06-30" in " ".join(found.notes())
    stacked = pd.concat([dated.assign(reporting_date="2026-05-31", exposure=5e6), dated])
    with pytest.warns(UnusedInputWarning, match="1 rows of 2026-06-30 are used"):
        assert STEADY.expected_credit_loss(stacked, pd=[0.5, 0.02]).total == pytest.approx(10)
    with pytest.raises(dc.DataError, match="before the history's end"):
        STEADY.expected_credit_loss(LOAN, as_of="2024-11-30")


@pytest.mark.parametrize(
    ("terms", "options", "total", "treatment"),
    [
        ({"maturity": "2024-12-31", "amortisation": "linear"}, {}, 10, "Due or overdue"),
        ({"maturity": np.nan}, {}, 10, "Without an end"),
        ({"maturity": "9999-12-31"}, {}, 10, "Without an end"),
        ({"stage": 1, "maturity": 2, "days_past_due": 31}, {}, 19.8, "Over 30 days past due"),
        ({"stage": 1, "DPD": 91}, {}, 500, "Over 90 days past due"),
        ({"undrawn": 1000, "cancellable": "yes"}, {"standard": "cecl"}, 10, "Cancellable commitment"),
        ({"eir_pct": 300}, {}, 2.5, "Interest of 100% or more"),
        ({"undrawn": 0, "ccf": np.nan}, {}, 10, "Blank that cannot matter"),
        ({"stage": 3, "eir": np.nan, "amortisation": None}, {}, 500, "Blank that cannot matter"),
    ],
)
def test_each_odd_row_has_a_stated_treatment(terms, options, total, treatment):
    found = STEADY.expected_credit_loss(LOAN.assign(**terms), **options)
    assert found.total == pytest.approx(total)
    assert found.treatments[["loans", "exposure"]].to_dict("index") == {treatment: {"loans": 1, "exposure": 1000}}
    assert treatment in str(found.summary())


@pytest.mark.parametrize("terms", [{"undrawn": 5, "ccf": np.nan}, {"eir": np.nan}, {"amortisation": None}])
def test_a_blank_that_matters_is_refused(terms):
    with pytest.raises(dc.DataError, match="missing in row L1"):
        STEADY.expected_credit_loss(LOAN.assign(**terms))


def test_stages():
    cases = [  # The PD now is 2% a year, and 0.5% over the last loan's three months.
        (0.011, 1, 0, 3, 1, "no significant increase"),
        (0.01, 1, 0, 3, 2, "significant increase in PD"),
        (0.02, 1, 30, 3, 1, "no significant increase"),
        (0.02, 1, 31, 3, 2, "over 30 days past due"),
        (0.02, 1, 91, 3, 3, "over 90 days past due"),
        (np.nan, 3, 0, 3, 3, "in default"),
        (0.02, 2, 0, 3, 2, "given stage"),
        (0.005, 1, 0, 0.25, 1, "low credit risk"),
    ]
    book = pd.DataFrame(cases, columns=["first", "stage", "days_past_due", "maturity", "right", "why"]).assign(
        exposure=1
    )
    found = STEADY.stages(book, origination="first", ratio=2, low_risk=0.01)
    assert found.to_numpy().tolist() == book[["right", "why"]].to_numpy().tolist()
    assert STEADY.stages(book, origination="first", ratio=2, floor=0.011)["stage"][1] == 1


def views(level, start="2025Q1"):
    scenarios = {"base": paths([level] * 6, start, "Q", 0.01), "bad": paths([3 * level] * 6, start, "Q", 0.01)}
    return dc.Outlook.mixture(scenarios, [0.7, 0.3])


def two_tapes():
    old = oracles.loan_tape(60, years=8).rename(index="L{}".format)
    old["maturity"] = pd.Timestamp("2025-01-31") + pd.to_timedelta((365 * old["maturity"]).round(), "D")
    new = old.assign(exposure=0.9 * old["exposure"], pd=1.3 * old["pd"])
    new["stage"] = np.where(old["stage"] == 3, 3, np.resize([1, 2, 1, 3], 60))
    return old.iloc[:50], new.iloc[5:].iloc[::-1]


@pytest.mark.parametrize("through_a_file", [False, True])
def test_a_movement_changes_one_input_at_a_time(tmp_path, through_a_file):
    (old, new), before, after = two_tapes(), views(0.01), views(0.015, "2025Q2")

    def provision(outlook, book, as_of="2025-04-30"):
        return outlook.expected_credit_loss(book, pd="pd", pd_periods=4, as_of=as_of)

    first, last, both = provision(before, old, "2025-01-31"), provision(after, new), old.index[5:]
    steps = [first, provision(before, old), provision(before, old.assign(stage=new["stage"]).loc[both])]
    totals = [step.table["ecl"][both].sum() for step in [*steps, provision(before, new), last]]
    if through_a_file:
        first.save(tmp_path / "january")
        first = dc.load(tmp_path / "january")
    found = last.movement(first)
    right = [first.total, totals[0] - first.total, last.total - totals[-1], *np.diff(totals), last.total]
    assert_allclose(found["total"], right, rtol=1e-6)
    assert_allclose(found.iloc[:-1].sum(), found.loc["closing"], rtol=1e-12)
    assert_allclose(found.loc["closing", [1, 2, 3]], last.by("stage")["ecl"])
    assert "Another order" in str(found.summary())
    assert len(found.plot(Figure().subplots()).axes[0].patches) == 8


def test_nothing_moves_if_nothing_changes_and_a_file_opens_whole(tmp_path, panel):
    book = (
        oracles.loan_tape(20).assign(age=np.arange(20) % 8, grade="A").set_index(["grade", np.arange(20)], drop=False)
    )
    found = aged(panel).outlook(2, uncertainty=True).expected_credit_loss(book, as_of="2020-03-31")
    found.save(tmp_path / "p.json")
    opened = dc.load(tmp_path / "p.json")
    assert str(opened.summary()) == str(found.summary())
    pd.testing.assert_frame_equal(opened.table, found.table, check_index_type=False)
    assert_allclose(opened.by("amortisation", periods=True), found.by("amortisation", periods=True), rtol=1e-7)
    assert_allclose(found.movement(opened).iloc[1:-1], 0, atol=1e-12)


def test_a_new_score_is_the_loans_change_even_after_a_file(tmp_path, panel):
    outlook = aged(panel.assign(score=1.0 * (panel["grade"] == "B")), "d ~ age + score").outlook(3)
    old, new = (outlook.expected_credit_loss(LOAN.assign(age=1, score=score, maturity=5)) for score in (0.2, 0.7))
    old.save(tmp_path / "p.json")
    assert new.movement(dc.load(tmp_path / "p.json"))["total"]["loans"] == pytest.approx(new.total - old.total)


def test_a_provision_of_format_1_opens():
    folder = Path(__file__).parents[1] / "saved" / "provision-format-1"
    expected = json.loads((folder / "expected.json").read_text())
    opened, new = dc.load(folder / "provision.json"), two_tapes()[1]
    last = views(0.015, "2025Q2").expected_credit_loss(new, pd="pd", pd_periods=4, as_of="2025-04-30")
    assert opened.total == expected["total"]
    assert_allclose(last.movement(opened)["total"], expected["movement"])


def test_what_a_movement_refuses(tmp_path):
    once, twice = (STEADY.expected_credit_loss(book) for book in (LOAN, pd.concat([LOAN, LOAN])))
    with pytest.raises(dc.DataError, match="repeats 'L1', in row 2"):
        twice.movement(once)
    with pytest.raises(dc.DataError, match="other way round"):
        once.movement(STEADY.expected_credit_loss(LOAN, as_of="2025-06-30"))
    (tmp_path / "p.json").write_text('{"answer": 1}')
    with pytest.raises(dc.DataError, match="not a saved provision"):
        dc.load(tmp_path / "p.json")


def _partition_ecl(part, outlook):
    return outlook.expected_credit_loss(part, pd="pd", pd_periods=4).table["ecl"]


def test_a_partitioned_tape_on_a_dask_cluster(tmp_path):
    distributed, dd = pytest.importorskip("dask.distributed"), pytest.importorskip("dask.dataframe")
    book, outlook = oracles.loan_tape(12_000), views(0.01)
    dd.from_pandas(book, npartitions=4).to_parquet(tmp_path / "tape")
    with distributed.Client(n_workers=2, processes=False, dashboard_address=None):
        parts = (
            dd.read_parquet(tmp_path / "tape").map_partitions(_partition_ecl, outlook, meta=("ecl", float)).compute()
        )
    assert_allclose(parts.sort_index(), _partition_ecl(book, outlook), rtol=1e-6)
