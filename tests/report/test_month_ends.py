"""Two month-ends through the command, and what lgd_cycle adds."""

import json
from pathlib import Path

import openpyxl
import pytest

from defaultcycle.cli import main

RATES = [0.012, 0.03, 0.018, 0.041, 0.022, 0.01, 0.019, 0.011, 0.02, 0.017]
HEAD = "id,reporting_date,exposure,lgd,pd,origination_pd,maturity,days_past_due\n"
JANUARY = "A,2025-01-31,1000,0.5,0.02,0.02,2028-12-31,0\nB,2025-01-31,2000,0.5,0.02,0.02,2029-12-31,0\n"
FEBRUARY = "B,2025-02-28,1900,0.5,0.06,0.02,2029-12-31,0\nC,2025-02-28,500,0.5,0.02,0.02,2030-12-31,95\n"


@pytest.fixture
def report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("h.csv").write_text("year,default_rate\n" + "".join(f"{2015 + n},{r}\n" for n, r in enumerate(RATES)))

    def run(book, flags=""):
        Path("b.csv").write_text(book)
        status = main(f"report --history h.csv --portfolio b.csv --model VasicekFit --output r.json {flags}".split())
        return json.loads(Path("r.json").read_text()) if status == 0 else None

    return run


def test_two_month_ends(report):
    january = report(HEAD + JANUARY, "--stage-ratio 2 --save-provision january.json")["provision"]
    found = report(HEAD + JANUARY + FEBRUARY, "--stage-ratio 2 --previous january.json --output r.html --output r.xlsx")
    february, totals = found["provision"], {row: v["total"] for row, v in found["provision"]["movement"].items()}
    assert (january["as_of"], february["as_of"]) == ("2025-01-31", "2025-02-28")
    assert [row["reason"] for row in february["stages"]] == ["significant increase in PD", "over 90 days past due"]
    assert [totals[row] for row in ("opening", "repaid", "new", "outlook", "closing")] == pytest.approx(
        [january["total"], -10, 250, 0, february["total"]], abs=1e-5
    )
    assert "Movement since the last provision" in Path("r.html").read_text()
    assert "reason" in next(openpyxl.load_workbook("r.xlsx")["Loans"].values)


@pytest.mark.parametrize(
    ("book", "flags", "message"),
    [
        ("exposure\n1\n", "--as-of 2025-01-31", "--column maturity="),
        (HEAD + JANUARY, "--as-of 2024-06-30", "before the history's end"),
        (HEAD + JANUARY.replace("B,", "A,"), "--save-provision p.json", "'id' is 'A' in row 2"),
        ("exposure,maturity\n1,2\n", "--stage-ratio 2", "--column origination_pd="),
    ],
)
def test_a_provision_that_a_flag_asks_for_is_given_or_refused(report, capsys, book, flags, message):
    assert report(book, flags) is None
    assert message in capsys.readouterr().err


def test_what_lgd_cycle_adds(report):
    constant = report("exposure,lgd,count,maturity\n1,0.4,5000,3\n")
    moving = report("exposure,lgd,count,maturity,lgd_cycle\n1,0.4,5000,3,1\n", "--output r.html --output r.xlsx")
    var = moving["lgd_cycle"]["Next year's VaR"]
    assert [var["constant"], var["moving"]] == [found["answer"]["value_at_risk"] for found in (constant, moving)]
    assert var["added"] > 0.1 * var["constant"]
    assert moving["lgd_cycle"]["Provision"]["constant"] == constant["provision"]["total"]
    assert moving["models"]["VasicekFit"]["pd"] == pytest.approx(constant["models"]["VasicekFit"]["pd"])
