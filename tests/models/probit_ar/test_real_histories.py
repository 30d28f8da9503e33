"""The options for real histories, against a plain recursion, plain simulation, and what happened."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr, ndtri, softmax
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tsa.ar_model import AutoReg

import defaultcycle as dc

REAL = {"lags": "auto", "dist": "t"}
LOANS = dc.datasets.load("us_loan_performance").assign(
    mortgage=lambda d: d.mortgage_delinquency / 4, card=lambda d: d.card_chargeoff / 4
)
TO_2007 = LOANS.loc[:"2007Q4"]
BIG = 10**7


def simulated(seed, periods=80, ar=0.8, sd=0.04, drive=0.0, freq="Q"):
    shocks, y = sd * np.random.default_rng(seed).standard_normal(periods) + drive, np.zeros(periods)
    for t in range(periods):
        y[t] = ar * y[t - 1] + shocks[t]
    return pd.DataFrame({"rate": ndtr(y - 2.4)}, pd.period_range("2000", periods=periods, freq=freq))


def west_and_harrison(rates):
    """Each candidate by the Kalman filter's own steps, on probits centred on the first five."""
    centre, found = ndtri(rates[:5]).mean(), []
    y = ndtri(rates) - centre
    for order in range(1, 6):
        for discount in (0.8, 0.9, 1):
            for scale in (0.003, 0.01, 0.03, 0.1, 0.3):
                m, cov = np.eye(order + 1)[1], np.diag([1, 0.5, 0.5, 0.5 / 2, 0.5 / 3, 0.5 / 4][: order + 1]) ** 2
                n, s, evidence = 3, scale**2, 0
                for t in range(5, len(y)):
                    x, n = np.append(1, y[t - order : t][::-1]), discount * n
                    error, q = y[t] - x @ m, x @ cov @ x + s
                    evidence += stats.t.logpdf(error, n, scale=np.sqrt(q))
                    gain, ratio = cov @ x / q, (n + error**2 / q) / (n + 1)
                    m, cov, s, n = m + gain * error, ratio * (cov - np.outer(gain, gain) * q), ratio * s, n + 1
                found.append({"order": order, "evidence": evidence, "m": m, "s": s, "n": discount * n})
    table = pd.DataFrame(found)
    return table.assign(weight=softmax(table.evidence)), centre


@pytest.fixture(scope="module")
def mortgages():
    return dc.ProbitAR.from_formula("mortgage ~ 1", TO_2007, **REAL).fit()


@pytest.fixture(scope="module")
def candidates():
    return west_and_harrison(TO_2007.mortgage.to_numpy())


def test_the_weights_and_the_likeliest_equation_are_the_filters(mortgages, candidates):
    table, centre = candidates
    weights = table.groupby("order").weight.sum()
    assert_allclose(mortgages.order_weights, weights, rtol=1e-7)
    best = table.loc[table[table.order == weights.idxmax()].weight.idxmax()]
    assert_allclose(mortgages.params, [best.m[0] + centre * (1 - best.m[1:].sum()), *best.m[1:], best.s], rtol=1e-7)
    assert f"{weights.max():.0%}" in str(mortgages.summary())


def test_next_years_loss_is_that_of_plain_simulation(mortgages, candidates):
    (table, centre), rng, losses = candidates, np.random.default_rng(0), []
    for row, paths in zip(table.itertuples(), rng.multinomial(10**6, table.weight)):
        scale = np.sqrt(row.s * row.n / rng.chisquare(row.n, paths))
        lags, alive = [np.full(paths, y - centre) for y in ndtri(TO_2007.mortgage.to_numpy())[::-1][: row.order]], 1
        for _ in range(4):
            y = row.m[0] + row.m[1:] @ lags + scale * rng.standard_normal(paths)
            lags, alive = [y, *lags[:-1]], alive * ndtr(-y - centre)
        losses.append(BIG * (1 - alive))
    found, levels, losses = mortgages.loss_distribution(BIG, 4), [0.025, 0.5, 0.99, 0.999], np.concatenate(losses)
    assert_allclose(found.ppf(levels), np.quantile(losses, levels), rtol=0.015)
    assert_allclose(found.mean(), losses.mean(), rtol=0.002)


@pytest.mark.parametrize("obligors", [None, 10**6])
def test_the_var_of_2007_covers_2008_where_the_papers_does_not(obligors):
    data = TO_2007.assign(y=np.rint(TO_2007.mortgage * obligors) if obligors else TO_2007.mortgage)
    real = dc.ProbitAR.from_formula("y ~ 1", data, obligors=obligors, **REAL).fit()
    paper = dc.ProbitAR.from_formula("y ~ 1", data, obligors=obligors).fit(method="ols")
    var = [fit.loss_distribution(BIG, 4, uncertainty=True).value_at_risk(0.99) / BIG for fit in (paper, real)]
    assert var[0] < 1 - np.prod(1 - LOANS.mortgage.loc["2008"]) < var[1]


@pytest.mark.parametrize("sd", [0.005, 0.04, 0.2])
def test_where_the_paper_is_right_little_is_lost(sd):
    ratios = []
    for seed in range(9):
        data = simulated(seed, sd=sd)
        fits = dc.ProbitAR(data.rate, **REAL).fit(), dc.ProbitAR(data.rate).fit(method="ols")
        real, paper = (fit.get_forecast(4, uncertainty=True).quantile(0.99).iloc[-1] for fit in fits)
        ratios.append(real / paper)
    assert 0.95 < np.median(ratios) < 1.2


def test_the_first_year_is_the_same_in_a_lifetime_and_the_rest_stays_sensible(mortgages):
    year, life = (mortgages.forecast(steps, uncertainty=True) for steps in (4, 120))
    assert_allclose(life[:4], year, rtol=1e-12)
    assert life.max() < 2 * TO_2007.mortgage.max()
    assert_allclose(life.iloc[-1], TO_2007.mortgage.mean(), rtol=0.15)


def test_own_pds_follow_the_history_and_the_average_year_keeps_them(mortgages):
    outlook = mortgages.outlook(4, uncertainty=True)
    assert_allclose(outlook.term_structure(pd=TO_2007.mortgage.mean()), outlook.term_structure(), rtol=1e-6)
    for average in (mortgages.average_outlook(4), mortgages.outlook(4, conditional=False, uncertainty=True)):
        assert_allclose(average.term_structure(pd=0.02, pd_periods=4).iloc[-1], 0.02, rtol=1e-3)
        assert_allclose(average.get_forecast().predicted_mean, TO_2007.mortgage.mean(), rtol=0.05)
    book = pd.DataFrame({"exposure": [100.0], "maturity": 30, "stage": 2})
    provision = outlook.expected_credit_loss(book)
    low, high = provision.interval()
    assert low < provision.total < high
    assert_allclose(provision.total, 100 * (1 - (1 - TO_2007.mortgage.mean()) ** 120), rtol=0.1)


def test_the_macro_impact_persists_as_in_plain_simulation():
    fit = dc.ProbitAR.from_formula("card ~ dlog(unemployment)", LOANS.loc[:"2008Q2"], seasonal=True).fit(method="ols")
    p, rng = fit.params, np.random.default_rng(0)
    impact = (p["dlog(unemployment)"] * np.log(LOANS.unemployment).diff()).loc[:"2008Q2"].dropna()
    past = impact[:-1] - impact[:-1].mean()
    phi, y, v, alive = past[1:].to_numpy() @ past[:-1] / (past @ past), ndtri(LOANS.card["2008Q2"]), impact.iloc[-1], 1
    for period in pd.period_range("2008Q3", periods=9, freq="Q"):
        y = p["Intercept"] + p.get(f"s({period.quarter},4)", 0) + p["ar.L1"] * y + v
        y = y + np.sqrt(p["sigma2"]) * rng.standard_normal(10**6)
        v = impact[:-1].mean() + phi * (v - impact[:-1].mean())
        v, alive = v + past.std() * np.sqrt(1 - phi**2) * rng.standard_normal(10**6), alive * ndtr(-y)
    levels = [0.5, 0.99, 0.999]
    assert_allclose(fit.loss_distribution(BIG, 9).ppf(levels) / BIG, np.quantile(1 - alive, levels), rtol=0.006)
    assert_allclose(fit.get_forecast(9).quantile(0.99).iloc[-1], np.quantile(ndtr(y), 0.99), rtol=0.006)


def test_seasons_are_statsmodels_and_the_two_steps_allow_for_them():
    data = simulated(0, 400, ar=0.7, sd=0.02, drive=0.15 * (np.arange(400) % 4 == 3))
    fit, theirs = (
        dc.ProbitAR(data.rate, seasonal=True).fit(method="ols"),
        AutoReg(ndtri(data.rate), 1, seasonal=True).fit(),
    )
    assert list(fit.params.index[1:4]) == list(theirs.params.index[1:4])
    assert_allclose(fit.params[:-1], theirs.params, rtol=1e-8)
    assert_allclose(ndtri(fit.get_forecast(6).quantile(0.5)), theirs.forecast(6), rtol=1e-8)
    two_step = dc.ProbitAR(data.rate, seasonal=True).fit()
    assert_allclose(two_step.params["ar.L1"], 0.7, atol=0.07)
    assert_allclose(two_step.bse["ar.L1"], fit.bse["ar.L1"], rtol=0.05)
    by_season = data.rate.groupby(data.index.quarter).mean()
    assert_allclose(fit.forecast(4, conditional=False), by_season, rtol=0.01)


@pytest.mark.parametrize("options", [{}, REAL])
@pytest.mark.parametrize("terms", ["C(q) + t", "season + I(year / 100)", "C(day.dt.quarter) + np.log(t)", "wave + t2"])
def test_the_calendars_regressors_continue(terms, options):
    data = simulated(1, 64, sd=0.02, drive=0.1 * (np.arange(64) % 4 == 3) + 0.001 * np.arange(64))
    q, t = data.index.quarter, np.arange(1, 65)
    data = data.assign(q=q, t=t, season=[f"Q{n}" for n in q], year=data.index.year, day=data.index.start_time)
    data = data.assign(wave=np.sin(np.pi * t / 2), t2=(t / 10) ** 2, x=np.random.default_rng(2).normal(size=64))
    fit = dc.ProbitAR.from_formula(f"rate ~ {terms}", data[:58], **options).fit(method="ols")
    assert_allclose(fit.get_forecast(6).summary_frame(), fit.get_forecast(6, data[58:]).summary_frame(), rtol=1e-7)
    fit = dc.ProbitAR.from_formula(f"rate ~ {terms} + x", data[:58], **options).fit(method="ols")
    assert_allclose(fit.forecast(6, data[58:][["x"]]), fit.forecast(6, data[58:]), rtol=1e-7)
    assert_allclose(fit.forecast(6), fit.forecast(6, data[58:].assign(x=data.x[:57].mean())), rtol=0.01)


def test_apply_keeps_the_parameters_and_follows_the_variance(mortgages):
    def width(fit):
        return np.ptp(ndtri(fit.get_forecast(uncertainty=True).conf_int().to_numpy()))

    assert width(mortgages.apply(TO_2007)) == width(mortgages)
    calm = dc.ProbitAR.from_formula("mortgage ~ 1", LOANS.loc[:"2019Q4"], **REAL).fit()
    wild = LOANS.loc[:"2021Q4"].assign(mortgage=lambda d: d.mortgage * np.append(np.ones(116), [1.3, 0.8] * 4))
    for applied in (calm.apply(wild), calm.apply(wild.loc["2016":]), pickle.loads(pickle.dumps(calm.apply(wild)))):
        assert applied.params.equals(calm.params) and width(applied) > 3 * width(calm)


def test_an_excluded_period_moves_nothing_once_it_is_no_lag():
    odd = TO_2007.assign(mortgage=TO_2007.mortgage.mask(TO_2007.index == "2000Q1", 0.2))
    fits = [dc.ProbitAR(d.mortgage, exclude=slice("2000Q1", "2001Q2"), **REAL).fit() for d in (odd, TO_2007)]
    assert_allclose(fits[0].params, fits[1].params, rtol=1e-10)


@pytest.mark.parametrize("obligors", [None, 10**6])
def test_segments_keep_their_equations_and_move_together(obligors):
    rates = LOANS.loc[:"2019Q4"].assign(business=LOANS.business_delinquency / 4).reset_index(names="when")
    data = rates.melt(["when", "unemployment"], ["mortgage", "business"], "segment", "y")
    data = data.assign(y=np.rint(data.y * obligors)) if obligors else data
    formula, options = "y ~ dlog(unemployment)", REAL | {"obligors": obligors, "seasonal": True}
    joint = dc.ProbitAR.from_formula(formula, data, period="when", factor_by="segment", **options).fit()
    book = pd.DataFrame({"segment": ["business", "mortgage"], "exposure": 1.0, "count": 10**6})
    losses, var = joint.loss_distribution(book, 4, uncertainty=True), []
    for name, rows in data.groupby("segment"):
        alone = dc.ProbitAR.from_formula(formula, rows.set_index("when"), **options).fit()
        assert_allclose(joint.equations[name].params, alone.params)
        var.append(alone.loss_distribution(10**6, 4, uncertainty=True).value_at_risk(0.99))
        assert_allclose(
            joint.loss_distribution(book[book.segment == name], 4, uncertainty=True).ppf(0.99), var[-1], 0.01
        )
    assert 0.85 * sum(var) < losses.value_at_risk(0.99) < 0.99 * sum(var)
    assert "Weight of each order" in str(joint.summary()) and "ar.L2" in str(summary_col([joint, alone]))
    assert joint.average_outlook(4).loss_distribution(book).mean() > losses.mean()


def test_several_segments_shocks_have_the_fitted_correlation():
    common = np.random.default_rng(9).standard_normal(200)
    parts = [simulated(seed, 200, drive=0.04 * common).assign(segment=name) for seed, name in enumerate("ab")]
    data = pd.concat(parts).reset_index(names="when")
    fit = dc.ProbitAR.from_formula("rate ~ 1", data, period="when", factor_by="segment", **REAL).fit()
    book = pd.DataFrame({"segment": ["a", "b"], "exposure": 1.0, "count": 10**9})
    both, a, b = (fit.loss_distribution(rows).var() for rows in (book, book[:1], book[1:]))
    assert_allclose((both - a - b) / (2 * np.sqrt(a * b)), fit.params.iloc[-1], atol=0.03)
    assert_allclose(fit.params.iloc[-1], 0.5, atol=0.1)


def test_the_papers_summary_names_the_options_only_where_they_are_needed():
    def note(data, **options):
        return " ".join(str(dc.ProbitAR(data, **options).fit(method="ols").summary()).split())

    assert "Use lags='auto', dist='t'." in note(LOANS.mortgage.loc[:"2019Q4"])
    seasonal = simulated(0, sd=0.02, drive=0.05 * (np.arange(80) % 4 == 3)).rate
    assert "seasonal=True" in note(seasonal) and "seasonal=True" not in note(seasonal, seasonal=True)
    assert sum("does not suit" in note(simulated(seed).rate) for seed in range(40)) <= 4


def test_months_and_years_have_a_year_and_one_more_lag():
    for freq, orders in (("M", 13), ("Y", 2)):
        fit = dc.ProbitAR(simulated(3, freq=freq).rate, **REAL).fit()
        assert len(fit.order_weights) == orders and fit.order_weights.idxmax() == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda r: dc.ProbitAR(r, **REAL).fit(method="two-step"), "has its own estimator"),
        (lambda r: dc.ProbitAR(r, censor=0.001, dist="t"), "lags=1 and dist='normal'"),
        (lambda r: dc.ProbitAR(np.rint(300 * r), obligors=300, **REAL), "method='mle'"),
        (lambda r: dc.ProbitAR(r, **REAL).fit_constrained("ar.L1 = 1"), "no one likelihood"),
        (lambda r: dc.ProbitAR(r, dist="cauchy"), "dist must be one of"),
        (lambda r: dc.ProbitAR(r, lags="best"), "whole number or 'auto'"),
        (lambda r: dc.ProbitAR(r, seasonal=4), "True or False"),
        (lambda r: dc.ProbitAR(r.to_numpy(), seasonal=True), "needs half-years, quarters or months"),
        (lambda r: dc.ProbitAR(r[:10], **REAL), "too few periods"),
    ],
)
def test_what_has_no_sound_method_is_refused(make, message):
    with pytest.raises(dc.DataError, match=message):
        make(TO_2007.mortgage)


def test_counts_that_are_mostly_noise_warn():
    counts = np.random.default_rng(0).binomial(3000, simulated(0, sd=0.005).rate)
    with pytest.warns(dc.errors.IdentificationWarning, match="sampling noise"):
        dc.ProbitAR(counts, obligors=3000, **REAL).fit()
