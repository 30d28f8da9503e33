import csv
import re
import subprocess
import sys

import oracles
import pandas as pd
import pytest
from cases import GRADES, PANEL, SERIES

import defaultcycle as dc

CYCLE = dc.datasets.load("us_credit_cycle").loc["2005Q1":"2019Q4"]
RATES = SERIES.rate.rename("default_rate").to_csv()


def test_the_report_needs_no_arguments(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "defaultcycle", "report"], capture_output=True, text=True, cwd=tmp_path
    )
    assert (done.returncode, done.stderr) == (0, "")
    wanted = ["0.2612", "-93.6334", "simulated", "VaR 99.9%", "estimation error", "Conditional forecast", "Backtests"]
    assert all(text in done.stdout for text in wanted)
    assert "1953-04 to 2010-12" in done.stdout  # the probit sees nothing after the history's last year
    assert list(tmp_path.iterdir()) == []


def test_the_ratings_example_runs_every_model(report, tmp_path):
    found = report("--example", "ratings", "--output", "out.html")
    assert (len(found["parameters"]), found["skipped"]) == (6, {})
    page = (tmp_path / "out.html").read_text()
    assert "simulated" in page[: page.index("<h2>")].split("<body>")[1]
    assert page.count("<img") == 8
    assert not re.search(r"(src|href)=\"(?!data:|#)|<script", page)


def test_a_spreadsheets_files_with_hostile_labels(report, tmp_path):
    labels = {"A": "=cmd()", "B": "<script>&", "C": r"\input{x}_$"}
    history = PANEL.assign(rating=PANEL.rating.map(labels))
    book = pd.DataFrame({"EAD": [1000.5, 250.0, 80.0], "LGD (%)": 50, "Klasse": labels.values(), "Count": 40})
    saved = {"sep": ";", "decimal": ",", "index": False}
    outputs = [word for suffix in ("html", "csv", "tex") for word in ("--output", f"out.{suffix}")]
    found = report(
        *["--level", "0.99", "--column", "rating=Klasse", *outputs],
        history="Defaults by grade\n\n" + history.rename(columns={"rating": "Klasse"}).to_csv(**saved),
        portfolio=book.to_csv(**saved),
    )
    clean = pd.DataFrame({"exposure": book.EAD, "lgd": 0.5, "rating": list("ABC"), "count": 40})
    losses = dc.VasicekFit.from_formula("defaults ~ rating", PANEL, **GRADES).fit().loss_distribution(clean)
    assert found["models"]["VasicekFit"]["expected_shortfall"] == pytest.approx(losses.expected_shortfall(0.99))
    assert set(found["skipped"]) == {"ProbitRecession", "RegimeImpliedCorrelation"}
    page, latex = (tmp_path / "out.html").read_text(), (tmp_path / "out.tex").read_text()
    assert "&lt;script&gt;&amp;" in page
    assert "<script" not in page
    assert r"\input{x}" not in latex
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert float(rows[0]["value_at_risk"]) == losses.value_at_risk(0.99)


def test_quarterly_rates_with_monthly_macro_data_and_a_scenario(report):
    months = dc.datasets.load("us_yield_curve").loc["1990":]
    history = CYCLE[["card_chargeoff", "unemployment"]].rename(columns={"unemployment": "lambda"})
    scenario = pd.DataFrame({"lambda": [5, 7, 9, 10], "spread": 1.0}, pd.period_range("2020Q1", periods=4, freq="Q"))
    found = report(
        *["--column", "default_rate=card_chargeoff", "--regressors", "dlog(lambda)", "spread"],
        *["--model", "ProbitAR"],
        history=history.to_csv(),
        macro=months.to_csv(),
        scenario=scenario.to_csv(),
        portfolio="exposure,count\n1,1000\n",
    )
    results = dc.ProbitAR.from_formula("card_chargeoff ~ dlog(unemployment) + spread", CYCLE).fit()
    expected = results.term_structure(4, scenario.rename(columns={"lambda": "unemployment"})).cumulative.iloc[-1]
    assert found["scenario"]["expected_loss"] == pytest.approx(1000 * expected, rel=1e-4)
    assert "counts" in found["skipped"]["GammaPoissonMixture"]
    probit = dc.ProbitRecession.from_formula("recession ~ spread", months.loc[:"2019-12"], horizon=12).fit()
    assert found["parameters"]["ProbitRecession"]["spread"]["estimate"] == pytest.approx(probit.params["spread"])


def test_a_users_migration_counts(report):
    found = report(
        history=RATES,
        migrations=oracles.migrations().to_csv(index=False),
        portfolio="exposure,rating,pd\n10,A,0.05\n20,B,0.2\n",
    )
    for name in ("VasicekFit", "RegimeImpliedCorrelation"):
        assert found["models"][name]["expected_loss"] == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("flags", "files", "message"),
    [
        (
            [],
            {"history": "year,obligors,defaults\n2001,10,1\n2002,10,11\n2003,10,2\n"},
            "'defaults' is 11 in row 2, period 2002",
        ),
        ([], {"history": "year,default_rate\n2001,1.5\n2002,2\n2003,3\n"}, "percent"),
        ([], {"history": "year,obligors,defaults\n"}, "empty"),
        ([], {"history": "year,defaults\n2001,1\n"}, "--column obligors=NAME"),
        ([], {"history": PANEL.drop(columns="rating").to_csv(index=False)}, "1995 more than once"),
        ([], {"history": "date,default_rate\n01/02/2024,0.1\n01/03/2024,0.2\n"}, "--dayfirst or --monthfirst"),
        ([], {"history": PANEL.to_csv(index=False), "portfolio": "exposure,rating\n1,Z\n"}, "'rating' is 'Z' in row 1"),
        ([], {"portfolio": "exposure,lgd\n1,45\n"}, "'lgd' is 45 in row 1"),
        (["--level", "99.9"], {}, "percent"),
        (["--history", "nowhere.csv"], {}, "No such file"),
        (["--regressors", "__import__('os').getpid()"], {}, "no column 'import_os_getpid'"),
        (["--column", "exposure=balance"], {"portfolio": "exposure\n1\n"}, "no column 'balance'"),
        (["--output", "report.pdf"], {}, "must end in"),
        (["--output", "history.csv"], {"history": RATES}, "one of the inputs"),
    ],
)
def test_bad_input_is_one_message_and_spares_the_old_output(report, tmp_path, capsys, flags, files, message):
    (tmp_path / "out.json").write_text("old")
    report(*flags, status=1, **files)
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert (tmp_path / "out.json").read_text() == "old"


@pytest.mark.parametrize(
    ("content", "flags"),
    [("LGD (%)\n1,45%", []), ("LGD (%)\n1,45", []), ("LGD (%)\n1,0.45", []), ("lgd\n1,45", ["--percent", "lgd"])],
)
def test_percent_is_divided_once(report, content, flags):
    found = report(*flags, history=RATES, portfolio=f"exposure,{content}\n")["models"]["VasicekFit"]
    assert found["expected_loss"] == pytest.approx(0.45 * dc.VasicekFit(SERIES.rate).fit().predict().iloc[0])


def test_a_drift_towards_worse_grades_is_not_a_bad_cycle(report):
    history = oracles.panel(seed=2, rho=0.01, pds=(0.01, 0.1))[["year", "rating", "rate"]]
    history["obligors"] = (history.year - 1994).where(history.rating == "B", 2019 - history.year) * 200
    history["defaults"] = (history.obligors * history.pop("rate")).round()
    models = report(history=history.to_csv(index=False), portfolio="exposure,rating,count\n1,b,100\n")["models"]
    assert models["ProbitAR"]["pd"] == pytest.approx(models["VasicekFit"]["pd"], rel=0.1)
