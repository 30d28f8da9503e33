"""Expected credit loss."""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
from cases import CASES, SERIES
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import ndtr, ndtri

import defaultcycle as dc
from defaultcycle.outlook.provision import lifetime

QUARTERS = pd.period_range("2030Q1", periods=4, freq="Q")
EXAMPLE = dc.Outlook.from_paths(pd.Series([0.01, 0.02, 0.03, 0.02], QUARTERS), long_run=0.01)
LOAN = pd.DataFrame({"exposure": 100_000, "lgd": 0.4, "maturity": 3, "eir": 0.06}, ["L1"])


def test_the_worked_example():
    table = EXAMPLE.expected_credit_loss(
        pd.concat([LOAN] * 3).assign(amortisation=["bullet", "linear", "annuity"])
    ).table
    assert_allclose(table["ecl_12m"], [2988.19, 2560.78, 2590.51], atol=0.005)
    assert_allclose(table["ecl_lifetime"], [5984.00, 3832.77, 3916.58], atol=0.005)


def test_the_standards_examples(reference):
    examples = json.loads((reference / "published_examples.json").read_text())

    def year(rate):
        return dc.Outlook.from_paths(pd.Series([rate], [2030]))

    given, loan = examples["ifrs9_ie8"]["inputs"], pd.DataFrame({"exposure": [1000], "maturity": 10})
    found = year(given["pd_12m"]).expected_credit_loss(loan.assign(exposure=given["ead"], lgd=given["lgd"]))
    assert found.total == pytest.approx(examples["ifrs9_ie8"]["expected"])
    given = examples["ifrs9_itg_scenarios"]["inputs"]
    found = dc.Outlook.mixture([year(ecl / 1000) for ecl in given["ecl"]], given["weights"]).expected_credit_loss(loan)
    assert_allclose([found.total, *found.by_scenario], [examples["ifrs9_itg_scenarios"]["expected"], *given["ecl"]])


@pytest.mark.parametrize(("freq", "per_year", "reversion"), [("Y", 1, None), ("Q", 4, 7), ("M", 12, 0)])
@pytest.mark.parametrize("standard", ["ifrs9", "cecl"])
def test_against_a_plain_loop(freq, per_year, reversion, standard):
    rng, book, weights = np.random.default_rng(per_year), oracles.loan_tape(40), [0.7, 0.3, 0]
    paths = pd.DataFrame(rng.uniform(0.002, 0.03, (5, 3)), pd.period_range("2030", periods=5, freq=freq))
    views = {name: dc.Outlook.from_paths(path, long_run=0.01) for name, path in paths.items()}
    options = {"pd": "pd", "pd_periods": per_year, "standard": standard, "reversion": reversion}
    found, expected = (
        dc.Outlook.mixture(views, weights).expected_credit_loss(book, **options),
        np.zeros((3, len(book), 2)),
    )
    for name, path in paths.items():
        for at, loan in enumerate(book.itertuples()):
            usual = 1 - (1 - loan.pd) ** (1 / per_year)
            hazards = ndtr(ndtri(path.to_numpy()) + ndtri(usual) - ndtri(0.01))
            expected[name, at] = oracles.provision(
                loan, hazards, usual, per_year, per_year if reversion is None else reversion
            )
    ecl = np.where((book["stage"] == 1) & (standard == "ifrs9"), expected[..., 0], expected[..., 1])
    assert_allclose(found.table[["ecl_12m", "ecl_lifetime"]], np.tensordot(weights, expected, 1))
    assert_allclose([found.total, *found.by_scenario], [weights @ ecl.sum(axis=1), *ecl.sum(axis=1)])
    assert_allclose(found.by("amortisation", periods=True)[1].sum(axis=1), found.by_period[1])
    assert found.by(["stage", "amortisation"])["ecl"].sum() == pytest.approx(found.total)


def test_interpolated_curves_keep_their_stated_error(monkeypatch):
    book = oracles.loan_tape(3000)
    exact = EXAMPLE.expected_credit_loss(book, pd="pd", pd_periods=4).table
    monkeypatch.setattr(lifetime, "_MOST_TABLE_ENTRIES", 2**16)
    monkeypatch.setattr(lifetime, "_MOST_EXACT_PDS", 100)
    assert_allclose(EXAMPLE.expected_credit_loss(book, pd="pd", pd_periods=4).table, exact, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["vasicek-panel", "vasicek-ar-rates", "ar-ols", "gamma", "regimes-markov", "implied", "migration-ar"]
)
@pytest.mark.parametrize("own", [None, "pd"])
def test_every_model_gives_a_provision(name, own):
    results = CASES[name].fit()
    path = pd.DataFrame({"macro": 1.0}, [2019, 2020, 2021]) if "macro" in CASES[name].regressors else None
    outlook, per_year = results.outlook(3, path), 4 if name == "implied" else 1
    rating = list(results.predict().index[:2]) if name == "implied" else ["A", "B"]
    book = pd.DataFrame(
        {"rating": rating, "exposure": [3, 1], "count": 50, "pd": [0.01, 0.03], "maturity": 3 / per_year}
    )
    found = outlook.expected_credit_loss(book, pd=own, standard="cecl")
    assert found.total == pytest.approx(outlook.loss_distribution(book, pd=own).mean())
    assert found.by_period.to_numpy().sum() == pytest.approx(found.total)
    if name not in ("vasicek-panel", "regimes-markov"):  # whose draws are slow
        long = results.outlook(3, path, uncertainty=True).expected_credit_loss(
            book.assign(maturity=9), pd=own, standard="cecl"
        )
        low, high = long.interval()
        assert found.total < long.total
        assert own or low < long.total < high  # a loan's own PD counts as known


def test_the_unconditional_long_run_is_the_stationary_one():
    results, loan = CASES["ar-ols"].fit(), pd.DataFrame({"exposure": [1], "maturity": 9})
    losses = results.outlook(2, conditional=False).expected_credit_loss(loan).by_period["outlook"].to_numpy()
    assert losses[-1] / (1 - losses[:-1].sum()) == pytest.approx(results.process.stationary().pd)


def test_the_interval_is_the_estimation_errors():
    results = dc.VasicekFit(SERIES["rate"]).fit()
    loan = pd.DataFrame({"exposure": [1], "maturity": 5, "stage": 2})
    found = results.outlook(uncertainty=True).expected_credit_loss(loan)
    totals = 1 - (1 - ndtr(results.parameter_draws().params[:, 0])) ** 5
    assert_allclose(found.interval(0.1), np.quantile(totals, [0.05, 0.95]), rtol=0.02)
    assert "not how far losses" in " ".join(str(found.summary()).split())
    with pytest.raises(dc.DataError, match="uncertainty=True"):
        results.outlook().expected_credit_loss(loan).interval()


def test_spellings_dates_and_defaults():
    plain = EXAMPLE.expected_credit_loss(LOAN.assign(stage=2, amortisation="linear"))
    spelt = LOAN.assign(Stage="Stage 2", Amortization="LINEAR", maturity="2032-12-31").rename(columns={"eir": "EIR"})
    assert EXAMPLE.expected_credit_loss(spelt).total == pytest.approx(plain.total)
    assert "every loan is in stage 1" in " ".join(str(EXAMPLE.expected_credit_loss(LOAN).summary()).split())
    assert EXAMPLE.expected_credit_loss(LOAN.assign(stage=3, maturity=-1)).total == 40_000
    assert EXAMPLE.expected_credit_loss(LOAN, pd=1).total == 40_000
    assert plain.plot(Figure().subplots()).axes[0].has_data()


@pytest.mark.parametrize(
    ("name", "value"),
    [("stage", 4), ("eir", 6), ("maturity", 360), ("amortisation", "balloon"), ("ccf", 75)],
)
def test_bad_input_names_the_column_and_the_loan(name, value):
    with pytest.raises(dc.DataError, match=f"Column '{name}' is .* in row L1"):
        EXAMPLE.expected_credit_loss(LOAN.assign(**{name: value}))


def test_a_distribution_warns_of_loans_that_mature():
    with pytest.warns(dc.FitWarning, match="holds exposure constant"):
        EXAMPLE.loss_distribution(LOAN.assign(maturity=0.5))


def test_nested_scenarios_have_the_interval_of_flat_ones():
    fit = dc.ProbitAR.from_formula("rate ~ macro", SERIES).fit(method="ols")
    periods, mix = fit.outlook(4).periods, dc.Outlook.mixture
    a, b, c = (fit.outlook(4, pd.DataFrame({"macro": x}, periods), uncertainty=True) for x in (0.0, 1.0, 3.0))
    flat, nested = mix([a, b, c], [0.5, 0.25, 0.25]), mix([a, mix([b, c], [0.5, 0.5])], [0.5, 0.5])
    assert_allclose(*(view.expected_credit_loss(LOAN.assign(stage=2)).interval() for view in (flat, nested)))


def test_own_pds_that_a_scenario_takes_to_the_cap():
    fit = dc.GammaPoissonMixture.from_formula("defaults ~ macro", SERIES, obligors="obligors").fit()
    tripled = SERIES["macro"].mean() + np.log(3) / fit.params["macro"]
    outlook = fit.outlook(1, pd.DataFrame({"macro": tripled}, fit.outlook(1).periods))
    book = pd.DataFrame({"pd": np.linspace(0.01, 0.7, 500)})
    multiple = outlook.term_structure(pd=0.01).iloc[0, 0] / 0.01
    assert multiple == pytest.approx(3, rel=0.06)
    with pytest.warns(dc.errors.ExtrapolationWarning, match="0.7 in row 499 cannot be reached"):
        assert_allclose(outlook.term_structure(book, pd="pd").iloc[0], np.minimum(multiple * book["pd"], 1), rtol=3e-5)


@pytest.mark.parametrize(("terms", "said"), [({"stage": 3}, "stage 3"), ({"undrawn": 5}, "undrawn")])
def test_a_loss_distribution_says_what_it_does_not_read(terms, said):
    with pytest.warns(dc.FitWarning, match=said):
        EXAMPLE.loss_distribution(LOAN.assign(**terms))


def test_paths_that_are_each_their_own_long_run_warn():
    both = dc.Outlook.mixture([dc.Outlook.from_paths(pd.Series(rate, QUARTERS)) for rate in (0.01, 0.05)], [0.5, 0.5])
    with pytest.warns(dc.FitWarning, match="same long_run="):
        both.expected_credit_loss(LOAN, pd=0.02)


def test_maturities_as_spans_and_of_loans_in_default():
    span = LOAN.assign(maturity=pd.Timedelta(days=3 * 365.25))
    assert EXAMPLE.expected_credit_loss(span).total == pytest.approx(EXAMPLE.expected_credit_loss(LOAN).total)
    assert EXAMPLE.expected_credit_loss(LOAN.assign(maturity=-1), pd=1).total == 40_000
