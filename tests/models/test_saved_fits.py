"""Fits saved by released versions, which every later version must open. Their data is simulated.

Never write these files again. For a new format,
``PYTHONPATH=tests python tests/models/test_saved_fits.py`` adds its folders.
"""

import json
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from cases import CASES, EVERY_CASE, REAL, SERIES
from numpy.testing import assert_allclose

import defaultcycle as dc
from defaultcycle.models.saving.state import FORMAT

FOLDER = Path(__file__).parents[1] / "saved"
BOOK = pd.DataFrame({"rating": list("AB"), "macro": 0.5, "exposure": [2, 1], "count": 100, "age": 1})
SECTOR_BOOK = pd.DataFrame({"sector": ["s0", "s1", "s2"], "macro": 0.5, "exposure": [3, 2, 1], "count": 100})


def figures(results):
    found = {"params": results.params, "bse": results.bse, "llf": results.llf, "predict": results.predict()}
    book = BOOK
    if hasattr(results, "factor_corr"):
        found["factor_corr"], book = results.factor_corr, SECTOR_BOOK
    if hasattr(results, "loss_distribution"):
        found["es"] = results.loss_distribution(book).expected_shortfall(0.99)
    return {name: np.ravel(value).tolist() for name, value in found.items()}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*/*.fit")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_fit_opens_whole(path):
    results, expected = dc.load(path), json.loads(path.with_name("figures.json").read_text())[path.stem]
    found = figures(results)
    assert found.keys() == expected.keys()
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-8, err_msg=name)
    assert results.title in str(results.summary())


def test_the_current_format_has_a_fit_of_each_model():
    saved = {type(dc.load(path).model) for path in FOLDER.glob(f"format-{FORMAT}/*.fit")}
    assert saved == {case.model for case in CASES.values()}


def test_the_current_format_has_a_fit_of_each_model_with_factor_by():
    saved = [dc.load(path) for path in FOLDER.glob(f"format-{FORMAT}-factor-by/*.fit")]
    for model in (dc.VasicekFit, dc.ProbitAR, dc.GammaPoissonMixture):
        assert any(isinstance(results.model, model) for results in saved), model


def test_a_released_probit_keeps_its_hac_lags():
    for folder in ("format-1", "format-2"):
        results = dc.load(FOLDER / folder / "probit.fit")
        assert results.cov_kwds == {"maxlags": 2} and "HAC, 2 lags" in str(results.summary())


def fits_with_factor_by():
    data = oracles.sectors(1, 0.5, count=3, periods=24, ar=0.4)

    def fit(model, formula, rows=data, **options):
        counts = {"obligors": "obligors"} if formula.startswith("defaults") else {}
        return model.from_formula(formula, rows, period="year", factor_by="sector", **counts, **options).fit()

    return {
        "vasicek-rates": fit(dc.VasicekFit, "rate ~ sector + macro"),
        "vasicek-counts": fit(dc.VasicekFit, "defaults ~ sector"),
        "vasicek-rho-by": fit(dc.VasicekFit, "defaults ~ sector", rho_by="sector"),
        "vasicek-equal": fit(dc.VasicekFit, "defaults ~ sector", corr="equal"),
        "ar-rates": fit(dc.ProbitAR, "rate ~ macro"),
        "ar-counts": fit(dc.ProbitAR, "defaults ~ 1"),
        "gamma": fit(dc.GammaPoissonMixture, "defaults ~ sector"),
        "applied": fit(dc.ProbitAR, "rate ~ macro", data[data.year <= 2020]).apply(data),
    }


def fits_for_real_histories():
    quarters, real = (
        SERIES.set_axis(pd.period_range("2000Q1", periods=len(SERIES), freq="Q")),
        REAL | {"seasonal": True},
    )
    return {
        "auto-t": EVERY_CASE["ar-t"].fit(),
        "auto-counts": EVERY_CASE["ar-auto-counts"].fit(),
        "factor-by": EVERY_CASE["factor_by-ar-t"].fit(),
        "seasonal": dc.ProbitAR.from_formula("rate ~ macro", quarters, seasonal=True).fit(),
        "applied": dc.ProbitAR.from_formula("rate ~ macro", quarters[:-3], **real).fit().apply(quarters),
    }


def fits_with_further_terms():
    rng = np.random.default_rng(0)
    table = oracles.shifted_migrations()[0]
    table["macro"] = table["year"].map(dict(zip(table["year"].unique(), rng.normal(size=24), strict=True)))
    rates = SERIES["rate"]
    lgds = pd.DataFrame(
        {"rate": rates, "lgd": 0.4 + 0.05 * np.log(rates / rates.mean()) + rng.normal(0, 0.02, len(rates))}
    )
    panel = pd.DataFrame({"year": np.repeat(range(2000, 2020), 5), "age": np.tile(range(5), 20), "n": 2000})
    panel["d"] = rng.binomial(2000, 0.005 * (1 + panel["age"]) * rng.lognormal(0, 0.4, 20).repeat(5))
    by_year = {"period": "year", "count": "count"}
    return {
        "age": dc.VasicekFit.from_formula("d ~ bs(age, 3)", panel, obligors="n", period="year", age="age").fit(),
        "frye-jacobs": dc.FryeJacobs.from_formula("lgd ~ rate", lgds).fit(),
        "macro": dc.VasicekMigration.from_formula("rating_to ~ rating_from + lag(macro)", table, **by_year).fit(),
        "grades": dc.VasicekMigration.from_formula(
            "rating_to ~ rating_from", table, grades=["B", "A"], **by_year
        ).fit(),
    }


def write(folder, fits):
    folder.mkdir(parents=True)
    for name, results in fits.items():
        results.save(folder / f"{name}.fit")
    (folder / "figures.json").write_text(json.dumps({name: figures(results) for name, results in fits.items()}))


if __name__ == "__main__":
    fits = {name: case.fit() for name, case in CASES.items()}
    fits["arrays"] = dc.ProbitAR(SERIES.rate.to_numpy(), SERIES.macro.to_numpy()).fit()
    dated = SERIES.set_axis(pd.date_range("2000", periods=len(SERIES), freq="QS")).astype({"recession": "category"})
    fits["lags"] = dc.ProbitAR.from_formula("rate ~ diff(macro) + recession", dated).fit()
    matrices = [pd.DataFrame(matrix, list("AB"), list("ABD")) for matrix in (oracles.CALM, oracles.BAD)]
    fits["matrices"] = dc.RegimeImpliedCorrelation.from_matrices(*matrices, oracles.SWITCHING).fit()
    by_decade = {"cov_type": "cluster", "cov_kwds": {"groups": SERIES.index // 10}, "use_t": True}
    fits["clustered"] = CASES["vasicek-counts"].build().fit(**by_decade)
    fits["restricted"] = CASES["vasicek-panel"].build().fit_constrained("macro = 0.2, rho[A] = rho[B]", cov_type="HC1")
    fits["appended"] = CASES["ar-ols"].fit(SERIES[:-2]).append(SERIES[-2:])
    write(FOLDER / f"format-{FORMAT}", fits)
    write(FOLDER / f"format-{FORMAT}-factor-by", fits_with_factor_by())
    write(FOLDER / f"format-{FORMAT}-real-histories", fits_for_real_histories())
    write(FOLDER / f"format-{FORMAT}-further-terms", fits_with_further_terms())
