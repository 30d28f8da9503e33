"""LGDs that move with the cycle, against published figures, quadrature and plain simulation."""

import cases
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import ndtr, ndtri

import defaultcycle as dc

Z = np.linspace(-8, 8, 3201)
WEIGHTS = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()
LEVELS = np.array([0.9, 0.99, 0.999])
GRADED = pd.DataFrame(
    {"pd": [0.002, 0.01, 0.05], "exposure": [3, 2, 1], "count": 2000, "lgd": [0.45, 0.7, 0.6], "lgd_cycle": [1, 2, 0]}
)


def rate(pd_, rho, z=Z):
    return ndtr((ndtri(pd_) - rho**0.5 * z) / (1 - rho) ** 0.5)


def lgds(pd_, rho, lgd, c, per_year=1):
    """The LGD at each of `Z`, with whatever k keeps the expected loss."""
    p = rate(pd_, rho)
    yearly = np.clip(1 - (1 - p) ** per_year, 1e-15, 1 - 1e-15)

    def at(k):
        return np.minimum(lgd ** (1 - c) * ndtr(ndtri(yearly) - k) / yearly, 1)

    return at(optimize.brentq(lambda k: WEIGHTS @ (p * (at(k) - lgd)), -1, 9))


def measures(values, probabilities):
    order = np.argsort(values)
    values, probabilities = values[order], probabilities[order]
    var = values[np.searchsorted(np.cumsum(probabilities), LEVELS)]
    return np.append(var, var + np.maximum(values - var[:, None], 0) @ probabilities / (1 - LEVELS))


def ours(losses):
    return np.append(losses.value_at_risk(LEVELS), losses.expected_shortfall(LEVELS))


@pytest.mark.parametrize(
    ("p", "pd_", "lgd", "printed"), [(0.05, 0.08, 0.4, 0.3197), (0.1, 0.09, 0.45, 0.4151), (0.15, 0.1, 0.5, 0.4971)]
)
def test_matlabs_figures(p, pd_, lgd, printed):
    limit = dc.loss.large_portfolio(pd.DataFrame({"exposure": [1], "lgd": lgd, "lgd_cycle": 1}), pd=pd_, rho=0.2)
    assert limit.ppf(dc.Vasicek(pd_, 0.2).cdf(p)) / p == pytest.approx(printed, abs=5e-5)


def test_the_limit_and_a_granular_book():
    by_row = np.array(
        [n * e * rate(p, 0.2) * lgds(p, 0.2, lgd, c) for p, e, n, lgd, c in GRADED.itertuples(index=False)]
    )
    limit, total = dc.loss.large_portfolio(GRADED, rho=0.2), by_row.sum(axis=0)
    assert_allclose(limit.value_at_risk(LEVELS), np.interp(-ndtri(LEVELS), Z, total), rtol=1e-4)
    assert_allclose(
        [limit.stop_loss(0), limit.std()],
        [WEIGHTS @ total, np.sqrt(np.cov(total, aweights=WEIGHTS, ddof=0))],
        rtol=1e-4,
    )
    in_tail = WEIGHTS * (ndtri(0.01) > Z)
    assert_allclose(limit.contributions(0.99), by_row @ in_tail / in_tail.sum(), rtol=3e-3)
    granular = dc.loss.gaussian_copula(GRADED.assign(count=2e6, exposure=GRADED["exposure"] / 1000), rho=0.2)
    assert_allclose(ours(granular), ours(limit), rtol=3e-3)
    assert_allclose(granular.contributions(0.99), limit.contributions(0.99), rtol=5e-3)
    assert granular.mean() == pytest.approx(GRADED[["pd", "exposure", "count", "lgd"]].prod(axis=1).sum())


@pytest.mark.parametrize(
    ("count", "giant", "c"),
    [(10, 0, 2), (100, 0, 1), (50, 0, 1), (400, 0, 2), (1000, 0, 1), (300, 150, 1), (300, 40, 2.5)],
)
def test_the_copula_against_quadrature(count, giant, c):
    p, lgd, defaults = rate(0.03, 0.15)[:, None], lgds(0.03, 0.15, 0.4, c)[:, None], np.arange(count + 1)
    small = WEIGHTS[:, None] * stats.binom.pmf(defaults, count, p)
    right = measures(np.append(defaults * lgd, (defaults + giant) * lgd), np.append(small * (1 - p), small * p))
    book = pd.DataFrame({"exposure": [1, giant], "count": [count, 1], "lgd": 0.4, "lgd_cycle": c})
    losses = dc.loss.gaussian_copula(book, pd=0.03, rho=0.15)
    assert_allclose(ours(losses), right, rtol=0.01)
    assert "within about 1%" in " ".join(str(losses.summary()).split())


@pytest.fixture(scope="module")
def quarterly():
    rates = rate(0.01, 0.1, np.random.default_rng(0).standard_normal(60))
    return dc.VasicekFit.from_formula(
        "r ~ 1", pd.DataFrame({"r": rates}, pd.period_range("2000Q1", periods=60, freq="Q"))
    ).fit()


def test_twelve_steps_against_simulation(quarterly):
    rng, rho, paths = np.random.default_rng(1), quarterly.params["rho"], 2**19
    book = pd.DataFrame({"pd": 0.004, "exposure": [1, 60], "count": [2000, 1], "lgd": 0.4, "lgd_cycle": 1.5})
    alive, lost, by_factor = np.tile(book["count"], (paths, 1)), 0, lgds(0.004, rho, 0.4, 1.5, per_year=4)
    for z in ndtri(stats.qmc.Sobol(12, seed=0).random(paths)).T:
        defaults = rng.binomial(alive, rate(0.004, rho, z)[:, None])
        alive, lost = alive - defaults, lost + defaults @ book["exposure"].to_numpy() * np.interp(z, Z, by_factor)
    assert_allclose(
        ours(quarterly.loss_distribution(book, 12, pd="pd")), measures(lost, np.full(paths, 1 / paths)), rtol=0.01
    )


def test_a_provision_on_a_path_and_its_reversion():
    outlook = dc.Outlook.from_paths(pd.Series([0.06], [2030]), long_run=0.02)
    loan = pd.DataFrame({"exposure": [1], "lgd": 0.4, "lgd_cycle": 1, "maturity": 3, "stage": 2})
    first = ndtr(ndtri(0.06) - ndtri(0.02) + ndtri(0.008))
    found = outlook.expected_credit_loss(loan, reversion=2)
    assert_allclose(found.by_period["outlook"], [first, 0.94 * (first + 0.008) / 2, 0.94 * 0.96 * 0.008])
    assert found.total == pytest.approx(found.by_period["outlook"].sum())
    assert outlook.loss_distribution(loan[["exposure", "lgd", "lgd_cycle"]]).mean() == pytest.approx(first)


def test_a_loans_provision_hardly_depends_on_the_others():
    rng, rates = np.random.default_rng(0), pd.DataFrame({"a": [0.01, 0.02], "b": [0.05, 0.08]}, [2030, 2031])
    views = [dc.Outlook.from_paths(table, long_run=0.02) for table in (rates, rates / 2)]
    book = pd.DataFrame({"pd": rng.uniform(0.001, 0.1, 6000), "lgd": rng.uniform(0.1, 0.9, 6000)})
    book = book.assign(exposure=1, lgd_cycle=rng.choice([0, 1, 2], 6000), maturity=4, stage=2)
    whole, few = (dc.Outlook.mixture(views, [0.5, 0.5]).expected_credit_loss(b, pd="pd") for b in (book, book[:25]))
    assert_allclose(whole.table["ecl"][:25], few.table["ecl"], rtol=0.005)
    assert whole.by_scenario.mean() == pytest.approx(whole.total)


@pytest.mark.parametrize(
    "name", ["vasicek-panel", "vasicek-ar-rates", "ar-ols", "gamma", "regimes-markov", "implied", "migration-ar"]
)
@pytest.mark.parametrize("own", [None, 0.01])
def test_every_model_keeps_its_long_run_expected_loss_and_has_a_longer_tail(name, own):
    fit = cases.CASES[name].fit()
    book = pd.DataFrame({"rating": ["B"], "macro": 0.0, "exposure": 1, "count": 5000, "lgd": 0.4})
    outlook = fit.outlook(1, conditional=False)
    constant, moving = (outlook.loss_distribution(book.assign(lgd_cycle=c), pd=own) for c in (0, 1))
    assert moving.mean() == pytest.approx(constant.mean(), rel=0.01)
    assert moving.value_at_risk(0.999) > 1.01 * constant.value_at_risk(0.999)
    assert moving.contributions(0.99).sum() == pytest.approx(moving.expected_shortfall(0.99))


def test_with_obligors_random_lgds_and_loans_in_default():
    book = pd.DataFrame(
        {"obligor": list("aabbcd"), "pd": [0.02, 0.02, 0.01, 0.04, 1, 0], "exposure": [5, 3, 2, 2, 7, 9]}
    )
    book = book.assign(lgd=[0.4, 0.6, 0.5, 0.5, 0.3, 0.3], lgd_sd=[0.1, 0, 0, 0, 0, 0], lgd_cycle=1)
    losses = dc.loss.gaussian_copula(book, rho=0.2)
    assert losses.mean() == pytest.approx(book[["pd", "exposure", "lgd"]].prod(axis=1).sum(), rel=1e-4)
    assert losses.stop_loss(0) == pytest.approx(losses.mean(), rel=2e-3)
    assert losses.contributions(0.999)[4:].tolist() == pytest.approx([2.1, 0])


def test_tranches():
    names = pd.DataFrame({"exposure": [1], "lgd": 0.6, "count": 100, "hazard": 0.02, "lgd_cycle": 1})
    priced = dc.loss.price_tranche(names, 0.1, 0.2, rho=0.3, maturity=2, frequency=1)
    p, lgd = rate(1 - np.exp(-0.04), 0.3)[:, None], lgds(1 - np.exp(-0.04), 0.3, 0.6, 1)[:, None]
    in_tranche = np.clip(np.arange(101) * lgd - 10, 0, 10) / 10
    assert priced.expected_loss[2] == pytest.approx(
        WEIGHTS @ np.sum(stats.binom.pmf(np.arange(101), 100, p) * in_tranche, axis=1), rel=0.005
    )


def test_what_is_refused():
    with pytest.raises(dc.DataError, match="'lgd_cycle' is -1 in row 0"):
        dc.loss.gaussian_copula(GRADED.assign(lgd_cycle=-1), rho=0.1)
    for engine in (dc.loss.creditrisk_plus, lambda book: dc.loss.simulate(book, loadings=0.3)):
        with pytest.raises(dc.DataError, match=r"cannot take\. Use gaussian_copula"):
            engine(GRADED)
