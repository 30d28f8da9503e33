"""`fit_constrained`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import CASES, EVERY_CASE, SERIES
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import defaultcycle as dc

BANKS = dc.datasets.load("us_bank_failures")
BOOK = pd.DataFrame({"rating": list("BC"), "sector": ["s0", "s1"], "macro": 0.5, "exposure": [2, 1], "count": 100})
OTHER_ESTIMATORS = ("vasicek-moments", "ar-two-step", "ar-ols", "ar-t", "ar-auto-counts", "factor_by-ar-t")
BY_LIKELIHOOD = [name for name in EVERY_CASE if name not in OTHER_ESTIMATORS]


def banks():
    return dc.VasicekFit.from_formula("defaults ~ 1", BANKS, obligors="obligors")


def unrestricted(case):
    return case.build().fit(**({"method": "mle"} if case.model is dc.ProbitAR else {}))


def test_rho_at_basels_value():
    model = banks()
    results = model.fit_constrained("rho = 0.12")
    best = optimize.minimize_scalar(lambda b: -model.loglike([b, 0.12]), (-3, -2), tol=1e-10)
    assert_allclose(results.params, [best.x, 0.12], rtol=1e-6)
    assert results.bse["Intercept"] == pytest.approx((-model.hessian(results.params)[0, 0]) ** -0.5)
    assert (
        results.bse["rho"] == 0 and np.isnan(results.pvalues["rho"]) and (results.conf_int().loc["rho"] == 0.12).all()
    )
    assert results.aic == pytest.approx(2 + 2 * best.fun) and results.df_resid == len(BANKS) - 1
    assert "Restrictions: rho = 0.12." in str(results.summary())
    expected = dc.loss.gaussian_copula(1000, pd=special.ndtr(results.params["Intercept"]), rho=0.12)
    assert results.loss_distribution(1000).expected_shortfall(0.999) == pytest.approx(
        expected.expected_shortfall(0.999)
    )
    assert results.test_rho().statistic == pytest.approx(model.fit().test_rho().statistic)


def test_the_estimation_error_is_that_of_the_free_parameters():
    model = banks()
    grid = np.linspace(-3.5, -2, 301)
    weights = special.softmax([model.loglike([b, 0.12]) for b in grid])
    draws = model.fit_constrained("rho = 0.12").parameter_draws()
    assert (draws.params[:, 1] == 0.12).all()
    for power in (1, 2):
        assert draws.weights @ (draws.params[:, 0] + 2.7) ** power == pytest.approx(
            weights @ (grid + 2.7) ** power, abs=3e-4
        )


@pytest.mark.parametrize("name", BY_LIKELIHOOD)
def test_a_restriction_that_the_estimate_meets_changes_no_estimate(name):
    free = unrestricted(EVERY_CASE[name])
    for at in (0, -1):
        held = free.model.fit_constrained({free.params.index[at]: free.params.iloc[at]})
        assert_allclose(held.params, free.params, atol=0, rtol=1e-3)
        assert held.llf == pytest.approx(free.llf, abs=1e-5)


@pytest.mark.parametrize("name", BY_LIKELIHOOD)
@pytest.mark.parametrize("at", [0, -1])
@pytest.mark.filterwarnings("ignore:This fit's estimation error is only approximate")
def test_a_restricted_fit_is_a_whole_fit(name, at):
    free = unrestricted(EVERY_CASE[name])
    value = free.params.iloc[at] - 0.7 * free.bse.iloc[at]
    held = free.model.fit_constrained(f"{free.params.index[at]} = {value:.17g}", cov_type="HC0")
    assert held.converged and held.params.iloc[at] == pytest.approx(value, rel=1e-14) and held.bse.iloc[at] == 0
    if "factor_by" not in name and not free.model.is_composite:
        others = np.delete(held.model.score(held.params) * free.bse.to_numpy(), at)
        assert np.abs(others).max() < 1e-3 and 0.05 < free.llf - held.llf < 1.5
    loaded = pickle.loads(pickle.dumps(held))
    assert str(loaded.summary()) == str(held.summary()) and "Restrictions" in str(held.summary())
    book = BOOK.assign(rating=list("AB")) if EVERY_CASE[name].by_rating else BOOK
    if hasattr(held, "outlook"):
        assert held.loss_distribution(book).mean() > 0
    if hasattr(held, "outlook") and name not in ("ar-latent-2", "vasicek-ar-panel", "migration-ar") and at:
        assert_allclose(held.parameter_draws().params[:, at], value, rtol=1e-14)
        ratio = held.loss_distribution(book, uncertainty=True).mean() / held.loss_distribution(book).mean()
        assert 0.8 < ratio < 1.6


def test_probit_ar_is_ols_with_the_held_term_moved_to_the_left():
    y = special.ndtri(SERIES.rate)
    theirs = sm.OLS((y - 0.6 * y.shift())[1:], sm.add_constant(SERIES.macro.shift()[1:]))
    model = dc.ProbitAR.from_formula("rate ~ macro", SERIES)
    for options in ({"use_t": True}, {"cov_type": "HC1", "use_t": True}):
        ours, expected = model.fit_constrained("ar.L1 = 0.6", method="ols", **options), theirs.fit(**options)
        assert_allclose(ours.conf_int()[:2], expected.conf_int(), rtol=1e-7)
        assert ours.params["sigma2"] == pytest.approx(expected.scale)
    assert model.fit_constrained("ar.L1 = 0.6").params["sigma2"] == pytest.approx(expected.ssr / expected.nobs)


def test_a_unit_root_can_be_held_on_rates():
    with pytest.warns(dc.errors.NonStationaryWarning):
        results = dc.ProbitAR(SERIES.rate).fit_constrained("ar.L1 = 1, Intercept = 0")
    y = special.ndtri(SERIES.rate)
    assert results.params["sigma2"] == pytest.approx(np.mean(y.diff() ** 2))
    assert results.get_forecast().quantile(0.5).iloc[0] == pytest.approx(SERIES.rate.iloc[-1])


def test_tied_coefficients_are_a_poisson_glms():
    exog = np.column_stack([1 - SERIES.recession, SERIES.recession, SERIES.macro])
    theirs = sm.GLM(SERIES.defaults, exog, sm.families.Poisson(), exposure=SERIES.obligors).fit()
    model = dc.ERPoissonMixture.from_formula("defaults ~ macro", SERIES, obligors="obligors", recession="recession")
    ours = model.fit_constrained("expansion.macro = recession.macro")
    assert_allclose(ours.params.iloc[[0, 2, 1]], theirs.params, rtol=1e-6)
    assert_allclose(ours.bse.iloc[[0, 2, 3]], theirs.bse, rtol=1e-6)
    assert_allclose(*ours.parameter_draws().params[:, [1, 3]].T)


def test_the_probit_is_a_glm_with_an_offset_and_keeps_its_hac_errors():
    model = CASES["probit"].build()
    family = sm.families.Binomial(sm.families.links.Probit())
    glm = sm.GLM(model.endog, model.exog[:, :1], family, offset=0.3 * model.exog[:, 1])
    theirs = glm.fit(method="newton", cov_type="HAC", cov_kwds={"maxlags": 2})
    ours = model.fit_constrained("macro = 0.3")
    assert_allclose([ours.params.iloc[0], ours.bse.iloc[0]], [theirs.params[0], theirs.bse[0]], rtol=1e-6)


def test_equal_rhos_are_one_rho():
    case = CASES["vasicek-panel"]
    tied = case.build().fit_constrained("rho[A] = rho[B] = rho[C]")
    one = dc.VasicekFit.from_formula(case.formula, case.data, obligors="obligors", period="year").fit()
    assert_allclose(tied.params[:5], one.params, rtol=1e-5)
    assert_allclose([*tied.bse[:5], tied.aic], [*one.bse, one.aic], rtol=1e-4)


def test_what_is_held_cannot_be_tested():
    results = CASES["vasicek-panel"].build().fit_constrained("macro = 0.3, rho[A] = rho[B]")
    pvalues = results.t_test("macro = 0, rho[A] = rho[B], rho[A] = rho[C]").pvalue
    assert np.isnan(pvalues).tolist() == [True, True, False]
    assert results.wald_test_terms().table.pvalue.isna().tolist() == [False, False, True]
    with pytest.raises(dc.DataError, match="held fixed"):
        results.wald_test("macro = 0")


def test_a_rho_of_0_is_a_binomial_model():
    results = banks().fit_constrained("rho = 0")
    pooled = BANKS.defaults.sum() / BANKS.obligors.sum()
    assert results.predict().iloc[0] == pytest.approx(pooled, rel=1e-5)
    assert results.llf == pytest.approx(stats.binom.logpmf(BANKS.defaults, BANKS.obligors, pooled).sum())


def test_every_parameter_can_be_held():
    results = banks().fit_constrained((np.eye(2), [-2.5, 0.15]))
    assert results.params.tolist() == [-2.5, 0.15] and "n/a" in str(results.summary())
    assert results.forecast(uncertainty=True).iloc[0] == pytest.approx(special.ndtr(-2.5))


def test_a_backtest_and_a_refit_keep_the_restriction():
    held = dc.ProbitAR(SERIES.rate[:-3]).fit_constrained("ar.L1 = 0, Intercept = -2, sigma2 = 0.04")
    assert_allclose(dc.validation.backtest(held).table["mean"], special.ndtr(-2 / np.sqrt(1.04)))
    assert held.append(SERIES.rate[-3:], refit=True).params["ar.L1"] == 0


@pytest.mark.parametrize(
    ("constraints", "options", "message"),
    [
        ("rho = 1.2", {}, "range"),
        ("rho = -0.1", {}, "range"),
        ("rh = 0.1", {}, "cannot be read.*'rho'"),
        ("rho * Intercept = 1", {}, "cannot be read"),
        ("rho = 0.1, rho = 0.2", {}, "contradict"),
        (np.ones((1, 3)), {}, "cannot be read"),
        ("rho = 0.1", {"method": "moments"}, "maximum likelihood"),
        ("rho = 0.1", {"weights": 1}, "obligors="),
    ],
)
def test_bad_restrictions_are_refused(constraints, options, message):
    with pytest.raises(dc.DataError, match=message):
        banks().fit_constrained(constraints, **options)
