"""The user's files, each read once: its sheet, its rows, its layout and its columns."""

import hashlib
from pathlib import Path
from typing import Any

import pandas

from defaultcycle.errors import DataError, collected
from defaultcycle.files import read_table
from defaultcycle.files.sources import sheets_of
from defaultcycle.migration.labels import is_agency, key, unmarked
from defaultcycle.report.inputs import layouts
from defaultcycle.report.inputs.naming import named
from defaultcycle.report.inputs.record import FileRecord, Remarks
from defaultcycle.report.options import Options
from defaultcycle.tables.columns import absent, column, listing
from defaultcycle.tables.headers import snake_case
from defaultcycle.tables.periods import as_periods

#: Enough of a digest to tell two files apart, and short enough to print.
_DIGEST_LENGTH = 16


class Files:
    """Reads the files that `options` name, and keeps what the report says about them."""

    def __init__(self, options: Options, remarks: Remarks) -> None:
        self._options, self._remarks = options, remarks
        self._seen: list[str] = []
        self._filtered: set[str] = set()
        self._ratings: dict[str, str] = {}
        paths = [*options.files.values(), *options.scenarios.values()]
        self._sheets = {path: sheets_of(Path(path).expanduser()) if options.sheets else [] for path in paths}
        self.sources: dict[str, str] = {}

    def read(self, role: str, path: str) -> pandas.DataFrame:
        """The table, with its periods, if any, in the column ``period``."""
        table, record = self._table(role, path, next(iter(self._chosen_sheets(path)), None))
        self._keep(role, record)
        return table

    def scenarios(self) -> dict[str, pandas.DataFrame]:
        """Each scenario by its name. A file may hold several, in a column ``scenario`` or in a sheet each."""
        found: dict[str, tuple[pandas.DataFrame, FileRecord]] = {}
        for name, path in self._options.scenarios.items():
            parts = self._parts(name, path)
            own = [label for label in parts if key(label) == key(name)]
            if len(parts) == 1 or (own and name != Path(path).stem):
                parts = {name: parts[(own or list(parts))[0]]}
            elif name != Path(path).stem:
                raise DataError(
                    f"{path} holds the scenarios {listing(parts)}. Give it without a name for all, or under one of "
                    f"those, as in --scenario {next(iter(parts))}=FILE."
                )
            found |= {f"{name} {label}" if label in found else label: part for label, part in parts.items()}
        for name, (_, record) in found.items():
            self._keep(f"scenario {name}" if len(found) > 1 else "scenario", record)
        return {name: layouts.series_across(table) for name, (table, _) in found.items()}

    def _parts(self, name: str, path: str) -> dict[str, tuple[pandas.DataFrame, FileRecord]]:
        """The scenarios in one file. Without ``--sheet``, they are the sheets with the same columns as the first."""
        sheets: list[Any] = self._chosen_sheets(path)
        if not sheets and len(tables := sheets_of(Path(path).expanduser(), with_tables=True)) > 1:
            own = [sheet for sheet in tables if key(sheet) == key(name)]
            sheets = self._alike(path, tables) if name == Path(path).stem else own
        parts: dict[str, tuple[pandas.DataFrame, FileRecord]] = {}
        for sheet in sheets or [None]:
            table, record = self._table("scenario", path, sheet)
            by_label = layouts.by_scenario(table) if "scenario" in table else {sheet or name: table}
            parts |= {label: (rows, record) for label, rows in by_label.items()}
        return parts

    def _alike(self, path: str, sheets: list[str]) -> list[str]:
        """The sheets that have the first one's columns, if there are several."""
        columns = {}
        for sheet in sheets:
            with collected():
                try:
                    columns[sheet] = set(read_table(path, sheet=sheet, **self._options.reading).columns)
                except DataError:
                    columns[sheet] = {sheet}
        alike = [sheet for sheet in sheets if columns[sheet] == columns[sheets[0]]]
        return alike if len(alike) > 1 else []

    def _chosen_sheets(self, path: str) -> list[str]:
        """The sheets of ``--sheet`` that a workbook has. One that no workbook has is asked of each, to be refused."""
        everywhere = {sheet for sheets in self._sheets.values() for sheet in sheets}
        own = self._sheets[path]
        return [sheet for sheet in self._options.sheets if own and (sheet in own or sheet not in everywhere)]

    def _table(self, role: str, path: str, sheet: str | None) -> tuple[pandas.DataFrame, FileRecord]:
        table = read_table(path, sheet=sheet, **self._options.reading)
        record = FileRecord(role, table.attrs.pop("reading"), [])
        table = table.reset_index() if isinstance(table.index, pandas.PeriodIndex) else table
        table.index = pandas.RangeIndex(1, len(table) + 1)
        if role != "portfolio":
            table = layouts.periods_down(self._chosen_rows(layouts.unpacked(table), record), role)
        record.columns = list(table.columns)
        self._seen += record.columns
        table = named(_with_obligors(table) if role == "portfolio" else table, record, self._options, self._remarks)
        record.taken |= {
            name: ("--where", "") for name in self._options.where if name in record.unused and role != "portfolio"
        }
        for name in table.columns.intersection(["rating", "rating_from", "rating_to"]):
            table[name] = self._same_spelling(table[name])
        if "period" in table and role != "portfolio":
            periods = as_periods(column(table, "period").labels())
            table["period"] = table["period"] if periods is None else periods
        return (layouts.series_across(table) if role == "macro" else table), record

    def _keep(self, name: str, record: FileRecord) -> None:
        path = record.reading["file"]
        with open(Path(path).expanduser(), "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()[:_DIGEST_LENGTH]
        self.sources[name] = f"{path} ({record.reading['rows']:,} rows, SHA-256 {digest})"
        self._remarks.files[name] = record

    def _chosen_rows(self, table: pandas.DataFrame, record: FileRecord) -> pandas.DataFrame:
        """The rows that ``--where`` keeps, in each of its columns that the table has."""
        self._seen += list(table.columns)
        rows = len(table)
        for name in self._options.where.keys() & set(table.columns):
            self._filtered.add(name)
            table = layouts.rows_where(table, name, self._options.where[name], record.role)
        record.rows_left_out = rows - len(table)
        return table

    def _same_spelling(self, ratings: pandas.Series) -> pandas.Series:
        """Ratings as text, as they were first seen: bb is not a grade beside BB, and nor is BB *-."""
        spellings = {}
        for label in sorted(
            ratings.dropna().unique(), key=lambda label: is_agency(label) and unmarked(label) != key(label)
        ):
            text = label if isinstance(label, str) else f"{label:.15g}"
            spellings[label] = self._ratings.setdefault(unmarked(text), text)
        if marked := {label: grade for label, grade in spellings.items() if key(label) != key(grade)}:
            self._remarks.guess(
                "marks", marked, f"The ratings {listing(marked)} count as {listing(list(marked.values()))}."
            )
        return ratings.map(spellings)

    def check_all_used(self) -> None:
        """Refuse a ``--where`` or ``--column`` that matched no file, and warn of flags for reading that had no use."""
        options, seen = self._options, list(dict.fromkeys(self._seen))
        for name in options.where.keys() - self._filtered:
            raise absent(name, [other for other in seen if other != name], "the files, as --where says")
        for theirs in set(options.columns.values()) - set(seen):
            raise absent(theirs, seen, "the files, as --column says")
        records = self._remarks.files.values()
        read = {record.reading["sheet"] for record in records}
        idle = [f"--sheet {sheet}" for sheet in options.sheets if sheet not in read]
        idle += [f"--text {name}" for name in options.reading.get("text", ()) if snake_case(name) not in seen]
        if not any(record.reading["format"] == "text" for record in records):
            idle += [f"--{name}" for name in ("delimiter", "encoding") if name in options.reading]
        for flag in idle:
            self._remarks.unused(flag, f"{flag} has no effect on any of the files.")


def _with_obligors(book: pandas.DataFrame) -> pandas.DataFrame:
    """An obligor that has several rows is no id of a row, and its rows default together."""
    for name in ("obligor", "obligor_id"):
        if name in book and book[name].dropna().duplicated().any():
            rows = {} if {"id", "loan_id", "loan"} & set(book.columns) else {"id": book.index}
            return book.rename(columns={name: "obligor"}).assign(**rows)
    return book
