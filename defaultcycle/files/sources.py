"""The cells of a text file or a workbook, before anything is known of the table in them."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection
from itertools import groupby, islice, product
from pathlib import Path
from typing import Any, Protocol
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas

from defaultcycle.errors import DataError, GuessWarning, require, warn
from defaultcycle.files import limits
from defaultcycle.files.decoding import as_utf8
from defaultcycle.files.failures import failed_cells
from defaultcycle.files.formats import unpacked
from defaultcycle.files.layout import is_data
from defaultcycle.tables.columns import listing

#: The delimiter and the header are sought in so many rows, which leaves room for a long preamble.
_HEAD = 300
#: Those rows are sought in so many lines, since a quoted cell can span several.
_HEAD_LINES = 10 * _HEAD
#: They are also sought in no more bytes than this, lest a file without line ends be decoded whole.
_HEAD_BYTES = 2**20
#: So many lines at the end count towards the table's width, since notes there can have more cells than the data.
_TAIL_LINES = 50
#: Those lines are sought in so many bytes, which allows about 300 for each.
_TAIL_BYTES = 2**14
#: In a file larger than this, pandas parses the plain numbers. A smaller one is quick to read as text.
_LARGE_BYTES = 2**20
#: Bytes are scanned in pieces of this size, which stay in the processor's cache.
_CHUNK_BYTES = 2**18
#: A whole number from this size on has more digits than a float keeps, and so is an identifier.
_LEAST_IDENTIFIER = 1e15
#: The first bytes of an xlsx and of an xls file.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Cells(Protocol):
    """What a text file and a workbook both give."""

    #: The first rows. A cell is stripped text, or a workbook's number.
    head: list[list[Any]]
    delimiter: str | None
    sheet: str | None
    #: The value of each cell that is part of a merged one, by row and column.
    merged: dict[tuple[int, int], Any]

    def body(self, start: int, plain: Collection[int]) -> pandas.DataFrame:
        """The rows from `start` on, labelled by line. The `plain` columns may come as numbers already."""


def read_bytes(path: Path) -> tuple[bytes, Path | None]:
    """Return a file's bytes, unpacked if it is compressed; and its path, if it holds exactly those."""
    limits.check_bytes(path.stat().st_size, "it is larger")
    stored = path.read_bytes()
    data = unpacked(stored)
    return data, path.resolve() if data is stored and path.is_file() else None


def open_cells(
    data: bytes, path: Path | None, sheet: str | int | None, encoding: str | None, delimiter: str | None
) -> Cells:
    """Open what `read_bytes` gives as a workbook or as text, by its content and whatever its suffix."""
    if data.startswith(_WORKBOOKS):
        return _Workbook(data, sheet)
    text = as_utf8(data, encoding)
    return _Text(text, delimiter, path if text is data else None)


def _count(data: bytes, character: str) -> int:
    """As `bytes.count`, but several times faster."""
    codes = np.frombuffer(data, np.uint8)
    return sum(
        int(np.count_nonzero(codes[i : i + _CHUNK_BYTES] == ord(character))) for i in range(0, len(codes), _CHUNK_BYTES)
    )


def _split(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


def _detect(text: str) -> str:
    """The delimiter that gives the longest run of equally wide rows under something like a header."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [row for row in islice(_split(text, delimiter), _HEAD) if row]
        runs = [list(run) for width, run in groupby(rows, len) if width > 1]
        headed = [run for run in runs if not any(is_data(c.strip()) or ";" in c or "\t" in c for c in run[0])]
        return max(map(len, headed), default=0) if len(headed) and max(map(len, headed)) > 1 else 0, sum(map(len, runs))

    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    return best if any(scores[best]) else ","


class _Text:
    sheet: str | None = None

    def __init__(self, data: bytes, delimiter: str | None, path: Path | None) -> None:
        """`path` is a file that holds exactly `data`, if there is one."""
        original = data
        if b"\n" not in data[:_HEAD_BYTES] or b"\r\r\n" in data[:_HEAD_BYTES]:
            data = re.sub(rb"\r+\n?", b"\n", data)
        self._line_ends = _count(data, "\n")
        limits.check_shape(self._line_ends - _HEAD, 1)
        if declared := re.match(rb'"?sep=(.)"?\r?\n', data):
            delimiter, data = delimiter or declared[1].decode(), b"\n" + data[declared.end() :]
        text = data[:_HEAD_BYTES].decode(errors="ignore")
        text = "".join(islice(io.StringIO(text, newline=""), _HEAD_LINES))
        delimiter = "\t" if delimiter in ("\\t", "tab") else delimiter
        if delimiter is not None and len(delimiter) != 1:
            raise DataError(f"delimiter must be one character, not {delimiter!r}.")
        try:
            self._separator = delimiter or _detect(text)
            reader = _split(text, self._separator)
            records = [([cell.strip() for cell in row], reader.line_num) for row in islice(reader, _HEAD)]
            tail = data[-_TAIL_BYTES:].decode(errors="ignore").splitlines()[1:][-_TAIL_LINES:]
        except csv.Error as error:
            raise DataError(f"it cannot be split into cells ({error}); look for a quotation mark left open.") from None
        self.delimiter: str | None = self._separator
        self.merged: dict[tuple[int, int], Any] = {}
        self.head, self._ends = [row for row, _ in records], [0, *(line for _, line in records)]
        self._path = path if data is original else None
        self._data, self._lines = data, io.StringIO(text, newline="")
        self._width = max([1, *map(len, self.head), *(len(next(_split(line, self._separator), [])) for line in tail)])
        limits.check_shape(0, self._width)

    def _parse(self, start: int, **options: Any) -> pandas.DataFrame:
        self._lines.seek(0)
        stream = io.BytesIO(self._data)
        stream.seek(len("".join(islice(self._lines, self._ends[start])).encode()))
        # pandas 3 reads a path, but not a stream, on several threads.
        direct = self._path is not None and options["low_memory"] and self._ends[start] == start == 1
        try:
            frame = pandas.read_csv(
                self._path if direct else stream,
                skiprows=start if direct else None,
                compression=None,
                sep=self._separator,
                header=None,
                names=range(self._width),
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                **options,
            )
        except pandas.errors.ParserError as error:
            cause = re.sub(r"(?<=line )\d+|(?<=row )\d+", lambda m: str(int(m[0]) + self._ends[start]), str(error))
            raise DataError(
                f"{cause.rpartition('error: ')[2].strip()}. Put values that hold {self._separator!r} in closed "
                "quotation marks, or pass delimiter= (--delimiter)."
            ) from None
        return frame.set_axis(frame.index + self._ends[start] + 1)

    def _check_quotes(self, frame: pandas.DataFrame) -> None:
        """A quotation mark left open swallows whole rows into one cell."""
        if b'"' not in self._data or self._line_ends <= frame.index.max():
            return
        row = "[^\n]*".join([re.escape(self._separator)] * max(self._width - 1, 1))
        for _, cells in frame.select_dtypes([object, "category"]).items():
            for line, cell in cells.items():
                if isinstance(cell, str) and "\n" in cell and re.search(rf"{row}[^\n]*\n[^\n]*{row}", cell):
                    raise DataError(
                        f"a quotation mark in line {line} seems to be left open: its cell holds whole rows."
                    )

    def _has_leading_zero(self) -> bool:
        """Whether some cell starts as 007 does, after a separator, white space or a quotation mark."""
        everything = np.frombuffer(self._data, np.uint8)
        for start in range(0, len(everything), _CHUNK_BYTES):
            codes = everything[start : start + _CHUNK_BYTES + 2]
            zeros = (codes[1:-1] == ord("0")) & (codes[2:] - ord("0") < 10)  # a zero, and then a digit
            if np.any(zeros & ((codes[:-2] <= ord('"')) | (codes[:-2] == ord(self._separator) % 256))):
                return True
        return False

    def body(self, start: int, plain: Collection[int]) -> pandas.DataFrame:
        large = len(self._data) > _LARGE_BYTES
        plain = plain if large else ()
        # A large file's repeated labels are read once each.
        few = [len({"".join(row[at : at + 1]) for row in self.head[start:]}) < _HEAD / 2 for at in range(self._width)]
        types = {at: "category" if large and few[at] else object for at in range(self._width) if at not in plain}
        # Parsing in chunks is twice as fast. It is safe only if they all find the same types, and if no row is too
        # long: pandas 2 cuts the first row of a chunk short without a word.
        lines = self._line_ends + (not self._data.endswith(b"\n"))
        even = large and self._separator.isascii() and _count(self._data, self._separator) == lines * (self._width - 1)
        try:
            with warnings.catch_warnings(action="error", category=pandas.errors.DtypeWarning):
                frame = self._parse(start, dtype=types, low_memory=even)
        except (pandas.errors.DtypeWarning, TypeError):
            frame = self._parse(start, dtype=types, low_memory=False)
        self._check_quotes(frame)
        # Whole numbers may turn out to be identifiers further down, and must then keep their digits.
        whole = [
            at
            for at in plain
            if frame[at].dtype.kind in "iuf" and not any("." in "".join(r[at : at + 1]) for r in self.head[start:])
        ]
        if whole and (self._has_leading_zero() or frame[whole].max().max() >= _LEAST_IDENTIFIER):
            frame = self._parse(start, dtype=types | dict.fromkeys(whole, object), low_memory=False)
        return frame


def _cell(value: Any) -> Any:
    if isinstance(value, bool | datetime.date | datetime.time | datetime.timedelta):
        return str(value).removesuffix(" 00:00:00")
    return value.strip() if isinstance(value, str) else value


def _shown(book: Any) -> list[str]:
    visible = require("python_calamine", "Reading a workbook").SheetVisibleEnum.Visible
    return [sheet.name for sheet in book.sheets_metadata if sheet.visible == visible]


def _with_tables(book: Any, names: list[str]) -> list[str]:
    starts = {name: book.get_sheet_by_name(name).to_python(nrows=_HEAD) for name in names}
    return [name for name, rows in starts.items() if sum(any(is_data(_cell(c)) for c in row) for row in rows) > 1]


def sheets_of(path: Path, with_tables: bool = False) -> list[str]:
    """Return the names of a workbook's sheets, or of those `with_tables`. Any other file has none."""
    if not path.suffix.lower().startswith((".xls", ".ods")):
        return []
    calamine = require("python_calamine", "Reading a workbook")
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(read_bytes(path)[0]))
        return _with_tables(book, _shown(book)) if with_tables else list(book.sheet_names)
    except (calamine.CalamineError, OSError, DataError):
        return []


class _Workbook:
    delimiter: str | None = None

    def __init__(self, data: bytes, sheet: str | int | None) -> None:
        calamine = require("python_calamine", "Reading a workbook")
        try:
            book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
            chosen = book.get_sheet_by_name(self._choose(book, _shown(book), sheet))
            self.sheet: str | None = chosen.name
            self._rows = [list(map(_cell, row)) for row in chosen.to_python(skip_empty_area=False)]
            failed = failed_cells(data, chosen.name)
            self._merges = chosen.merged_cell_ranges or []
        except (calamine.CalamineError, zipfile.BadZipFile, ParseError) as error:
            raise DataError(f"it is damaged, protected by a password, or not a workbook ({error}).") from None
        self._put(failed)
        self.head = self._rows[:_HEAD]
        self.merged: dict[tuple[int, int], Any] = {}
        for (top, left), (bottom, right) in self._merges:
            if top < len(self._rows) and left < len(self._rows[top]) and self._rows[top][left] != "":
                rows = range(top, min(bottom + 1, len(self._rows)))
                columns = range(left, min(right + 1, len(self._rows[top])))
                self.merged |= dict.fromkeys(product(rows, columns), self._rows[top][left])

    def _put(self, cells: dict[tuple[int, int], str]) -> None:
        """Write cells into the rows, which grow to hold them."""
        if not cells:
            return
        height = max(len(self._rows), 1 + max(row for row, _ in cells))
        width = max([1 + max(column for _, column in cells), *map(len, self._rows[:1])])
        self._rows += [[] for _ in range(height - len(self._rows))]
        self._rows = [values + [""] * (width - len(values)) for values in self._rows]
        for (row, column), value in cells.items():
            self._rows[row][column] = value

    @staticmethod
    def _choose(book: Any, names: list[str], sheet: str | int | None) -> str:
        if isinstance(sheet, int) and 0 <= sheet < len(names):
            return names[sheet]
        if sheet is not None:
            if sheet not in book.sheet_names:
                raise DataError(f"it has no sheet {sheet!r}, only {listing(names)}.")
            return str(sheet)
        tables = _with_tables(book, names) if len(names) > 1 else []
        if len(tables) > 1:
            warn(
                GuessWarning(
                    f"The workbook has tables in sheets {listing(tables)}. The first is read; "
                    "pass sheet= (--sheet) for another.",
                    subject="sheet",
                    guess=tables[0],
                )
            )
        return (tables or names)[0]

    def body(self, start: int, plain: Collection[int]) -> pandas.DataFrame:
        rows = [list(row) for row in self._rows[start:]]
        for (top, left), (bottom, right) in self._merges:
            if top < start or (top, left) not in self.merged:
                continue
            value = self.merged[top, left]
            # Words that are merged across a row of their own are a heading, and not a value of each column.
            heading = not is_data(value) and sum(cell != "" for cell in self._rows[top]) == 1
            for row in rows[top - start : (top if heading and right > left else bottom) - start + 1]:
                last = left if heading else min(right, len(row) - 1)
                row[left : last + 1] = [value] * (last + 1 - left)
        frame = pandas.DataFrame(rows, range(start + 1, len(self._rows) + 1), dtype=object)
        return frame.mask(frame == "")
