import datetime
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import defaultcycle as dc
from defaultcycle.files import limits

BOOK = "id,exposure,pd,rating\n007,1250000.5,0.012,NA\n008,-980,,NR\n010,4500,0.15,Bü\n"
EXPECTED = {"id": ["007", "008", "010"], "exposure": [1250000.5, -980, 4500], "pd": [0.012, np.nan, 0.15]}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return dc.read_table(path, **options)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        BOOK,
        *(BOOK.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        *(BOOK.replace("\n", ending) for ending in ("\r\n", "\r", ",,\n", "\n\n")),
        BOOK.replace(",", "\t"),
        BOOK.replace(",", " , "),
        "sep=;\n" + BOOK.replace(",", ";"),
        BOOK.replace(",", ";").replace(".", ","),
        BOOK.replace("id,exposure,pd,rating", " ID ,EXPOSURE,Pd ,Rating"),
        BOOK.replace(",,", ",n/a,"),
        BOOK.replace(",,", ",ND,").replace("007", '="007"'),
        "Loan book, final\nAs of:,31/12/2024\n\n"
        + BOOK
        + "\nSource: risk, 2025\nAmounts are gross of all provisions\n",
        "Loan book,,,\n,,,\n" + BOOK.replace("rating\n", "rating\n,EUR,-,\n") + ",,,\nNote: draft,,,\n",
        BOOK.replace("010", "id,exposure,pd,rating\n010"),
        'id,exposure,pd,rating\n007,"$1,250,000.50",1.2%,NA\n008,($980.00),.,NR\n010,"$4,500",15 %,Bü\n',
        "id;exposure;pd;rating\n007;1.250.000,50 €;1,2%;NA\n008;-980 €;;NR\n010;4.500 €;15%;Bü\n".encode("cp1252"),
        "id;exposure;pd;rating\n007;1\u202f250\u202f000,5;1,2E-2;NA\n008;\u2212980;;NR\n010;4\xa0500;0,15;Bü\n",
        "id;exposure;PD;rating\n007;CHF 1'250'000.50;.012;NA\n008;980-;;NR\n010;4'500;0.15;Bü\n",
    ],
)
def test_an_ordinary_file_reads_as_a_clean_one(read, content):
    pd.testing.assert_frame_equal(read(content), pd.DataFrame(EXPECTED | {"rating": ["NA", "NR", "Bü"]}))


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        ("2019|2020|2021", "2019"),
        ("2019.0|2020.0|2021.0", "2019"),
        ("31/12/2019|31/12/2020|31/12/2021", "2019"),
        ("01/01/2019|01/01/2020|01/01/2021", "2019"),
        ("2008/09|2009/10|2010/11", "2008"),
        ("2011-12|2012-13|2013-14", "2011"),
        ("43831|43862|43891", "2020-01"),
        ("43830|2020-03-31|44012.0", "2019Q4"),
        ("2019|2020 (p)|2021*", "2019"),
        ("2019r|2020¹|2021 1/", "2019"),
        ("2019Q4|2020Q1*|2020 Q2 (e)", "2019Q4"),
        ("2019.4|2020.1|2020.2", "2019Q4"),
        ("2019-3|2019-4|2020-1", "2019Q3"),
        ("2019.09|2019.1|2019.11", "2019-09"),
        ("2020-01|2020-02|2020-03", "2020-01"),
        ("20-06-30|20-09-30|20-12-31", "2020Q2"),
        ("2019Q4|2020Q1|2020Q2", "2019Q4"),
        ("2019 Q4|2020 Q1|2020 Q2", "2019Q4"),
        ("Q4 2019|Q1 2020|Q2 2020", "2019Q4"),
        ("2019-12-31|2020-03-31|2020-06-30", "2019Q4"),
        ("10/1/2019|1/1/2020|4/1/2020", "2019Q4"),
        ("01-10-2019|01-01-2020|01-04-2020", "2019Q4"),
        ("Oct-2019|Jan-2020|Apr-2020", "2019Q4"),
        ("Dec-2019|Jan-2020|Feb-2020", "2019-12"),
        ("Dec-99|Jan-00|Feb-00", "1999-12"),
        ("1 March 2020|1 April 2020|1 May 2020", "2020-03"),
        ("201912|202001|202002", "2019-12"),
        ("2019M12|2020M01|2020M02", "2019-12"),
        ("01.02.2020|01.03.2020|01.04.2020", "2020-02"),
        ("1/31/20 0:00|2/29/20 0:00|3/31/20 0:00", "2020-01"),
    ],
)
def test_periods(read, labels, first):
    table = read("Date,x\n" + "".join(f"{label},{x}\n" for x, label in enumerate(labels.split("|"))))
    assert table.index.equals(pd.period_range(pd.Period(first), periods=3))
    assert list(table.x) == [0, 1, 2]


def test_repeated_and_split_periods(read):
    panel = read("Year,Rating,DefaultRate\n2020,1,0.1\n2020,2,0.2\n2021,D,1\n")
    assert list(panel.columns) == ["year", "rating", "default_rate"]
    assert list(panel.year.astype(str)) == ["2020", "2020", "2021"]
    assert list(panel.rating) == ["1", "2", "D"]
    assert list(read("year,quarter,x\n2020,Q4,1\n2021,Q1,2\n").index.astype(str)) == ["2020Q4", "2021Q1"]
    for content in ("year,quarter,x\n2020,Q1,1\n,Q2,2\n", "quarter,x\n202001,1\n202002,2\n"):
        assert list(read(content).index.astype(str)) == ["2020Q1", "2020Q2"]
    assert list(read("period,x\n1,5\n2,6\n").period) == [1, 2]


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        ("id;x\na;1.250\nb;980\n", r"'1\.250' in line 2.*decimal=", {"decimal": ","}, 1250),
        ("id\tx\na\t1,250\nb\t980\n", "'1,250' in line 2.*decimal=", {"decimal": ","}, 1.25),
        ("date,x\n01/02/2024,1\n01/03/2024,2\n", "'01/02/2024' in line 2.*dayfirst=", {"dayfirst": True}, 1),
        ("x,y\nŁódź,1\n".encode("cp1250"), "line 2.*encoding=", {"encoding": "cp1250"}, "Łódź"),
        ("x,y\n" + "1,1\n" * 9 + "many,2\n", "'many' in line 11.*text=", {"text": ["x"]}, "1"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, options, value):
    with pytest.raises(dc.DataError, match=message):
        read(content)
    assert read(content, **options).x.iloc[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,exposure\na,1,250\nb,980\nc,5\n", "line 2 has more cells"),
        ("id,exposure\n" + "a,1\n" * 400 + "b,1,250\n" + "a,1\n" * 400, "line 402"),
        ('id,exposure\n"a,1\nb,2\n', "quotation|empty"),
        ('name,ead\n"Acme,100\nBeta,200\n"Gamma" Ltd,300\nDelta,400\n', "left open"),
        ("id;nace;ead\n1;47.11;1.250\n2;10.1;12.500\n", "decimal="),
        ("id;pd\na;0,5\nb;0.25\n", "another decimal mark"),
        ("id,pd\na,1.5%\nb,2\n", "'2' in line 3.*percent"),
        ("id,exposure\na,abc\nb,2\nc,3\n", "'abc' in line 2"),
        ("year,x\n2001,1\n20o2,2\n2003,3\n", "'20o2' in line 3"),
        ("PD,pd\n1,2\n", "two columns are named 'pd'"),
        ("2001,5,1\n2002,6,2\n", "no header"),
        ("id,exposure\n", "empty"),
        (b"%PDF-1.4", "not a CSV"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
)
def test_a_broken_file_is_never_misread(read, content, message):
    with pytest.raises(dc.DataError, match=f"table.csv: .*({message})"):
        read(content)


def test_percent_in_a_header_stays_in_the_name(read):
    for content in ("id,PD (%)\na,0.5\n", "id,PD\n,in %\na,0.5\n"):
        assert read(content).to_dict("list") == {"id": ["a"], "pd_pct": [0.5]}


def test_totals_are_left_out_but_not_an_obligor_of_that_name(read):
    with pytest.warns(dc.FitWarning, match="totals in line 4"):
        assert list(read('name,exposure\na,"1,000"\nb,500\nTotal,"1,500"\n').exposure) == [1000, 500]
    with pytest.warns(dc.FitWarning, match="so it is kept"):
        assert len(read("name,exposure\na,1000\nb,500\nTotal,700\n")) == 3


@pytest.mark.parametrize(
    "rest",
    [
        ",300",
        "Total EAD,300",
        "Gesamtsumme,301",
        "Total,300\nAverage,150",
        "Subtotal,300\nTotal,300",
        "\nFX rate used,1.08",
    ],
)
def test_what_follows_the_loans_is_left_out_with_a_warning(read, rest):
    with pytest.warns(dc.FitWarning, match="left out"):
        assert list(read(f"Loan,EAD\nA,100\nB,200\n{rest}\n").ead) == [100, 200]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,x\nA17,9\n1002,2\n1003,3\n", {"id": ["A17", "1002", "1003"], "x": [9, 2, 3]}),
        ("grade,x\nNR,5\n1,1\n2,2\n3,3\n", {"grade": ["NR", "1", "2", "3"], "x": [5, 1, 2, 3]}),
        ("product,x\nLoans,1\n* Bonds,2\nNotes,4\n", {"product": ["Loans", "* Bonds", "Notes"], "x": [1, 2, 4]}),
        ("id,rating,x\n1.1,3,1\n1.10,2-,2\n", {"id": ["1.1", "1.10"], "rating": ["3", "2-"], "x": [1, 2]}),
        ("Rating,Internal\nCurrency,EUR\n\nKunde,Betrag\nA,1\nB,2\n", {"kunde": ["A", "B"], "betrag": [1, 2]}),
        ("Loan,EAD,LGD\n,EUR 000,% p.a.\nA,100,45\n", {"loan": ["A"], "ead": [100], "lgd_pct": [45]}),
        ("account_balance,LGD (%)\n1.5,45%\n", {"account_balance": [1.5], "lgd": [0.45]}),
    ],
)
def test_no_row_or_label_is_lost(read, content, expected):
    assert read(content).to_dict("list") == expected


def test_a_guessed_code_page_is_announced(read):
    names = ["Первый строительный банк", "Московская торговая компания", "Северная железная дорога"]
    with pytest.warns(dc.FitWarning, match="cp1251.*encoding="):
        assert list(read(("name,x\n" + "".join(f"{name},1\n" for name in names)).encode("cp1251")).name) == names


def test_a_large_file_whose_surprises_come_late(read):
    rows = "".join(f"{i + 1},{i}.25,{i % 7},NA ,{i % 3}%,2020Q{1 + i % 4}\n" for i in range(140_000))
    table = read("id,exposure,x,rating,pd,date\n" + rows + '007,"1,000.5",n/a,B,5%,2021Q1\n\nSource: us\n')
    expected = [["1", 0.25, 0, "NA", 0, pd.Period("2020Q1")], ["007", 1000.5, -1, "B", 0.05, pd.Period("2021Q1")]]
    assert table.iloc[[0, -1]].fillna({"x": -1}).to_numpy().tolist() == expected
    assert read("id,exposure,x,rating,pd,date\n" + rows).id.dtype == np.int64


def test_limits(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    with pytest.raises(dc.DataError, match="limit is 100"):
        read("x\n" + "1\n" * 1000)


def test_a_workbook(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["A cover page"])
    sheet = book.create_sheet("Loans")
    rows = [["007", 1, 0.125, datetime.date(2020, 3, 31)], [8, "NR", "1,5%", datetime.date(2020, 6, 30)]]
    for row in [["Loan book"], [], ["Loan ID", "Rating", "PD", "As of"], *rows, [], ["Source: us"]]:
        sheet.append([None, *row])
    book.save(tmp_path / "book.xlsx")
    table = dc.read_table(tmp_path / "book.xlsx")
    assert table.to_dict("list") == {"loan_id": ["007", "8"], "rating": ["1", "NR"], "pd": [0.125, 0.015]}
    assert str(table.index[0]) == "2020Q1"
    with pytest.raises(dc.DataError, match="no sheet 'x', only 'Sheet', 'Loans'"):
        dc.read_table(tmp_path / "book.xlsx", sheet="x")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"pip install .*\[report\]"):
        dc.read_table(tmp_path / "book.xlsx")


@pytest.mark.filterwarnings("ignore:The workbook has tables")
@pytest.mark.parametrize(
    ("name", "first", "last", "column", "value"),
    [
        ("bundesbank_BBEX3_semicolon.csv", "1999-01-01", "2022-04-14", "bbex3_d_usd_eur_bb_ac_000", 1.0878),
        ("fed_2025_severely_adverse_domestic.csv", "2025Q1", "2028Q1", "unemployment_rate", 7.5),
        ("fed_2026_historic_domestic.csv", "1976Q1", "2025Q4", "unemployment_rate", 4.5),
        ("fed_2026_severely_adverse_domestic.csv", "2026Q1", "2029Q1", "unemployment_rate", 8),
        ("fred_md_first_lines.csv", "1959-01", "1961-12", "rpi", 2729.569),
        ("sp_rates_grades_across.csv", "1981", "2020", "ccc_c", 47.48),
        ("frb_ddp_H15.csv", "1997-01-02", "2015-03-10", "rifsppfaad30_n_b", 0.1),
        ("fred_DRBLACBS_DATE.csv", "1987Q1", "2024Q2", "drblacbs", 1.13),
        ("fred_DRCCLACBS_excel_resaved_dayfirst.csv", "1991Q1", "2023Q1", "drcclacbs", 2.43),
        ("fred_GS10_observation_date.csv", "1953-04", "2026-05", "gs10", 4.48),
        ("fred_TB3MS_observation_date.csv", "1934-01", "2026-05", "tb3ms", 3.6),
        ("fred_UNRATE_blank_missing.csv", "1948-01", "2026-04", "unrate", 4.3),
        ("fred_USREC_1997_2025.csv", "1997-01", "2025-10", "usrec", 0),
        ("nyfed_allmonth.xls", "1959-01", "2025-03", "rec_prob", 0.5831275),
        ("policy_uncertainty_us.xlsx", "1985-01", "2020-02", "three_component_index", 155.84769),
    ],
)
def test_real_downloads(reference, name, first, last, column, value):
    table = dc.read_table(reference / "files" / name)
    expected = pd.period_range(pd.Period(first), pd.Period(last))
    assert table.index.equals(expected[expected.day_of_week < 5] if "H15" in name else expected)
    assert table[column].iloc[-1] == pytest.approx(value)


def test_the_new_york_feds_probabilities(reference):
    table = dc.read_table(reference / "files" / "nyfed_allmonth.xls")
    assert_allclose(table.rec_prob[12:], special.ndtr(-0.5333 - 0.6330 * table.spread[:-12]), atol=2e-4)


def test_a_long_row_where_pandas_starts_a_chunk(read):
    with pytest.raises(dc.DataError, match="line 262146"):
        read("id,exposure,x\n" + "a,1.5,x\n" * 2**18 + "a,1,500,x\n" + "a,1.5,x\n" * 9000)
