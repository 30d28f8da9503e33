"""The order of grades: given, an agency's, or guessed and checked. Renaming grades must not change a fit."""

import pickle

import numpy as np
import pandas as pd
import pytest

import defaultcycle as dc
from defaultcycle.errors import GuessWarning, PlausibilityWarning

AGENCY = ["A", "BBB", "BB", "B", "CCC", "D"]
WORDS = ["Strong", "Good", "Satisfactory", "Weak", "Doubtful", "Default"]


@pytest.fixture(scope="module")
def table():
    moves = dc.migration.counts(dc.datasets.load("simulated_ratings"), frequency="Y", end=2019).table
    return moves.astype({"rating_from": str, "rating_to": str})


def fitted(table, labels, dtype=object, **options):
    named = {side: table[side].map(dict(zip(AGENCY, labels))).astype(dtype) for side in ("rating_from", "rating_to")}
    formula = "rating_to ~ rating_from"
    return dc.VasicekMigration.from_formula(
        formula, table.assign(**named), period="period", count="count", **options
    ).fit()


@pytest.fixture(scope="module")
def rho(table):
    return fitted(table, AGENCY).params["rho"]


@pytest.mark.parametrize("order", [WORDS, WORDS[::-1]])
def test_an_ordered_categorical_is_obeyed_and_saved(table, rho, order):
    fit = pickle.loads(pickle.dumps(fitted(table, WORDS, pd.CategoricalDtype(order, ordered=True))))
    assert list(fit.predict().columns) == WORDS
    assert fit.params["rho"] == pytest.approx(rho)


def test_a_given_order_is_obeyed_even_against_the_defaults(table):
    order = ["Good", "Strong", *WORDS[2:]]
    assert list(fitted(table, WORDS, grades=order).predict().columns) == order


@pytest.mark.parametrize("labels", [WORDS, ["Current", "1-30", "31-60", "61-90", "91-120", "D"], [5, 4, 3, 2, 1, "D"]])
def test_a_guess_is_corrected_by_the_defaults_and_stated(table, rho, labels):
    with pytest.warns(GuessWarning, match="order of the grades"):
        fit = fitted(table, labels)
    assert fit.params["rho"] == pytest.approx(rho)
    assert "From best to worst" in str(fit.summary())
    assert list(pickle.loads(pickle.dumps(fit)).predict().columns) == labels


@pytest.mark.parametrize("labels", [["AH", "AL", "BBBH", "BBB", "BBBL", "D"], [1, 2, 3, 10, 11, "D"]])
def test_labels_that_tell_their_order_need_no_warning(table, rho, labels):
    assert fitted(table, labels).params["rho"] == pytest.approx(rho)


@pytest.mark.parametrize("odd", ["BBB *-", "(P)BBB", "BBBu", "BBB (sf)"])
def test_a_mark_does_not_make_a_grade(table, rho, odd):
    marked = table.assign(rating_to=table["rating_to"].mask((table["rating_to"] == "BBB") & (table.index < 20), odd))
    with pytest.warns(GuessWarning, match="without their marks"):
        model = dc.VasicekMigration.from_formula("rating_to ~ rating_from", marked, period="period", count="count")
    assert model.fit().params["rho"] == pytest.approx(rho)


def test_counts_warns_of_an_unfinished_year_and_its_remedy_works():
    quarters = pd.period_range("2021Q4", "2024Q1", freq="Q")
    records = pd.DataFrame(
        [(n, quarter, "B") for n in range(50) for quarter in quarters], columns=["id", "date", "rating"]
    )
    records.loc[len(quarters) - 1, "rating"] = "D"
    with pytest.warns(PlausibilityWarning, match="25% of 2024.*end='2023'"):
        dc.migration.counts(records, frequency="Y")
    assert dc.migration.counts(records, frequency="Y", end="2023").table["period"].max().year == 2023


def test_a_matrix_without_row_labels_is_refused(tmp_path):
    np.savetxt(
        tmp_path / "m.csv",
        [[0.9, 0.095, 0.005], [0.005, 0.9, 0.095], [0, 0, 1]],
        "%g",
        ",",
        header="A,B,D",
        comments="",
    )
    with pytest.raises(dc.DataError, match="label"):
        dc.migration.read_matrix(tmp_path / "m.csv")
