"""Predictions: their labels, their periods, their intervals, and their way into the loss module."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, EVERY_CASE, SERIES
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.arima_process import arma2ma

import defaultcycle as dc

pytestmark = pytest.mark.filterwarnings("ignore::defaultcycle.errors.DominantPeriodWarning")
CYCLE = dc.datasets.load("us_credit_cycle").loc[:"2019Q4"].assign(x=lambda d: np.log(d.unemployment).diff())[1:]
IN_TIME = [name for name, case in EVERY_CASE.items() if not case.by_rating and name != "probit"]


def years_of(case):
    return case.data.reset_index().year.to_numpy()


@pytest.mark.parametrize(
    ("start", "end", "dynamic", "one_step"),
    [
        (None, None, False, 137),
        (None, None, True, 1),
        (None, None, 3, 4),
        ("2018Q1", "2019Q2", True, 1),
        ("2018Q1", "2021Q2", "2018Q3", 3),
        (130, 141, False, 10),
        (130, 141, 3, 4),
        ("2020Q1", "2021Q1", False, 1),
    ],
)
def test_start_end_and_dynamic_are_autoregs(start, end, dynamic, one_step):
    """AutoReg predicts the probit, whose variance grows after the first `one_step` periods. We give the mean rate."""
    theirs = AutoReg(special.ndtri(CYCLE.card_chargeoff), 2).fit()
    probits = theirs.predict(2 if start is None else start, end, dynamic)
    variance = theirs.sigma2 * np.cumsum(arma2ma(np.append(1, -theirs.params[1:]), [1], len(probits)) ** 2)
    variance = variance[np.maximum(np.arange(len(probits)) - one_step + 1, 0)]
    ours = dc.ProbitAR(CYCLE.card_chargeoff, lags=2).fit(method="mle").predict(start=start, end=end, dynamic=dynamic)
    pd.testing.assert_series_equal(ours, special.ndtr(probits / np.sqrt(1 + variance)), check_names=False, rtol=1e-9)


@pytest.mark.parametrize("name", IN_TIME)
def test_a_dynamic_prediction_is_the_forecast_from_the_earlier_rows(name):
    case, year = EVERY_CASE[name], years_of(EVERY_CASE[name])
    results, cut = case.fit(), year.max() - 3
    scenario = case.data.assign(when=year)[year > cut].groupby("when")[["macro"]].first().rename_axis("year")
    scenario = scenario if "macro" in case.regressors else None
    expected = results.apply(case.data[year <= cut]).forecast(3, scenario)
    found = results.predict(start=int(cut) - 1, dynamic=2)
    if name == "regimes-given":  # the sample's own probabilities are known, and a forecast has only their mean
        expected = results.predict(start=int(cut) + 1)
    assert found.shape[0] == 5 and found.ndim == expected.ndim
    assert_allclose(found[2:], expected, rtol=2e-3 if "latent" in name or "censored" in name else 1e-7)
    # Inside the sample a prediction is the likeliest equation's, where a forecast averages the equations.
    rows = 2 if case.settings.get("lags") == "auto" else 3
    assert_allclose(found[:rows], results.predict(start=int(cut) - 1, end=int(cut) + 1)[:rows], rtol=2e-3)


@pytest.mark.parametrize("name", IN_TIME)
def test_after_the_sample_predict_is_forecast(name):
    case, last = EVERY_CASE[name], int(years_of(EVERY_CASE[name]).max())
    results = case.fit()
    scenario = pd.DataFrame({"macro": [1.0, 2.0]}, pd.Index([last + 1, last + 2], name="year"))
    scenario = scenario if "macro" in case.regressors else None
    found, expected = results.predict(scenario, start=last, end=last + 2), results.forecast(2, scenario)
    assert found.index[1:].equals(expected.index) and np.isfinite(found).all(axis=None)
    assert_allclose(found[1:], expected)
    frame = results.get_prediction(scenario, start=last, end=last + 2).summary_frame()
    assert_allclose(frame["mean"], np.ravel(found))
    assert (frame.mean_ci_lower < frame["mean"]).all() and (frame["mean"] < frame.mean_ci_upper).all()


@pytest.mark.parametrize("name", [name for name, case in EVERY_CASE.items() if not case.by_rating])
@pytest.mark.parametrize("refit", [False, True])
def test_append_is_the_longer_history(name, refit):
    case, year = EVERY_CASE[name], years_of(EVERY_CASE[name])
    early = case.fit(case.data[year <= year.max() - 3])
    once = pickle.loads(pickle.dumps(early)).append(case.data[year == year.max() - 2])
    found = pickle.loads(pickle.dumps(once.append(case.data[year > year.max() - 2], refit=refit)))
    expected = case.fit() if refit else early.apply(case.data)
    assert_allclose([*found.params, found.llf], [*expected.params, expected.llf], rtol=1e-7)
    pd.testing.assert_series_equal(found.predict(), expected.predict(), rtol=1e-6)
    with pytest.raises(dc.DataError, match="already has period"):
        early.append(case.data)


@pytest.mark.parametrize("name", ["implied", "migration"])
def test_migrations_are_appended_by_refitting(name):
    case = CASES[name]
    period = case.data[case.columns["period"]]
    early, new = case.fit(case.data[period < period.max()]), case.data[period == period.max()]
    assert_allclose(early.append(new, refit=True).params, case.fit().params)
    with pytest.raises(dc.DataError, match="refit=True"):
        early.append(new)


def test_arrays_are_appended():
    defaults, at_risk, x = SERIES[["defaults", "obligors", "macro"]].to_numpy().T
    early = dc.ProbitAR(defaults[:-2], x[:-2], obligors=at_risk[:-2] + np.arange(len(x) - 2)).fit()
    found = early.append(defaults[-2:], x[-2:], refit=True, obligors=(at_risk + np.arange(len(x)))[-2:])
    assert_allclose(found.params, dc.ProbitAR(defaults, x, obligors=at_risk + np.arange(len(x))).fit().params)
    assert found.forecast().index[0] == len(x)
    with pytest.raises(dc.DataError, match="pass obligors="):
        early.append(defaults[-2:], x[-2:])


def test_append_replaces_rows_that_had_no_response():
    waiting = CYCLE.assign(card_chargeoff=CYCLE.card_chargeoff[:-2])
    found = dc.ProbitAR.from_formula("card_chargeoff ~ x", waiting).fit().append(CYCLE[-2:], refit=True)
    assert_allclose(found.params, dc.ProbitAR.from_formula("card_chargeoff ~ x", CYCLE).fit().params)


@pytest.mark.parametrize("options", [{}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}, "use_t": True}])
def test_intervals_of_predictions_are_statsmodels(options):
    new = pd.DataFrame({"macro": [-1.0, 2.0]})
    model = CASES["probit"].build()
    probit = sm.Probit(model.endog, model.exog).fit(disp=0, **options).get_prediction(sm.add_constant(new))
    ours = model.fit(**{"cov_type": "nonrobust"} | options).get_prediction(new).summary_frame()
    assert_allclose(ours[["predicted", "se"]], probit.summary_frame()[["predicted", "se"]], rtol=1e-6)

    calm = SERIES[SERIES.recession == 0]
    glm = sm.GLM(calm.defaults, sm.add_constant(calm.macro), sm.families.Poisson(), exposure=calm.obligors).fit(
        method="newton"
    )
    regimes = dc.ERPoissonMixture.from_formula("defaults ~ macro", SERIES, obligors="obligors", recession="recession")
    ours = regimes.fit().get_prediction(new, p_recession=0).summary_frame(0.1)
    assert_allclose(ours, glm.get_prediction(sm.add_constant(new)).summary_frame(0.1), rtol=1e-6)


def test_with_a_known_variance_probit_ars_interval_is_ols():
    y = special.ndtri(CYCLE.card_chargeoff)
    ols = sm.OLS(y[1:], sm.add_constant(y.shift()[1:])).fit(use_t=False)
    ours = dc.ProbitAR(CYCLE.card_chargeoff).fit_constrained({"sigma2": ols.scale}).get_prediction().conf_int()
    assert_allclose(special.ndtri(ours) * np.sqrt(1 + ols.scale), ols.get_prediction().conf_int(), rtol=1e-8)


def test_the_implied_pds_interval_is_its_summarys():
    results = CASES["implied"].fit()
    assert_allclose(results.get_prediction().conf_int(), results.summary_frame()[["pd_lower", "pd_upper"]])


def test_a_vector_is_one_regressor():
    rate, x, path = SERIES.rate.to_numpy(), SERIES.macro.to_numpy(), np.array([1.0, 3.0])
    results = dc.ProbitAR(rate, x).fit()
    expected = results.forecast(2, pd.DataFrame({"x1": path}))
    for fit in (results, pickle.loads(pickle.dumps(results)), pickle.loads(pickle.dumps(results.apply(rate, x)))):
        for scenario in (path, list(path), pd.Series(path), path[:, None]):
            assert_allclose(fit.forecast(2, scenario), expected)
            assert_allclose(fit.predict(scenario), expected)


def test_a_vector_with_the_constant_is_one_row():
    results = dc.VasicekFit(SERIES.rate.to_numpy(), sm.add_constant(SERIES.macro.to_numpy())).fit()
    assert_allclose(results.predict([1, 0.5]), special.ndtr(results.params[:2] @ [1, 0.5]))
    with pytest.raises(dc.DataError, match="that column was 1"):
        results.predict([[0.5, 1]])


@pytest.mark.parametrize("rows", [slice(10), slice(5, 12), slice(-4, None), slice(None)])
def test_predict_on_rows_of_the_sample_gives_those_rows(rows):
    data = SERIES.reset_index(drop=True)
    for results, new in [
        (dc.ProbitAR.from_formula("rate ~ macro", data).fit(), data[rows]),
        (dc.ProbitAR.from_formula("rate ~ 1", data).fit(), data[rows]),
        (dc.ProbitAR(data.rate.to_numpy(), data.macro.to_numpy()).fit(), data.macro.to_numpy()[rows]),
        (dc.ProbitAR(SERIES.rate, SERIES.macro).fit(), data.macro.to_numpy()[rows]),
    ]:
        assert_allclose(results.predict(new), np.append(np.nan, results.predict())[rows])


def probit_and_regimes(index):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"spread": np.append(rng.normal(size=79), [-2, 2])}, index)
    data["recession"] = (-0.6 - data.spread.shift(fill_value=0) + rng.normal(size=81) > 0).astype(int)
    past = data.iloc[:80].assign(defaults=lambda d: rng.poisson(20 + 60 * d.recession))
    probit = dc.ProbitRecession.from_formula("recession ~ spread", past, horizon=1).fit()
    return (
        data,
        past,
        probit,
        dc.ERPoissonMixture.from_formula("defaults ~ 1", past, obligors=2000, recession="recession").fit(),
    )


INDEXES = [
    pd.period_range("1941", periods=81, freq="Y"),
    pd.date_range("1990", periods=81, freq="QS"),
    pd.RangeIndex(81),
]


@pytest.mark.parametrize("index", INDEXES)
def test_a_probit_stands_for_its_forecast(index):
    data, past, probit, regimes = probit_and_regimes(index)
    p = special.ndtr(probit.params @ [1, -2])
    expected = 1000 * regimes.regime_pd().iloc[0] @ [1 - p, p]
    for given in (probit, probit.forecast(), probit.predict(data).shift()):
        assert regimes.loss_distribution(1000, given).mean() == pytest.approx(expected)
    assert 1000 * regimes.predict(data[-1:], p_recession=probit).iloc[0] == pytest.approx(expected)
    latent = [
        dc.ERPoissonMixture.from_formula("defaults ~ 1", past, p_recession=given).fit().llf
        for given in (probit, probit.predict(past).shift())
    ]
    assert latent[0] == pytest.approx(latent[1])


@pytest.mark.parametrize("index", INDEXES)
def test_the_predictors_dates_are_never_taken_for_the_targets(index):
    data, past, probit, regimes = probit_and_regimes(index)
    ahead = probit.predict(data)
    for given in (ahead, ahead[-1:], ahead.round(2), probit.get_prediction(data).summary_frame()["predicted"]):
        with pytest.raises(dc.DataError, match="horizon.*fit itself"):
            regimes.loss_distribution(1000, given)
    for given in (probit.predict(past), probit.fittedvalues):
        with pytest.raises(dc.DataError, match="horizon"):
            dc.ERPoissonMixture.from_formula("defaults ~ 1", past, p_recession=given)


def test_a_prediction_that_is_not_by_loan_is_refused_with_the_remedy():
    book = pd.DataFrame({"rating": list("ABB"), "macro": 0.0, "exposure": 1.0})
    implied, series = CASES["implied"].fit().predict(), CASES["ar-ols"].fit()
    for given, remedy in [
        (series.forecast(), "loss_distribution"),
        (implied["pd"], r"portfolio\['rating'\].map"),
        (implied, r"portfolio\['rating'\].map"),
        (CASES["gamma"].fit().get_prediction(book), "predicted_mean"),
        (CASES["regimes-observed"].fit().regime_pd(book), "pass one of them"),
    ]:
        with pytest.raises(dc.DataError, match=remedy):
            dc.loss.gaussian_copula(book, pd=given, rho=0.1)
    with pytest.raises(dc.DataError, match=r"forecast\(\)"):
        dc.loss.regime_mixture(10, p_recession=CASES["probit"].fit(), pd_expansion=0.01, pd_recession=0.02)
