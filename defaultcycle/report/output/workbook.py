"""The report as a workbook: numbers as numbers, and every label as text, never as a formula."""

import io
import re
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import require
from defaultcycle.report.analysis.answers import expected_losses
from defaultcycle.report.analysis.steps import Analysis
from defaultcycle.report.output.content import Content, Table

#: A sheet holds 2^20 rows. A longer portfolio goes on in further sheets.
_LOANS_A_SHEET = 1_000_000
#: What XML cannot hold, and the underscore that starts text like a workbook's own escape, _x0041_.
_ESCAPED = re.compile(r"[\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
#: Control characters, which become spaces.
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
#: Excel's number format for amounts of money.
_MONEY = "#,##0.00"
#: Excel's number format for fractions that are shown in percent.
_SHARE = "0.00%"
#: The width of the first column in characters, which holds the answer's longest label.
_LABEL_WIDTH = 36
#: The width of the other columns in characters, which holds trillions with their separators and cents.
_NUMBER_WIDTH = 20


def _escaped(text: str) -> str:
    return _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", _CONTROL.sub(" ", text))


class _Sheet:
    """A new worksheet, written from the top a row at a time."""

    def __init__(self, workbook: Any, title: str) -> None:
        self._sheet, self._library = workbook.create_sheet(title), require("openpyxl", "A workbook")
        self._sheet.sheet_format.defaultColWidth = _NUMBER_WIDTH
        self._sheet.column_dimensions["A"].width = _LABEL_WIDTH

    def _cell(self, value: Any, style: str | None, bold: bool) -> Any:
        number = isinstance(value, Real) and not isinstance(value, bool)
        if pandas.isna(value) or (number and not np.isfinite(value)):
            return None
        cell = self._library.cell.WriteOnlyCell(self._sheet, value if number else _escaped(str(value)))
        if not number:
            cell.data_type = "s"  # Else text that starts with "=" would be a formula.
        elif style is not None:
            cell.number_format = style
        if bold:
            cell.font = self._library.styles.Font(bold=True)
        return cell

    def row(self, values: Iterable[Any], styles: list[str | None] | None = None, bold: bool = False) -> None:
        self._sheet.append([self._cell(value, styles[at] if styles else None, bold) for at, value in enumerate(values)])

    def lines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.row([line])
        self.row([])

    def table(self, table: Table) -> None:
        values, index = table.values, table.values.index
        styles = [_MONEY if name in table.amounts else _SHARE if name in table.shares else None for name in values]
        if table.title:
            self.row([table.title], bold=True)
        self.row([*index.names, *values.columns], bold=True)
        for label, *cells in values.itertuples():
            self.row([*(label if index.nlevels > 1 else [label]), *cells], [*[None] * index.nlevels, *styles])
        if table.title:
            self.row([])


def _loans(analysis: Analysis) -> Iterator[Table]:
    """Each row of the portfolio with its expected loss, its contribution to ES, and any provision."""
    answer, book = analysis.answer, analysis.book
    pd = answer.outlook.term_structure(**answer.fit.loans).to_numpy()[-1]
    found = {"pd_next_year": pd, "expected_loss": expected_losses(answer.outlook, answer.fit.loans).sum().to_numpy()}
    found["es_contribution"] = answer.losses.contributions(analysis.options.level).to_numpy()
    if analysis.provision is not None:
        found |= {name: analysis.provision.ecl.table[name].to_numpy() for name in ("ecl", "ecl_12m", "ecl_lifetime")}
    amounts, others = ["exposure", *list(found)[1:]], {}
    if analysis.provision is not None:
        others = {name: analysis.provision.ecl.table[name].to_numpy() for name in ("stage", "pd_12m", "pd_lifetime")}
        if analysis.provision.stages is not None:
            others["reason"] = analysis.provision.stages["reason"].to_numpy()
    table = book.frame.assign(**found, **others).rename_axis(book.frame.index.name or "row")
    for first in range(0, len(table), _LOANS_A_SHEET):
        yield Table("", table.iloc[first : first + _LOANS_A_SHEET], amounts, ["pd_next_year", "pd_12m", "pd_lifetime"])


def as_workbook(content: Content, analysis: Analysis) -> bytes:
    """Return an xlsx file with sheets for the answer, each section, the parameters, the loans and the record."""
    workbook, out = require("openpyxl", "A workbook").Workbook(write_only=True), io.BytesIO()
    sheet = _Sheet(workbook, "Answer")
    sheet.table(content.answer)
    sheet.lines(
        [content.average, content.reason, content.track_record, *(f"Warning: {text}" for text in content.cautions)]
    )
    for section in content.sections:
        sheet = _Sheet(workbook, section.key.capitalize())
        sheet.lines(section.lead)
        for table in section.tables:
            sheet.table(table)
        sheet.lines(section.notes)
    sheet = _Sheet(workbook, "Parameters")
    for name, fit in analysis.fits.items():
        sheet.table(Table(name, fit.estimates))
    for number, table in enumerate(_loans(analysis)):
        _Sheet(workbook, f"Loans {number + 1}" if number else "Loans").table(table)
    sheet = _Sheet(workbook, "Record")
    for pair in content.record.items():
        sheet.row(pair)
    sheet.lines([*content.skipped, *content.warnings])
    workbook.save(out)
    return out.getvalue()
