import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import defaultcycle as dc
from defaultcycle.loss import gaussian_copula, large_portfolio, mixture


@pytest.mark.parametrize(
    ("n", "var", "es"), [(125, 282, 328.943420), (1000, 1781, 2112.705142), (10_000, 16563, 19698.238456)]
)
def test_benchmark_book(n, var, es):
    losses = gaussian_copula(oracles.benchmark_book(n), rho=0.2)
    assert losses.value_at_risk(0.999) == var
    assert losses.expected_shortfall(0.999) == pytest.approx(es, abs=1e-6)


@pytest.mark.parametrize(("n", "rho"), [(125, 0), (125, 0.2), (60, 0.7), (40, 0.99)])
def test_against_the_recursion(n, rho):
    book = oracles.benchmark_book(n)
    expected = oracles.recursion(book.pd, book.exposure, rho, 801 if rho < 0.9 else 3001)
    assert_allclose(gaussian_copula(book, rho=rho).cdf(np.arange(len(expected))), expected.cumsum(), rtol=0, atol=1e-11)


@pytest.mark.parametrize("clustered", [False, True])
def test_interpolated_classes_against_the_recursion(clustered):
    rng = np.random.default_rng(1)
    pds = np.exp(rng.uniform(-9, -2, 600))
    if clustered:  # no loan has p near 1/2 while the interpolation grid does
        pds = np.where(rng.random(600) < 0.5, pds * 1e-4, 1 - pds * 1e-3)
    book = pd.DataFrame({"pd": pds, "exposure": rng.integers(1, 3, 600), "rho": rng.uniform(0.2, 0.24, 600)})
    for rho in (0.3, book.rho.to_numpy()):
        expected = oracles.recursion(book.pd, book.exposure, rho, 501).cumsum()
        assert_allclose(gaussian_copula(book, rho=rho).cdf(np.arange(len(expected))), expected, rtol=0, atol=1e-10)


def test_real_exposures_against_enumeration():
    rng = np.random.default_rng(2)
    book = pd.DataFrame({"exposure": rng.lognormal(size=9), "lgd": rng.random(9), "rho": rng.uniform(0, 0.9, 9)})
    book["pd"] = [0, 1, *rng.uniform(0.01, 0.4, 7)]
    parts, chances = oracles.enumeration(book.pd, book.exposure * book.lgd, book.rho.to_numpy())
    values, losses = parts.sum(axis=1), gaussian_copula(book, rho="rho")
    points = np.linspace(0, values.max(), 50)
    assert_allclose(losses.cdf(points), [chances[values <= x + 1e-12].sum() for x in points], atol=1e-12)
    assert_allclose(
        [losses.value_at_risk(0.99), losses.expected_shortfall(0.99)], oracles.var_es(values, chances, 0.99)
    )
    assert losses.var() == pytest.approx(chances @ values**2 - (chances @ values) ** 2)


def test_a_given_unit_splits_each_loss():
    book = pd.DataFrame({"exposure": [0.3, 1.5, 2.25, 4.0] * 5, "pd": np.linspace(0.02, 0.7, 20)})
    kernels = [[0.7, 0.3], [0, 0.5, 0.5], [0, 0, 0.75, 0.25], [0, 0, 0, 0, 1]] * 5
    expected, losses = oracles.recursion(book.pd, kernels, 0.3), gaussian_copula(book, rho=0.3, loss_unit=1)
    points = np.arange(len(expected))
    assert_allclose(losses.pmf(points), expected, atol=1e-13)
    assert losses.var() == pytest.approx(expected @ points**2 - (expected @ points) ** 2)


def test_two_loans_show_that_es_is_not_the_tail_mean():
    losses = gaussian_copula(2, pd=0.02, rho=0)
    assert losses.value_at_risk(0.95) == 0
    assert losses.expected_shortfall(0.95) == pytest.approx(0.8)
    assert losses.value_at_risk(0.98**2) == 0


@pytest.mark.parametrize("n", [3, 40])
def test_certain_outcomes(n):
    assert gaussian_copula(n, pd=0, rho=0.3).expected_shortfall(0.999) == 0
    assert gaussian_copula(n, pd=1, rho=0.3).to_frame().to_dict("list") == {
        "loss": [n],
        "pmf": [1],
        "cdf": [1],
        "sf": [0],
    }
    assert large_portfolio(n, pd=0.5, rho=0).pmf(n / 2) == 1


def test_counts_and_a_shared_unit():
    losses = gaussian_copula(pd.DataFrame({"exposure": [3], "lgd": 0.45, "count": 800_000}), pd=0.01, rho=0.1)
    law, k = dc.VasicekBinomial(800_000, 0.01, 0.1), np.array([300, 8000, 60_000])
    assert_allclose(losses.cdf(1.35 * k), law.cdf(k), rtol=0, atol=1e-9)
    assert losses.var() == pytest.approx(1.35**2 * law.var())
    assert_allclose(
        gaussian_copula(60, pd=0.3, rho=0).pmf(np.arange(61)), stats.binom.pmf(range(61), 60, 0.3), atol=1e-14
    )


@pytest.mark.parametrize("rho", [0.15, 0.99])
def test_large_portfolio_is_the_vasicek_law(rho):
    losses, law = large_portfolio(100, pd=0.02, rho=rho), dc.Vasicek(0.02, rho)
    assert losses.value_at_risk(0.98) == pytest.approx(100 * law.ppf(0.98))
    assert losses.sf(90) == pytest.approx(law.sf(0.9), rel=1e-9, abs=0)
    assert losses.std() == pytest.approx(100 * law.std())
    assert losses.expected_shortfall(0.98) == pytest.approx(100 * integrate.quad(law.ppf, 0.98, 1)[0] / 0.02, rel=1e-7)


def test_large_portfolio_adds_up_over_loans():
    book = pd.DataFrame({"exposure": [1, 2, 4, 8], "pd": [0, 0.01, 0.2, 1], "rho": [0.1, 0.3, 0.05, 0.2]})
    whole, parts = large_portfolio(book, rho="rho"), [large_portfolio(book[i : i + 1], rho="rho") for i in range(4)]
    for measure in ("value_at_risk", "expected_shortfall"):
        assert getattr(whole, measure)(0.999) == pytest.approx(sum(getattr(part, measure)(0.999) for part in parts))


def test_mixture_of_lattices():
    one, two = (
        gaussian_copula(20, pd=0.1, rho=0),
        gaussian_copula(pd.DataFrame({"exposure": [1.5] * 30}), pd=0.3, rho=0),
    )
    values = np.concatenate([np.arange(21), 1.5 * np.arange(31)])
    chances = np.concatenate([0.8 * stats.binom.pmf(range(21), 20, 0.1), 0.2 * stats.binom.pmf(range(31), 30, 0.3)])
    mixed = mixture([one, two], [0.8, 0.2])
    assert_allclose([mixed.value_at_risk(0.99), mixed.expected_shortfall(0.99)], oracles.var_es(values, chances, 0.99))
    assert mixed.pmf(3) == pytest.approx(chances[values == 3].sum())
    assert mixed.var() == pytest.approx(chances @ values**2 - (chances @ values) ** 2)
    assert mixed.rvs(20_000, seed=0).mean() == pytest.approx(mixed.mean(), rel=0.03)


def test_mixture_with_a_continuous_part():
    mixed = mixture([gaussian_copula(20, pd=0.1, rho=0), large_portfolio(20, pd=0.2, rho=0.2)], [0.7, 0.3])
    assert mixed.value_at_risk(0.4) == 2
    var = mixed.value_at_risk(0.999)
    assert 0.7 * stats.binom.sf(var, 20, 0.1) + 0.3 * dc.Vasicek(0.2, 0.2).sf(var / 20) == pytest.approx(0.001)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pd": [0.1, 2.5]}, "'pd' is 2.5 in row b.*percent"),
        ({"pd": [0.1, np.nan]}, "'pd' is missing in row b"),
        ({"lgd": [45, 45]}, "'lgd' is 45 in row a"),
        ({"exposure": [1, -1]}, "'exposure' is -1 in row b"),
        ({"count": [1, 1.5]}, "'count' is 1.5 in row b"),
        ({"LGD": [0.4, 45]}, "'lgd' is 45 in row b"),
    ],
)
def test_bad_portfolios(change, message):
    book = pd.DataFrame({"exposure": 1, "pd": 0.1} | change, index=["a", "b"])
    for engine in (gaussian_copula, large_portfolio):
        with pytest.raises(dc.DataError, match=message):
            engine(book, rho=0.1)


def test_bad_arguments():
    losses = gaussian_copula(5, pd=0.1, rho=0.1)
    with pytest.raises(dc.DataError, match=r"99\.9.*percent"):
        losses.value_at_risk(99.9)
    with pytest.raises(dc.DataError, match=r"sum to 0\.9"):
        mixture([losses, losses], [0.5, 0.4])
    with pytest.raises(dc.DataError, match="empty"):
        gaussian_copula(pd.DataFrame({"exposure": [], "pd": []}), rho=0.1)


def test_the_large_portfolio_limit_counts_each_rows_loans():
    book = pd.DataFrame({"exposure": [2.0, 5.0], "pd": [0.01, 0.04], "count": [30, 7]})
    stressed = stats.norm.cdf((stats.norm.ppf(book.pd) + np.sqrt(0.2) * stats.norm.ppf(0.99)) / np.sqrt(0.8))
    assert large_portfolio(book, rho=0.2).value_at_risk(0.99) == pytest.approx(stressed @ [60, 35])


def test_two_risky_loans_among_very_many_safe_ones():
    """So few defaults leave every frequency in play, and interpolating the PDs up to 1/2 would fail."""
    pds = np.append(np.geomspace(1e-5, 1e-4, 21_000), [0.3, 0.45])
    z, weights = oracles.normal_grid(61, 6)
    law = np.zeros((len(z), 16))
    law[:, 0] = 1
    for p in oracles.given_factor(pds, 0.1, z).T[:, :, None]:
        law = (1 - p) * law + p * np.pad(law[:, :-1], [(0, 0), (1, 0)])
    losses = gaussian_copula(pd.DataFrame({"exposure": 1.0, "pd": pds}), rho=0.1)
    assert_allclose(losses.pmf(np.arange(16)), weights @ law, rtol=1e-5)
