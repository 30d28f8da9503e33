"""The report's answers, from files as they come."""

import numpy as np
import openpyxl
import oracles
import pandas as pd
import pytest
from cases import PANEL, SERIES

import defaultcycle as dc

LOANS = dc.datasets.load("us_loan_performance")
CARDS = (LOANS.loc["2006":, "card_chargeoff"] / 4).rename("default_rate")
BOOK = "exposure,count\n1,1000\n"


def test_the_lending_example(report, tmp_path):
    found = report("--example", "lending", "--output", "out.xlsx", "--output", "out.html")
    assert found["answer"]["periods"] == ["2025Q1", "2025Q2", "2025Q3", "2025Q4"]
    calm, crisis = found["stress"].values()
    assert crisis["expected_loss"] > 1.3 * calm["expected_loss"]
    assert sum(crisis["by_segment"].values()) == pytest.approx(crisis["expected_loss"])
    loans = pd.read_excel(tmp_path / "out.xlsx", "Loans", engine="openpyxl")
    assert loans["ecl"].sum() == pytest.approx(found["provision"]["total"])
    assert loans["es_contribution"].sum() == pytest.approx(found["answer"]["expected_shortfall"])
    assert "simulated" in (tmp_path / "out.html").read_text().split("<main>")[0]


def test_the_three_answers_are_the_librarys(report, tmp_path):
    quarters = pd.period_range("2025Q1", periods=6, freq="Q", name="quarter")
    paths = {
        name: pd.DataFrame({"unemployment": np.linspace(4.2, top, 6)}, quarters) for name, top in (("a", 4), ("b", 9))
    }
    for name, path in paths.items():
        path.to_csv(tmp_path / f"{name}.csv")
    book = pd.DataFrame(
        {"id": ["=1+1", "x"], "exposure": [1, 3], "count": 500, "pd": [0.02, 0.05], "maturity": 4, "stage": [1, 2]}
    )
    found = report(
        *["--scenario", "a.csv", "--scenario", "bad=b.csv", "--weights", "0.7,0.3", "--exclude", "2020Q2:2021Q4"],
        *["--regressors", "dlog(unemployment)", "--pd-horizon", "year", "--output", "out.xlsx"],
        history=CARDS.to_csv(),
        macro=LOANS[["unemployment"]].to_csv(),
        portfolio=book.to_csv(index=False),
    )
    data, own = LOANS.assign(rate=CARDS), {"pd": "pd", "pd_periods": 4}
    options = {"exclude": slice("2020Q2", "2021Q4"), "lags": "auto", "dist": "t"}
    fit = dc.ProbitAR.from_formula("rate ~ dlog(unemployment)", data, **options).fit()
    assert found["answer"]["specification"] == "ProbitAR-t"
    assert found["answer"]["value_at_risk"] == fit.loss_distribution(book, 4, uncertainty=True, **own).value_at_risk(
        0.999
    )
    assert found["answer"]["average_year"]["expected_loss"] == pytest.approx(85)
    assert found["stress"]["bad"]["expected_loss"] == pytest.approx(
        fit.loss_distribution(book, 6, paths["b"], **own).mean()
    )
    mixed = dc.Outlook.mixture([fit.outlook(6, path) for path in paths.values()], [0.7, 0.3])
    assert found["provision"]["total"] == pytest.approx(mixed.expected_credit_loss(book, **own).total)
    cell = openpyxl.load_workbook(tmp_path / "out.xlsx")["Loans"]["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


@pytest.mark.parametrize(
    ("portfolio", "caution"),
    [("exposure,rating\n1,A\n1,B\n", "ratings are not used"), ("exposure,pd\n1,0.02\n", "--pd-horizon year")],
)
def test_what_was_not_used_stands_at_the_top(report, tmp_path, portfolio, caution):
    report("--output", "out.html", history=CARDS[:14].to_csv(), portfolio=portfolio)
    assert caution in (tmp_path / "out.html").read_text().split('<dl class="headline">')[0]


def test_published_rates_with_grades_across(report, reference):
    history = (reference / "files" / "sp_rates_grades_across.csv").read_text(encoding="utf-8")
    found = report(history=history, portfolio="exposure,rating,count\n1,AAA,100\n1,B-,100\n1,CCC,100\n")
    assert found["models"]["VasicekFit"]["expected_loss"] == pytest.approx(29, rel=0.25)
    assert "no default of 'AAA'" in found["warnings"][0]


def test_loans_and_totals_give_the_counts_fit(report):
    counts = SERIES[["defaults"]].assign(obligors=400, defaults=SERIES["defaults"] // 5)[:10]
    loans = "".join(f"{k},{year},{int(k < bad)}\n" for year, bad in counts["defaults"].items() for k in range(400))
    rho = report(history="id,year,default\n" + loans, portfolio=BOOK)["parameters"]["VasicekFit"]["rho"]["estimate"]
    assert rho == pytest.approx(dc.VasicekFit(counts["defaults"], obligors=400).fit().params["rho"])
    rates = PANEL[["year", "rating", "rate"]].rename(columns={"rate": "default_rate"})[:30]
    found = report(history=pd.concat([rates, rates[::3].assign(rating="All rated")]).to_csv(index=False))
    assert list(found["parameters"]["VasicekFit"]) == ["rating[A]", "rating[B]", "rating[C]", "rho"]


def test_a_segment_column_means_several_cycles(report):
    history = (
        oracles.sectors(0, 0.3, count=2, periods=12)
        .drop(columns=["rate", "macro"])
        .rename(columns={"sector": "segment"})
    )
    found = report(history=history.to_csv(index=False), portfolio="exposure,segment,count\n1,S0,500\n2,S1,500\n")
    assert "corr[s0,s1]" in found["parameters"]["VasicekFit"]
    assert "variance[s1]" in found["parameters"]["GammaPoissonMixture"]


@pytest.mark.parametrize(
    ("name", "where", "term"),
    [
        ("world_bank_gdp_growth.csv", "Country Code=USA", "gdp_growth_annual_pct"),
        ("oecd_unemployment.csv", "location=BRA", "unemp"),
        ("eurostat_unemployment_first_lines.tsv", "geo=AT", "value"),
    ],
)
def test_macro_files_of_several_countries(report, reference, capsys, name, where, term):
    first = {"w": 2003, "o": 2003, "e": 2010}[name[0]]
    history = pd.Series(
        SERIES["rate"].to_numpy()[:12], pd.Index(range(first, first + 12), name="year"), name="default_rate"
    )
    flags = ["--macro", str(reference / "files" / name)]
    report(*flags, status=1, history=history.to_csv(), portfolio=BOOK)
    assert "--where" in capsys.readouterr().err
    assert term in report(*flags, "--where", where, history=history.to_csv(), portfolio=BOOK)["parameters"]["ProbitAR"]


def test_the_feds_files_bridge_a_gap_and_are_selected_from(report, reference):
    macro, scenario = (
        str(reference / "files" / f"fed_2026_{name}_domestic.csv") for name in ("historic", "severely_adverse")
    )
    found = report(
        "--macro", macro, "--scenario", scenario, "--exclude", "2020:2021", history=CARDS.to_csv(), portfolio=BOOK
    )
    (stress,) = found["stress"].values()
    assert list(stress["by_period"])[::16] == ["2025Q1", "2029Q1"]
    assert max(stress["by_period"].values()) > 1.3 * stress["by_period"]["2025Q1"]
    assert any("BIC selects" in note for note in found["warnings"])


def test_a_workbook_that_holds_the_past_and_the_scenario(report, reference):
    scenario = str(reference / "files" / "bank_of_england_2025_scenarios.xlsx")
    flags = ["--scenario", scenario, "--sheet", "Macroeconomic variables", "--regressors", "diff(uk_unemployment_rate)"]
    assert len(report(*flags, history=CARDS.to_csv(), portfolio=BOOK)["forecast"]) == 20


def test_grades_that_the_history_lacks_take_the_next_worse(report, reference):
    history = (reference / "sp_default_counts_1981_2000.csv").read_text()
    found = report(history=history, portfolio="exposure,rating,count\n1,AAA,500\n1,NR,100\n1,BB,400\n")
    same = report(history=history, portfolio="exposure,rating,count\n1,A,500\n1,CCC,100\n1,BB,400\n")
    assert found["answer"] == same["answer"]
    assert "cannot price the portfolio's ratings 'AAA', 'NR', 60.0% of the exposure" in found["warnings"][0]


def test_a_wrong_sign_and_a_short_scenario_are_warnings(report, tmp_path):
    for name, steps in (("long", 6), ("short", 4)):
        quarters = pd.period_range("2025Q1", periods=steps, freq="Q")
        pd.Series(6.0, quarters, name="unemployment").to_csv(tmp_path / f"{name}.csv")
    macro = (10 - 400 * CARDS.shift(-1).ffill()).round(1).rename("unemployment").to_csv()
    scenarios = ["--scenario", "long.csv", "--scenario", "short.csv", "--weights", "70%", "30%"]
    said = " ".join(report(*scenarios, history=CARDS[-14:].to_csv(), macro=macro, portfolio=BOOK)["warnings"])
    assert "a higher unemployment means fewer defaults" in said
    assert "All stop with the shortest, in 2025Q4" in said
