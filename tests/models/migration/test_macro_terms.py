"""Macro terms in `VasicekMigration`."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import defaultcycle as dc

BY_YEAR = {"period": "year", "count": "count"}


def fitted(table, terms="macro", **options):
    return dc.VasicekMigration.from_formula(f"rating_to ~ rating_from + {terms}", table, **BY_YEAR, **options).fit()


@pytest.fixture(scope="module")
def table():
    return oracles.migrations_with_macro(0)


@pytest.mark.parametrize("ar", [0, 1])
def test_with_default_as_the_only_move_it_is_vasicek_fit(table, ar):
    cohorts = table[table["rating_from"] == "B"].assign(d=lambda t: t["count"] * (t["rating_to"] == "D"))
    cohorts = cohorts.groupby("year").agg(d=("d", "sum"), n=("count", "sum"), macro=("macro", "first"))
    moves = pd.concat(
        [
            cohorts.assign(rating_to="D", count=cohorts["d"]),
            cohorts.assign(rating_to="B", count=cohorts["n"] - cohorts["d"]),
        ]
    )
    found = fitted(moves.reset_index().assign(rating_from="B"), "diff(macro)", ar=ar)
    right = dc.VasicekFit.from_formula("d ~ diff(macro)", cohorts, obligors="n", ar=ar).fit()
    assert_allclose([*found.params, found.llf], [*right.params, right.llf], rtol=1e-4)
    assert_allclose(found.bse, right.bse, rtol=2e-3)
    scenario = pd.DataFrame({"macro": [7.0, 9, 6]}, [2020, 2021, 2022])
    assert_allclose(found.outlook(3, scenario).term_structure(), right.outlook(3, scenario).term_structure(), rtol=1e-3)


def test_the_covariance_is_the_inverse_of_the_scores_slope(table):
    fit = fitted(table, "macro + I(macro ** 2)")
    hessian = approx_fprime(fit.params.to_numpy(), fit.model.score, 1e-6, centered=True)
    assert_allclose(fit.bse, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)


def test_matrices_and_lifetime_pds_under_a_scenario(table):
    fit, scenario = pickle.loads(pickle.dumps(fitted(table))), pd.DataFrame({"macro": [7.0, 8.0]}, [2020, 2021])
    by_year = fit.predict(exog=scenario)
    assert_allclose(
        fit.outlook(2, scenario).term_structure().iloc[-1], (by_year.loc[2020] @ by_year.loc[2021])["D"][:2]
    )
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    assert_allclose(
        sum(w * fit.predict(at, scenario[:1]) for at, w in zip(z, weights / weights.sum(), strict=True)),
        by_year.loc[2020],
    )
    assert_allclose(fit.outlook(1, conditional=False).term_structure().iloc[0], fit.predict()["D"][:2])
    book = pd.DataFrame({"rating": ["B"], "exposure": 1, "count": 1000})
    known, uncertain = (fit.outlook(2, scenario, uncertainty=u).loss_distribution(book) for u in (False, True))
    assert known.mean() == pytest.approx(1000 * (by_year.loc[2020] @ by_year.loc[2021]).loc["B", "D"])
    assert uncertain.value_at_risk(0.999) > 1.01 * known.value_at_risk(0.999)
    path = [by_year.loc[2020], by_year.loc[2021], fit.predict()]
    provision = fit.outlook(2, scenario).expected_credit_loss(book.assign(maturity=3, stage=2), reversion=0)
    assert provision.total == pytest.approx(1000 * np.linalg.multi_dot(path)[1, -1], rel=0.02)


def test_intervals_cover():
    intervals = [fitted(oracles.migrations_with_macro(seed)).conf_int().loc["macro"] for seed in range(60)]
    assert 52 <= sum(low < 0.15 < high for low, high in intervals) <= 59


def test_sp_transitions_on_unemployment(reference):
    table = pd.read_csv(reference / "esma_sp_transition_counts_2000_2025.csv")
    quarters = dc.datasets.load("us_loan_performance")["unemployment"]
    fit = fitted(table.assign(u=table["year"].map(quarters.groupby(quarters.index.year).mean())), "dlog(u)")
    assert fit.conf_int().loc["dlog(u)", 0] > 0


def test_what_is_refused(table):
    with pytest.raises(dc.DataError, match="'macro' differs within period 1990"):
        fitted(table.assign(macro=table["macro"].mask(table.index == 1, 9)))
    with pytest.raises(dc.DataError, match="needs a finite value of 'macro'"):
        fitted(table).outlook(1)
