"""Compressed files, typed formats, headers of several rows, and the record of the reading."""

import bz2
import gzip
import lzma
import pickle
import zipfile

import openpyxl
import pandas as pd
import pytest

import defaultcycle as dc
from defaultcycle.errors import DroppedLinesWarning, PlausibilityWarning
from defaultcycle.files import limits

TEXT = b"Quarter,Segment,Default Rate\n2023Q4,cards,0.015\n2024Q1,cards,0.02\n"
FRAME = pd.DataFrame(
    {"Quarter": pd.to_datetime(["2023-12-31", "2024-03-31"]), "Segment": "cards", "DefaultRate": [0.015, 0.02]}
)


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("history.csv", TEXT)


WRITERS = {
    "gzip": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "bzip2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zip": zipped,
    "Parquet": FRAME.to_parquet,
    "Parquet with periods": lambda path: FRAME.set_index("Quarter").to_period("Q").to_parquet(path),
    "Stata 114": lambda path: FRAME.to_stata(path, write_index=False, convert_dates={"Quarter": "tq"}),
    "Stata 118": lambda path: FRAME.to_stata(path, write_index=False, version=118),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_table_whatever_its_suffix(tmp_path, name):
    WRITERS[name](tmp_path / "file")
    table = dc.read_table(tmp_path / "file")
    assert list(map(str, table.index)) == ["2023Q4", "2024Q1"]
    assert table.to_dict("list") == {"segment": ["cards", "cards"], "default_rate": [0.015, 0.02]}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / "file")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(dc.DataError, match="damaged"):
        dc.read_table(path)


def test_a_sas_transport_file(tmp_path):
    def card(text):
        return text.ljust(80).encode()

    def head(name, digits="0" * 30):
        return card(f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{digits}")

    when = "01JAN24:00:00:00"
    numbers = b"".join(n.to_bytes(2) for n in (1, 0, 8, 1))
    variable = (numbers + b"EAD     " + b"In thousands".ljust(40) + b" " * 8 + bytes(8) + b" " * 8).ljust(140, b"\0")
    parts = [
        head("LIBRARY"),
        card("SAS     SAS     SASLIB  9.4     Linux   ".ljust(64) + when),
        card(when),
        head("MEMBER", "0" * 17 + "16" + "0" * 8 + "140"),
        head("DSCRPTR"),
        card("SAS     BOOK    SASDATA 9.4     Linux   ".ljust(64) + when),
        card(when),
        head("NAMESTR", "0" * 9 + "1" + "0" * 20),
        variable.ljust(160),
        head("OBS"),
        (bytes.fromhex("4264000000000000") + bytes(8)).ljust(80),  # 100 and 0, as IBM floats
    ]
    (tmp_path / "book.xpt").write_bytes(b"".join(parts))
    table = dc.read_table(tmp_path / "book.xpt")
    assert table["ead"].tolist() == [100, 0]
    assert table.attrs["reading"]["columns"]["ead"]["header"] == "EAD In thousands"


@pytest.mark.parametrize("name", ["gzip", "zip", "Parquet"])
def test_the_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch, name):
    table, path = pd.DataFrame({"exposure": [1.5] * 50_000}), tmp_path / "file"
    table.to_parquet(path) if name == "Parquet" else table.to_csv(path, index=False, compression=name)
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    assert path.stat().st_size < 100_000
    with pytest.raises(dc.DataError, match="unpacks to more"):
        dc.read_table(path)


def test_parquet_keeps_the_order_of_grades_and_the_zeros_of_ids(tmp_path):
    grades = pd.Categorical(["weak", "fine"], ["fine", "weak"], ordered=True)
    pd.DataFrame({"id": ["007", "008"], "rating": grades, "exposure": [1, 2]}).to_parquet(tmp_path / "book")
    table = dc.read_table(tmp_path / "book")
    assert table["id"].tolist() == ["007", "008"]
    assert table["rating"].dtype == grades.dtype


@pytest.mark.parametrize(
    ("head", "names"),
    [
        (
            "Year,Homes,,Cards,\n,Obligors,Defaults,Obligors,Defaults",
            "homes_obligors homes_defaults cards_obligors cards_defaults",
        ),
        (",Homes,Homes,Cards,Cards\nYear,Loans,Lost,Loans,Lost", "homes_loans homes_lost cards_loans cards_lost"),
        ("Year,Property,,Leases,Firms\n,Homes,Offices,,", "property_homes property_offices leases firms"),
        (",Rate (%),,Number,\nYear,Homes,Cards,Loans,Firms", "homes_pct cards_pct loans firms"),
    ],
)
def test_a_header_is_all_its_rows(tmp_path, head, names):
    (tmp_path / "t.csv").write_text(f"{head}\n2022,1,2,3,4\n2023,5,6,7,8\n2024,9,10,11,12\n")
    table = dc.read_table(tmp_path / "t.csv")
    assert list(table.columns) == names.split()
    assert table.sum().tolist() == [15, 18, 21, 24]


def test_the_record_of_the_reading(tmp_path):
    text = "Loan book\nName,Exposure,LGD\n,EUR thousands,\na,10,40%\nb,20,50%\nc,30,60%\nTotal,60,\n"
    (tmp_path / "t.csv").write_text(text)
    with pytest.warns(DroppedLinesWarning):
        table = dc.read_table(tmp_path / "t.csv")
    reading = table.attrs["reading"]
    assert (reading["titles"], reading["left_out"], reading["rows"]) == (["Loan book"], [7], 3)
    assert reading["columns"]["exposure"]["header"] == "Exposure EUR thousands"
    assert reading["columns"]["lgd"]["signs"] == ["%"]
    table.to_parquet(tmp_path / "t.parquet")
    assert b"defaultcycle.files" not in pickle.dumps(table)


def test_several_currency_signs_warn(tmp_path):
    (tmp_path / "t.csv").write_text("id,exposure\nA,€1000\nB,¥160000\n", encoding="utf-8")
    with pytest.warns(PlausibilityWarning, match="'EUR', 'JPY'"):
        dc.read_table(tmp_path / "t.csv")


def test_a_zero_that_stands_for_an_uncalculated_formula_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in [("exposure", "lgd"), (1, 0.4), (2, "=1-0.5")]:
        book.active.append(row)
    book.save(tmp_path / "blank.xlsx")
    with zipfile.ZipFile(tmp_path / "blank.xlsx") as old, zipfile.ZipFile(tmp_path / "zero.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name,
                old.read(name)
                .replace(b"<v></v>", b"<v>0</v>")
                .replace(b"<v />", b"<v>0</v>")
                .replace(b"<v/>", b"<v>0</v>"),
            )
    with pytest.raises(dc.DataError, match="NOT_CALCULATED"):
        dc.read_table(tmp_path / "zero.xlsx")


@pytest.mark.parametrize(
    ("labels", "first"),
    [
        (["Ene.2021", "Feb.2021", "Mar.2021"], "2021-01"),
        (["März 2021", "April 2021", "Mai 2021"], "2021-03"),
        (["juin 2021", "juillet 2021", "août 2021"], "2021-06"),
        (["202001", "202002", "202003"], "2020-01"),
        (["Jan-20", "Feb-20", "Mar-20"], "2020-01"),
        (["2018.3", "2018.4", "2019.1"], "2018Q3"),
    ],
)
def test_a_label_means_the_same_in_a_file_an_index_and_a_column(tmp_path, labels, first):
    table = pd.DataFrame({"period": labels, "rate": [0.01, 0.03, 0.02]})
    table.to_csv(tmp_path / "t.csv", index=False)
    found = [
        dc.read_table(tmp_path / "t.csv").index,
        dc.VasicekFit.from_formula("rate ~ 1", table, period="period").sample.periods,
        dc.Outlook.from_paths(table.set_index("period")["rate"]).periods,
    ]
    assert [str(periods[0]) for periods in found] == [first] * 3


def test_two_published_layouts(reference):
    months = dc.read_table(reference / "histories" / "canada_bankruptcy_monthly.csv").index
    assert (str(months[0]), str(months[-1]), len(months)) == ("1987-01", "2010-12", 288)
    loans = dc.read_table(reference / "files" / "thailand_npl_raw.csv")
    assert {"jun_1998_amount", "jun_1998_pct_to_total_loans"} <= set(loans.columns)
