"""Rating labels mean the same in histories, counts and matrices."""

import pandas as pd
import pytest
from cases import CASES
from numpy.testing import assert_allclose

import defaultcycle as dc
from defaultcycle.migration.labels import in_order
from defaultcycle.report.inputs.ratings import RatingInputs


def histories(ends):
    rows = [(i, 2020, "B") for i in range(len(ends))] + [(i, 2021, end) for i, end in enumerate(ends)]
    return pd.DataFrame(rows, columns=["id", "date", "rating"])


@pytest.mark.parametrize("default", ["SD", "RD", "sd", " d", "Default", "Caa2/LD"])
@pytest.mark.parametrize("withdrawn", ["NR", "wr", "Withdrawn"])
def test_histories_counts_and_matrices_agree(default, withdrawn):
    ends = ["D"] * 2 + [default] * 3 + ["B"] * 90 + ["b"] * 5 + [withdrawn] * 20
    assert_allclose(dc.migration.counts(histories(ends)).matrix(), [[0.95, 0.05], [0, 1]])
    counts = pd.DataFrame({"period": 2021, "rating_from": "B", "rating_to": ends})
    assert RatingInputs.read(counts).history[["obligors", "defaults"]].to_numpy().tolist() == [[100, 5]]
    matrix = pd.Series(ends).value_counts(normalize=True).to_frame("B").T
    with pytest.warns(dc.FitWarning, match="Withdrawals.*16.7%"):
        assert_allclose(dc.migration.root(matrix, 1).matrix, [[0.95, 0.05], [0, 1]])


def test_a_model_reads_synonyms_and_any_case():
    case = CASES["implied"]
    spelt = case.data["rating_to"].mask((case.data["rating_to"] == "D") & (case.data.index % 2 == 0), "sd")
    one, other = case.fit(), case.fit(case.data.assign(rating_to=spelt))
    assert one.params.equals(other.params)
    book = pd.DataFrame({"exposure": [1], "rating": "b"})
    assert other.loss_distribution(book).mean() == pytest.approx(one.outlook().term_structure()["B"].iloc[-1])


def test_an_unknown_state_that_nobody_leaves_warns():
    with pytest.warns(dc.FitWarning, match="Nobody ever leaves the rating 'write-off'"):
        dc.migration.counts(histories(["B", "D", "write-off"]))
    with pytest.warns(dc.FitWarning, match="'paid'"):
        dc.migration.root(pd.DataFrame([[0.8, 0.1, 0.1], [0, 1, 0]], ["B", "paid"], ["B", "paid", "D"]), 1)
    case = CASES["implied"]
    with pytest.warns(dc.FitWarning, match="'loss', so it is taken for default"):
        case.fit(case.data.replace({"D": "loss"}))


def test_d_is_a_grade_on_a_scale_of_letters():
    with pytest.warns(dc.FitWarning, match="'E'"):
        table = dc.migration.counts(histories(["A", "C", "D", "E", "default"])).table
    assert list(table["rating_to"].cat.categories) == ["A", "B", "C", "D", "E", "default"]


def test_agency_grades_are_put_in_order():
    for scale in (["AAA", "AA+", "AA", "A-", "BBB\u2212", "BB", "B+", "CCC/C"], ["Aaa", "A3", "Baa1", "Ba2", "Caa-C"]):
        assert in_order(sorted(scale)) == scale
    grades = ["AA", "A", "BBB", "D"]
    matrix = pd.DataFrame([[90, 8, 1.9, 0.1], [3, 90, 6.5, 0.5], [1, 6, 91, 2]], grades[:3], grades)
    shifted = dc.migration.shift(matrix.sort_index().sort_index(axis=1), -2, 0.12)
    assert shifted.equals(dc.migration.shift(matrix, -2, 0.12))
