"""Rows of one obligor default together."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import defaultcycle as dc
from defaultcycle.loss import creditrisk_plus, gaussian_copula, large_portfolio, obligors, regime_mixture, simulate
from defaultcycle.loss.portfolio import Book

BOOK = pd.DataFrame(
    {
        "obligor": ["a", "b", "a", None, "c", "b", None, "a", "c"],
        "exposure": [0.0, 8, 20, 6, 14, 4, 10, 6, 2],
        "lgd": [0.5, 0.25, 0.5, 0.5, 0.5, 0.75, 0.1, 1, 0.5],
        "pd": [0.02, 0.1, 0.02, 0.05, 0.04, 0.1, 0.2, 0.02, 0.04],
    },
    index=list("rstuvwxyz"),
)
OWNER = np.array([0, 1, 0, 2, 3, 1, 4, 0, 3])
ENGINES = {
    "copula": lambda book, **options: gaussian_copula(book, rho=0.3, **options),
    "limit": lambda book: large_portfolio(book, rho=0.3),
    "creditrisk": lambda book, **options: creditrisk_plus(book, variance=0.8, **options),
    "regimes": lambda book: regime_mixture(book, p_recession=0.2, pd_expansion="pd", pd_recession=2 * book["pd"]),
    "simulation": lambda book: simulate(book, loadings=0.3**0.5, draws=4000, seed=0),
}


def tail_means(rows, chances, var, level):
    total = rows.sum(axis=1)
    beyond, at = total > var + 1e-9, np.abs(total - var) <= 1e-9
    edge = (1 - level - chances[beyond].sum()) / chances[at].sum()
    return (chances * (beyond + edge * at)) @ rows / (1 - level), (chances * at) @ rows / chances[at].sum()


@pytest.mark.parametrize("loss_unit", [None, 1])
def test_the_copula_against_enumeration(loss_unit):
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    p = stats.norm.cdf((stats.norm.ppf([0.02, 0.1, 0.05, 0.04, 0.2]) - 0.3**0.5 * z[:, None]) / 0.7**0.5)
    outcomes = np.array(list(product([0, 1], repeat=5)))
    chances = np.where(outcomes[:, None], p, 1 - p).prod(axis=2) @ weights / weights.sum()
    rows = outcomes[:, OWNER] * (BOOK.exposure * BOOK.lgd).to_numpy()
    total = rows.sum(axis=1)
    losses = gaussian_copula(BOOK, rho=0.3, loss_unit=loss_unit)
    assert_allclose(losses.pmf(np.arange(34)), np.bincount(np.rint(total).astype(int), chances), atol=1e-12)
    es, var = tail_means(rows, chances, losses.value_at_risk(0.99), 0.99)
    assert_allclose(losses.contributions(0.99), es, atol=1e-8)
    assert_allclose(losses.contributions(0.99, "var"), var, atol=1e-8)
    covariances = (chances * (total - chances @ total)) @ rows
    assert_allclose(losses.contributions(measure="std"), covariances / covariances.sum() ** 0.5, atol=1e-9)


@pytest.mark.parametrize("engine", ["copula", "limit", "creditrisk", "regimes"])
def test_facilities_are_one_loan_and_a_count_repeats_the_obligor(engine):
    book = BOOK.assign(count=np.array([3, 1, 40, 2, 1])[OWNER], exposure=BOOK.exposure * BOOK.lgd, lgd=1)
    whole = book.groupby(OWNER).agg({"exposure": "sum", "pd": "first", "count": "first"})
    split, merged = ENGINES[engine](book.set_index("obligor", append=True)), ENGINES[engine](whole)
    assert_allclose(split.expected_shortfall([0.9, 0.999]), merged.expected_shortfall([0.9, 0.999]))
    part = book.exposure.to_numpy() / whole.exposure.to_numpy()[OWNER]
    for measure in ("es", "var", "std"):
        expected = merged.contributions(0.99, measure).to_numpy()[OWNER] * part
        assert_allclose(split.contributions(0.99, measure), expected, atol=1e-8)


def sampled_rows(book, owner, poisson, draws):
    """Each row's loss, by plain simulation."""
    rng = np.random.default_rng(1)
    pds = book.pd.groupby(owner).first().to_numpy()
    if poisson:
        defaults = np.where(pds == 1, 1, rng.poisson(pds * rng.gamma(1 / 0.8, 0.8, (draws, 1))))
    else:
        assets = 0.3**0.5 * rng.standard_normal((draws, 1)) + 0.7**0.5 * rng.standard_normal((draws, len(pds)))
        defaults = (assets < stats.norm.ppf(pds)).astype(int)
    rows = np.zeros((draws, len(book)))
    for i, loan in enumerate(book.itertuples()):
        draw, lgd = np.repeat(np.arange(draws), defaults[:, owner[i]]), loan.lgd
        if loan.lgd_sd:
            size = lgd * (1 - lgd) / loan.lgd_sd**2 - 1
            lgd = rng.beta(lgd * size, (1 - lgd) * size, len(draw))
        rows[:, i] = loan.exposure * np.bincount(draw, lgd * np.ones(len(draw)), draws)
    return rows


@pytest.mark.parametrize("engine", ["copula", "creditrisk", "simulation"])
def test_each_facility_has_its_own_random_lgd(engine):
    book = BOOK.assign(lgd_sd=[0.1, 0.35, 0.3, 0, 0.2, 0.1, 0.2, 0, 0], pd=np.array([0.1, 0.2, 0.1, 1, 0.2])[OWNER])
    rows = sampled_rows(book, OWNER, engine == "creditrisk", 1_000_000)
    total = rows.sum(axis=1)
    if engine == "simulation":
        losses = simulate(book, loadings=0.3**0.5, draws=600_000, seed=0)
    else:
        losses = ENGINES[engine](book)
    var = np.quantile(total, 0.97)
    assert losses.value_at_risk(0.97) == pytest.approx(var, rel=0.005)
    assert_allclose(losses.contributions(0.97), rows[total > var].mean(axis=0), rtol=0.02, atol=0.015)
    near = np.abs(total / var - 1) < 0.02
    assert_allclose(losses.contributions(0.97, "var"), rows[near].mean(axis=0), rtol=0.05, atol=0.1)
    covariances = (total - total.mean()) @ rows / len(total)
    assert_allclose(losses.contributions(measure="std"), covariances / total.std(), rtol=0.015, atol=0.004)


@pytest.mark.parametrize("engine", ["copula", "creditrisk"])
def test_obligors_beyond_the_limit_keep_their_moments_and_say_so(engine, monkeypatch):
    rng = np.random.default_rng(0)
    book = pd.DataFrame({"obligor": np.arange(90) // 3, "exposure": rng.lognormal(0, 1, 90), "pd": 0.05})
    book = book.assign(lgd=0.45, lgd_sd=0.25)
    exact = ENGINES[engine](book)
    monkeypatch.setattr(obligors, "MOST_CONVOLVED", 45)
    matched = ENGINES[engine](book)
    assert "15 obligors" in matched.summary().extra_txt and exact.summary().extra_txt is None
    assert_allclose(matched.contributions(measure="std"), exact.contributions(measure="std"))
    assert matched.expected_shortfall(0.999) == pytest.approx(exact.expected_shortfall(0.999), rel=1e-3)


def test_facilities_in_a_large_book_contribute_about_their_part_of_the_obligor():
    book = pd.DataFrame({"obligor": [0, 0, 1], "exposure": [1, 9, 5], "count": [1, 1, 5000], "lgd_sd": [0.2, 0.2, 0]})
    parts = gaussian_copula(book.assign(lgd=0.4), pd=0.02, rho=0.2).contributions(0.999)
    limit = large_portfolio(book.assign(lgd=0.4), pd=0.02, rho=0.2).contributions(0.999)
    assert_allclose(parts, limit, rtol=0.01)


ODD = np.where(BOOK.index == "w", 0.3, 0.2)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: gaussian_copula(BOOK, rho=ODD), "rho"),
        (lambda: gaussian_copula(BOOK.assign(count=10 * ODD), rho=0.1), "count"),
        (lambda: creditrisk_plus(BOOK, sectors=ODD.astype(str)), "sector"),
        (lambda: creditrisk_plus(BOOK, sectors=pd.DataFrame({"x": ODD}, BOOK.index)), "sector weights"),
        (lambda: simulate(BOOK, loadings=ODD), "loadings"),
        (lambda: dc.loss.price_tranche(BOOK, 0, 1, rho=ODD, hazard=0.1), "rho"),
    ],
)
def test_other_values_must_agree(call, name):
    with pytest.raises(dc.DataError, match=f"Obligor 'b' has two values of {name}"):
        call()


def test_labels():
    assert_allclose(Book.read(BOOK).obligor_loss, np.array([16, 5, 3, 8, 1])[OWNER])
    blank = pd.DataFrame({"exposure": [1, 2, 4, 8], "obligor": ["", "", " ", pd.NA]})
    assert_allclose(Book.read(blank).obligor_loss, blank.exposure)
    assert_allclose(Book.read(BOOK.rename(columns={"obligor": "Obligor"})).obligor_loss, Book.read(BOOK).obligor_loss)
    with pytest.raises(dc.DataError, match="rename it to 'obligor'"):
        Book.read(BOOK.set_index("obligor").rename_axis("OBLIGOR"))
