"""The report's choice of a model, and how its figures would have fared."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import defaultcycle as dc

LOANS = dc.datasets.load("us_loan_performance")
MORTGAGES = (LOANS.mortgage_delinquency / 4).rename("default_rate")
BOOK = "exposure,count\n1,1000000\n"


@pytest.mark.parametrize("obligors", [None, 200_000])
def test_the_var_of_2007_covers_2008(report, tmp_path, obligors):
    history = MORTGAGES.loc[:"2007Q4"]
    if obligors:
        history = pd.DataFrame({"obligors": obligors, "defaults": np.rint(obligors * history).astype(int)})
    answer = report("--level", "0.99", "--output", "out.html", history=history.to_csv(), portfolio=BOOK)["answer"]
    assert answer["specification"] == "ProbitAR-t"
    assert answer["value_at_risk"] > 1e6 * (1 - np.prod(1 - MORTGAGES.loc["2008"]))
    record, page = answer["track_record"], (tmp_path / "out.html").read_text().split("<h2>")[0]
    assert record["windows"] == len(record["by_window"]) and record["estimation_error"]
    assert record["breaches"] == sum(row["observed"] > row["value_at_risk"] for row in record["by_window"])
    assert f"of {record['windows']} forecasts" in page and page.count("<img") == 1


def test_the_record_is_the_librarys_backtest_of_the_named_model(report):
    history = MORTGAGES.loc[:"2010Q4"]
    found = report("--model", "ProbitAR", history=history.to_csv(), portfolio=BOOK)["answer"]
    windows = pd.DataFrame(found["track_record"]["by_window"]).set_index("period")
    with dc.errors.collected():
        ours = dc.validation.backtest(
            dc.ProbitAR(history), steps=4, start=windows.index[0], level=0.999, uncertainty=True
        )
    expected = ours.table.set_axis(ours.table.index.astype(str)).loc[windows.index]
    assert found["specification"] == "ProbitAR" and "--model" in found["reason"]
    assert windows.breach.sum() >= 3 and found["track_record"]["breach_pvalue"] < 0.05
    np.testing.assert_allclose(windows.value_at_risk, expected.value_at_risk, rtol=0.03)


def test_a_short_history_has_no_record_and_says_so(report, capsys):
    assert report(history=MORTGAGES[:30].to_csv(), portfolio=BOOK)["answer"]["track_record"] is None
    assert "no track record" in " ".join(capsys.readouterr().out.split())


def test_seasons_are_found_and_a_series_without_memory_keeps_a_static_model(report):
    quarters, noise = (
        pd.period_range("2000Q1", periods=80, freq="Q", name="quarter"),
        np.random.default_rng(0).normal(size=80),
    )

    def run(probits):
        return report(history=pd.Series(ndtr(probits - 2.4), quarters, name="default_rate").to_csv(), portfolio=BOOK)

    assert run(0.02 * noise + 0.2 * (quarters.quarter == 4))["answer"]["specification"] == "ProbitAR-t-seasonal"
    assert run(0.1 * noise)["answer"]["specification"] == "VasicekFit"


def test_a_named_model_that_cannot_be_fitted_is_an_error(report, capsys):
    report("--model", "ProbitAR-t", status=1)
    assert "--model ProbitAR-t cannot be fitted" in capsys.readouterr().err


def test_the_stress_test_has_its_own_record(report):
    scenario = pd.DataFrame({"unemployment": 7.0}, pd.period_range("2020Q1", periods=8, freq="Q", name="quarter"))
    files = {"history": MORTGAGES.loc[:"2019Q4"], "macro": LOANS[["unemployment"]].loc[:"2019Q4"], "scenario": scenario}
    found = report("--regressors", "dlog(unemployment)", portfolio=BOOK, **{k: v.to_csv() for k, v in files.items()})
    record = found["stress_track_record"]
    last = record["by_window"][-1]
    assert record["steps"] == 8 and last["observed"] == pytest.approx(1 - np.prod(1 - MORTGAGES.loc["2018":"2019"]))
