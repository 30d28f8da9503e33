"""The record of the reading, the checks for sense, and that each remedy works if followed."""

import ast
import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import defaultcycle as dc
from defaultcycle import cli
from defaultcycle.report import command
from defaultcycle.report.inputs.gather import gather
from defaultcycle.report.remedies import for_command

RATES = [0.019, 0.022, 0.018, 0.021, 0.022, 0.018, 0.019, 0.021, 0.020, 0.020]
JOBLESS = [5.0, 5.4, 6.1, 7.0, 6.6, 6.0, 5.5, 5.1, 4.8, 5.0]
YEARLY = "year,default_rate,unemployment\n" + "".join(
    f"{2015 + n},{r},{u}\n" for n, (r, u) in enumerate(zip(RATES, JOBLESS))
)
BOOK = "exposure,lgd,count\n1000,0.5,100\n"


def monthly(header, scale):
    return f"month,{header}\n" + "".join(f"2024-{n + 1:02},{scale * rate:g}\n" for n, rate in enumerate(RATES))


def counts(last, blank=()):
    rows = [f"{2015 + n},10000,{'' if n in blank else round(10000 * rate)}\n" for n, rate in enumerate(RATES)]
    return "year,obligors,defaults\n" + "".join(rows) + last


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(flags="", **files):
        arguments = ["report"]
        for role, text in ({"history": YEARLY, "portfolio": BOOK} | files).items():
            if text is not None:
                Path(f"{role}.csv").write_text(text)
                arguments += [f"--{role}", f"{role}.csv"]
        arguments += shlex.split(flags)
        return gather(command._options(cli._parser().parse_args(arguments), arguments))

    return read


def checks(found):
    return [getattr(w, "check", None) or getattr(w, "name", None) or type(w).__name__ for w in found.remarks.warnings]


#: The files, the warning's kind, and the flags that it names and that settle it.
DOUBTS = [
    ({"history": monthly("default_rate", 3)}, "default rate", "--rate-horizon year"),
    ({"history": monthly("default_rate", 20)}, "default rate", "--percent default_rate"),
    ({"history": "Defaults in percent\n\n" + YEARLY}, "unit", "--percent default_rate"),
    ({"portfolio": "exposure,ead\n1,2\n"}, "AmbiguousColumnWarning", "--column exposure=ead"),
    ({"portfolio": "exposure,pd\n1,0.5\n1,0.8\n"}, "pd", "--percent pd"),
    ({"portfolio": "exposure,maturity,undrawn_limit\n1,2,3\n"}, "undrawn_limit", "--column undrawn=undrawn_limit"),
    ({"portfolio": "exposure,maturty\n1,2\n"}, "maturty", "--column maturity=maturty"),
    ({"portfolio": "id,exposure\n7,1\n7,2\n"}, "repeated id", "--column obligor=id"),
    ({"history": counts("", blank=(3, 4))}, "hole", "--exclude 2018:2019"),
    ({"history": counts("2025,10000,40\n")}, "last period", None),
    ({"history": counts("2025,3000,60\n")}, "last period", None),
    ({"portfolio": "exposure,maturity\n1,12\n1,36\n"}, "maturity", None),
    ({"portfolio": "exposure,currency\n1,EUR\n1,JPY\n"}, "currencies", None),
    ({"portfolio": "exposure_millions,undrawn_thousands,maturity\n1,2,3\n"}, "units", None),
    ({"scenario": "year,unemployment\n2025,6%\n2026,7%\n"}, "scenario", None),
    ({"scenario": "year,unemployment\n2025,105\n2026,107\n"}, "scenario", None),
    (
        {"history": None, "migrations": "year,rating_from,rating_to,firms\n2020,B,B,98\n2020,B,D,2\n"},
        "firms",
        "--column count=firms",
    ),
]


@pytest.mark.parametrize(("files", "check", "remedy"), DOUBTS)
def test_a_doubt_warns_and_its_remedy_settles_it(inputs, files, check, remedy):
    found = inputs(**files)
    assert checks(found) == [check]
    if remedy is not None:
        assert remedy.split("=")[0].removesuffix(" 2018:2019") in for_command(found.remarks.cautions[0])
        assert checks(inputs(remedy, **files)) == []


@pytest.mark.parametrize("example", ["banks", "lending", "ratings"])
def test_the_examples_raise_no_alarm(inputs, example):
    assert inputs(f"--example {example}", history=None, portfolio=None).remarks.cautions == []


def test_a_severe_scenario_raises_no_alarm(inputs):
    assert checks(inputs(scenario="year,unemployment\n2025,7.5\n2026,11\n")) == []


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("Annualised default rate (%)", ""),
        ("default_rate_pct", "--rate-horizon year"),
        ("x % p.a.", "--column 'default_rate=x % p.a.'"),
    ],
)
def test_yearly_rates_compound_to_themselves(inputs, header, flags):
    rates = inputs(flags, history=monthly(header, 300)).history["default_rate"]
    assert (1 - (1 - rates) ** 12).tolist() == pytest.approx([3 * rate for rate in RATES])


@pytest.mark.parametrize(
    ("header", "cell", "flags", "name", "value"),
    [
        ("pd_bps", "150", "", "pd", 0.015),
        ("pd", "1.5%", "--percent pd", "pd", 0.015),
        ("months_to_maturity", "18", "", "maturity", 1.5),
        ("Term (months)", "18", "--column 'maturity=Term (months)'", "maturity", 1.5),
        ("eir_monthly", "0.01", "", "eir", 1.01**12 - 1),
    ],
)
def test_a_unit_in_a_header_is_applied_once(inputs, header, cell, flags, name, value):
    assert inputs(flags, portfolio=f"exposure,{header}\n1,{cell}\n").portfolio[name].tolist() == pytest.approx([value])


def test_a_segment_that_ends_early_is_named(inputs):
    rows = [f"{2015 + n},{segment},{rate}\n" for n, rate in enumerate(RATES) for segment in ("cards", "firms")]
    assert (
        "for 'firms' in 2024" in inputs(history="year,segment,default_rate\n" + "".join(rows[:-1])).remarks.cautions[0]
    )


def test_counts_under_a_header_of_two_rows(inputs):
    text = "Year,Homes,,Cards,\n,Obligors,Defaults,Obligors,Defaults\n2022,1000,5,400,12\n2023,1100,6,450,15\n"
    history = inputs(history=text, portfolio="segment,exposure\nHomes,1\nCards,1\n").history
    assert history.groupby("segment", observed=True)["defaults"].sum().to_dict() == {"Homes": 11, "Cards": 27}


PATHS = pd.DataFrame(
    {"scenario": ["flat", "flat", "slump", "slump"], "year": [2025, 2026] * 2, "unemployment": [5, 5, 6, 8]}
)


@pytest.mark.parametrize("file", ["all.csv", "all.xlsx"])
@pytest.mark.parametrize("flags", ["--scenario {0}", "--scenario flat={0} --scenario slump={0}"])
def test_scenarios_in_one_file(inputs, file, flags):
    PATHS.to_csv("all.csv", index=False)
    with pd.ExcelWriter("all.xlsx", engine="openpyxl") as book:
        for name, rows in PATHS.groupby("scenario"):
            rows.drop(columns="scenario").to_excel(book, sheet_name=name, index=False)
    found = inputs(flags.format(file) + " --weights 0.8 0.2")
    assert {name: path["unemployment"].tolist() for name, path in found.regressors.scenarios.items()} == {
        "flat": [5, 5],
        "slump": [6, 8],
    }
    assert checks(found) == []


def test_identical_scenarios_warn(inputs):
    found = inputs("--scenario again=scenario.csv --weights 0.5 0.5", scenario="year,unemployment\n2025,6\n")
    assert checks(found) == ["identical scenarios"]


def test_numbered_grades_take_their_default_from_a_flag(inputs):
    paths = {"a": "1122", "b": "2211", "c": "1239", "d": "2399", "e": "3321"}
    moves = "id,year,rating\n" + "".join(f"{k},{2020 + n},{r}\n" for k, p in paths.items() for n, r in enumerate(p))
    with pytest.raises(dc.DataError) as refusal:
        inputs(history=None, migrations=moves)
    assert "name it with --default-rating." in for_command(str(refusal.value))
    assert inputs("--default-rating 9", history=None, migrations=moves).history["defaults"].sum() == 2


def test_the_record_is_on_the_page_and_in_json(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("h.csv").write_text(YEARLY)
    Path("b.csv").write_text("EAD,LGD (%),count,Branch\n1000,50,100,北京\n", encoding="utf-8")
    flags = "report --history h.csv --portfolio b.csv --pd-horizon year --output r.json --output r.html"
    assert cli.main(flags.split()) == 0
    found, page = json.loads(Path("r.json").read_text()), Path("r.html").read_text(encoding="utf-8")
    book = found["reading"]["files"]["portfolio"]
    assert book["columns"]["lgd_pct"] == {"header": "LGD (%)", "as": "lgd", "unit": "percent"}
    assert (book["unused_columns"], found["reading"]["unused_flags"]) == (["branch"], ["--pd-horizon"])
    assert found["cautions"][0]["type"] == "UnusedInputWarning"
    assert found["average_default_rate"] == pytest.approx(0.02)
    assert "averages 2.00% a year" in page
    assert "How the files were read" in page


def test_every_flag_that_a_message_names_exists():
    flags = set(re.findall(r"--[a-z-]+", cli._parser()._subparsers._group_actions[0].choices["report"].format_help()))
    for path in Path(dc.__file__).parent.rglob("*.py"):
        texts = [node.value for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Constant)]
        named = {
            flag for text in texts if isinstance(text, str) for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]+", text)
        }
        assert named <= flags | {"--version"}, path


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("It is open. Pass decimal='.' or ',' (--decimal).", "It is open. Pass --decimal."),
        ("A rate is 0; pass censor=.", "A rate is 0."),
        ("It has gaps. Use missing='drop'. Or fill them.", "It has gaps. Or fill them."),
        ("It is absent. Name it with --column period=NAME.", "It is absent. Name it with --column period=NAME."),
    ],
)
def test_the_command_shows_no_keyword_of_the_library(message, shown):
    assert for_command(message) == shown
