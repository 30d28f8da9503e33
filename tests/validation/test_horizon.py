"""Backtests over several steps, their scores and their tests; and selection with the options for real histories."""

import numpy as np
import pandas as pd
import pytest
from cases import EVERY_CASE, SERIES
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import ndtr

import defaultcycle as dc
from defaultcycle.validation.scores import calibration_tests

backtest = dc.validation.backtest
LOANS = dc.datasets.load("us_loan_performance").loc[:"2019Q4"].assign(rate=lambda d: d.card_chargeoff / 4)
pytestmark = pytest.mark.filterwarnings("ignore::defaultcycle.errors.DominantPeriodWarning")


@pytest.mark.parametrize("uncertainty", [False, True])
@pytest.mark.parametrize("options", [{}, {"lags": "auto", "dist": "t"}])
def test_a_window_is_the_loss_distribution_of_a_fit_on_the_past(options, uncertainty):
    model = dc.ProbitAR.from_formula("rate ~ 1", LOANS.loc[:"2009Q1"], **options)
    table = backtest(model, steps=4, start="2008Q1", uncertainty=uncertainty).table
    assert list(table.index.astype(str)) == ["2008Q1", "2008Q2"]
    past = dc.ProbitAR.from_formula("rate ~ 1", LOANS.loc[:"2007Q4"], **options).fit()
    law, row = (
        past.loss_distribution(pd.DataFrame({"exposure": [1], "count": 10**8}), 4, uncertainty=uncertainty),
        table.iloc[0],
    )
    assert_allclose(row.observed, 1 - np.prod(1 - LOANS.rate.loc["2008"]))
    assert_allclose(row.pit, law.cdf(1e8 * row.observed), atol=0.007)
    assert_allclose(list(row[["lower", "upper", "value_at_risk"]]), law.ppf([0.025, 0.975, 0.99]) / 1e8, rtol=0.02)
    grid = np.linspace(0, 0.3, 6001)
    assert_allclose(row.crps, integrate.trapezoid((law.cdf(1e8 * grid) - (grid >= row.observed)) ** 2, grid), rtol=0.02)


def test_the_crps_of_one_period_is_the_integral():
    rates = backtest(dc.VasicekFit(SERIES.rate), start=SERIES.index[-1]).table.iloc[0]
    fit = dc.VasicekFit(SERIES.rate[:-1]).fit()
    law, grid = dc.Vasicek(fit.forecast().iloc[0], fit.params["rho"]), np.linspace(0, 1, 400_001)
    assert_allclose(rates.crps, integrate.trapezoid((law.cdf(grid) - (grid >= rates.observed)) ** 2, grid), rtol=0.01)
    counts = backtest(dc.VasicekFit(SERIES.defaults, obligors=SERIES.obligors), start=SERIES.index[-1]).table.iloc[0]
    fit, n = dc.VasicekFit(SERIES.defaults[:-1], obligors=SERIES.obligors[:-1]).fit(), int(SERIES.obligors.iloc[-1])
    grid = np.arange(n + 1)
    assert_allclose(
        counts.crps, np.sum((fit.loss_distribution(n).cdf(grid) - (grid >= counts.observed)) ** 2), rtol=0.01
    )


def test_counts_keep_their_sampling_noise():
    rng = np.random.default_rng(0)
    defaults = rng.binomial(300, ndtr(-2 + 0.05 * rng.standard_normal(400)))
    test = backtest(dc.GammaPoissonMixture(defaults, obligors=300), steps=3, start=250)
    assert 0.9 < test.scores["coverage"] <= 0.99 and test.scores["pit_pvalue"] > 0.05
    assert_allclose(test.table.observed.iloc[0], 1 - np.prod(1 - defaults[250:253] / 300))
    without_obligors = backtest(dc.GammaPoissonMixture(defaults), steps=3, start=397).table
    assert without_obligors.observed.iloc[0] == defaults[-3:].sum()


@pytest.mark.filterwarnings("ignore::defaultcycle.FitWarning")
@pytest.mark.parametrize("name", [name for name in EVERY_CASE if name != "probit"])
def test_every_model_of_defaults_is_scored_over_several_steps(name):
    fit = EVERY_CASE[name].fit()
    start = fit.sample.periods[-2]
    two, one = backtest(fit, steps=2, start=start), backtest(fit, start=start).table
    assert set(two.table.index) == {start} and two.table.pit.between(0, 1).all() and (two.table.crps > 0).all()
    if not fit.model.counted and "censor" not in name:
        assert_allclose(two.table.observed, 1 - np.prod(1 - one.observed.to_numpy().reshape(2, -1), axis=0))
    assert two.plot(Figure().subplots()).axes[0].get_ylabel() == "default rate over 2 periods"


def test_only_a_stress_tests_backtest_sees_the_macro_path_and_it_says_so():
    def run(model, data, **options):
        return backtest(model.from_formula("rate ~ dlog(unemployment)", data), steps=4, start="2019Q1", **options)

    slump = LOANS.assign(unemployment=LOANS.unemployment.mask(LOANS.index >= "2019Q1", 9))
    assert run(dc.ProbitAR, LOANS).table.equals(run(dc.ProbitAR, slump).table)
    given = run(dc.ProbitAR, slump, true_macro=True)
    past = dc.ProbitAR.from_formula("rate ~ dlog(unemployment)", LOANS.loc[:"2018Q4"]).fit()
    assert_allclose(given.table["mean"], past.term_structure(4, slump.loc["2019"]).cumulative.iloc[-1], rtol=0.003)
    assert "backtest of the stress test" in " ".join(given.notes)
    with pytest.warns(dc.errors.ConditionalForecastWarning, match="backtest of the stress test"):
        run(dc.VasicekFit, LOANS)


def test_a_window_with_an_excluded_period_is_left_out():
    model = dc.ProbitAR(LOANS.rate, exclude=["2018Q3"])
    assert list(backtest(model, steps=4, start="2017Q3").table.index.astype(str)) == ["2017Q3", "2018Q4", "2019Q1"]
    with pytest.raises(dc.DataError, match="No 4 periods in a row"):
        backtest(model, steps=4, start="2019Q3")


def test_the_tests_keep_their_size_on_overlapping_windows_and_see_a_tail_that_is_too_thin():
    def rejections(scale):
        found = []
        for shocks in np.random.default_rng(0).standard_normal((100, 123)):
            pit = stats.norm.cdf(scale * np.convolve(shocks, np.ones(4) / 2, "valid"))
            table = pd.DataFrame({"pit": pit, "atom": 0, "breach": pit > 0.99, "covered": abs(pit - 0.5) < 0.475})
            found.append(calibration_tests(table, np.arange(120) % 4, 0.05, 0.99))
        return (pd.DataFrame(found) < 0.05).mean()

    assert (rejections(1) <= 0.06).all() and rejections(2)[["breach_pvalue", "coverage_pvalue"]].min() > 0.8


def test_select_takes_the_order_and_averages_fat_tailed_outlooks():
    signs = {"dlog(unemployment)": +1, "gdp_growth": -1}
    found = dc.validation.select(dc.ProbitAR, "rate", signs, LOANS, ar_lags=3, fit={"method": "ols"})
    assert "ar.L3" in found.best.params
    found = dc.validation.select(dc.ProbitAR, "rate", signs, LOANS, ar_lags="auto", dist="t")
    means = [
        dc.ProbitAR.from_formula(formula, LOANS[1:] if "dlog" not in formula else LOANS, lags="auto", dist="t").fit()
        for formula in found.table.formula
    ]
    expected = found.table.weight @ np.array([fit.forecast(8) for fit in means])
    assert_allclose(found.outlook(8).get_forecast().predicted_mean, expected, rtol=0.003)
    with pytest.raises(dc.DataError, match="ar_lags= is the order of ProbitAR"):
        dc.validation.select(dc.VasicekFit, "rate", signs, LOANS, ar_lags=2)


def test_counts_and_their_loans_have_the_same_weights():
    rng = np.random.default_rng(1)
    counts = pd.DataFrame({"year": np.repeat(1990 + np.arange(20), 2), "x": np.repeat(rng.normal(size=20), 2)})
    counts = counts.assign(score=[0, 1] * 20, n=300)
    counts["d"] = rng.binomial(
        300, ndtr(-1.8 + 0.1 * counts.x + 0.1 * counts.score + np.repeat(rng.normal(0, 0.2, 20), 2))
    )
    rows = counts.loc[counts.index.repeat(300)].reset_index(drop=True)
    rows = rows.assign(d=1 * (np.tile(np.arange(300), 40) < rows.d), n=1)
    found = [
        dc.validation.select(dc.VasicekFit, "d", {"x": 1, "score": 1}, data, obligors="n", period="year").inclusion
        for data in (counts, rows)
    ]
    assert_allclose(*found, atol=1e-5)


def test_only_applied_parameters_are_tested_for_their_level():
    probit = -2.3 + 0.2 * np.random.default_rng(1).standard_normal(120)
    fit = dc.VasicekFit(pd.Series(ndtr(probit[:80]))).fit()
    same, shifted = (fit.apply(pd.Series(ndtr(probit + shift))[80:]).diagnostics() for shift in (0, 0.2))
    assert "level" not in fit.diagnostics().index and shifted.pvalue["level"] < 0.001 < 0.05 < same.pvalue["level"]
