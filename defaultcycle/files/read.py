"""`read_table`, the one way files come in."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import DataError, GuessWarning, PlausibilityWarning, collected, warn
from defaultcycle.files import dates
from defaultcycle.files.formats import TypedTable, as_cells, typed_table
from defaultcycle.files.layout import Layout
from defaultcycle.files.names import AMOUNTS, DATES, NUMBERS, is_event, is_label
from defaultcycle.files.reading import Reading
from defaultcycle.files.sources import Cells, open_cells, read_bytes
from defaultcycle.files.totals import without_totals
from defaultcycle.files.values import COLONS, RawColumn, tidy
from defaultcycle.tables.columns import choice, listing
from defaultcycle.tables.headers import snake_case

#: A number that pandas reads as we do: no thousands mark, no leading zero, and no more digits than a float keeps.
_PLAIN = re.compile(r"(-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]?\d+)?)?")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    text: Collection[str] = (),
) -> pandas.DataFrame:
    """Read a CSV, TSV, xlsx, xls, Parquet, Stata or SAS file. ``docs/reference/files.md`` gives the rules.

    Column names become lower_snake_case, and a value with a percent sign a fraction. The date column becomes periods:
    the index if each occurs once, else a column. Other columns of dates become datetimes. The options are needed only
    where a file can be read two ways, and the error then names the one that settles it.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed with gzip, bzip2, xz or zip.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 0; by default the first with a table.
    header : int, optional
        The line of the column names, counted from 1.
    encoding, delimiter : str, optional
        Those of a text file; by default they are inferred.
    decimal : {".", ","}, optional
        The decimal mark; by default the one that the file's numbers prove.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    text : collection of str
        Columns to leave as text.

    Returns
    -------
    DataFrame
        The table, without its titles, notes and totals. Missing values are NaN. ``attrs["reading"]`` records
        how it was read.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "history.csv")
    ...     _ = path.write_text("Defaults by quarter\\nQuarter;Default Rate\\nQ4 2023;1,5%\\nQ1 2024;n/a\\n")
    ...     dc.read_table(path)["default_rate"].to_dict()
    {Period('2023Q4', 'Q-DEC'): 0.015, Period('2024Q1', 'Q-DEC'): nan}
    """
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    as_text = {snake_case(name) for name in ([text] if isinstance(text, str) else text)}
    try:
        with collected() as warnings:
            data, stored = read_bytes(Path(path).expanduser())
            if (typed := typed_table(data, encoding)) is not None:
                columns = _typed_columns(typed)
                about: dict[str, Any] = {"format": typed.format, "sheet": None, "titles": [], "left_out": []}
                table, sources = _table(columns, ",", decimal, dayfirst, as_text)
                table = _with_orders(table, typed.frame)
            else:
                cells = open_cells(data, stored, sheet, encoding, delimiter)
                layout = Layout.find(cells.head, header, cells.merged)
                columns, left_out = _columns(cells, layout, decimal, as_text)
                about = {"format": "text" if cells.sheet is None else "workbook", "sheet": cells.sheet}
                about |= {"titles": layout.titles, "left_out": left_out}
                table, sources = _table(columns, cells.delimiter, decimal, dayfirst, as_text)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from None
    finally:
        for warning in warnings:
            warn(warning)
    guesses = [str(warning) for warning in warnings if isinstance(warning, GuessWarning)]
    table.attrs["reading"] = Reading(file=os.fspath(path), rows=len(table), columns=sources, guesses=guesses, **about)
    return table


def _typed_columns(typed: TypedTable) -> dict[str, RawColumn]:
    """Return the columns of a Parquet, Stata or SAS file by name."""
    if len(typed.frame) == 0:
        raise DataError("it is empty: there is a header but no rows.")
    columns: dict[str, RawColumn] = {}
    for at, (title, values) in enumerate(typed.frame.items()):
        text = f"{title} {typed.labels.get(str(title), '')}".strip()
        _add(columns, RawColumn(snake_case(title) or f"column_{at + 1}", as_cells(values), header=text))
    return columns


def _with_orders(table: pandas.DataFrame, stored: pandas.DataFrame) -> pandas.DataFrame:
    """Give the labels that were stored as an ordered categorical their order again."""
    for title, dtype in stored.dtypes.items():
        if (
            getattr(dtype, "ordered", False)
            and (name := snake_case(title)) in table
            and table[name].dtype.kind not in "iufM"
        ):
            table[name] = stored[title].array
    return table


def _add(columns: dict[str, RawColumn], column: RawColumn) -> None:
    if column.name in columns:
        raise DataError(f"two columns are named {column.name!r}; rename one.")
    columns[column.name] = column


def _columns(
    cells: Cells, layout: Layout, decimal: str | None, as_text: set[str]
) -> tuple[dict[str, RawColumn], list[int]]:
    """Return the table's columns by name, with their cells not yet interpreted; and the lines that are left out."""
    names = [snake_case(heading.title) for heading in layout.headings]

    def is_plain(at: int) -> bool:
        """Whether pandas may be left to read the column's numbers."""
        start = [str(row[at]) for row in cells.head[layout.start :] if at < len(row)]
        sure = cells.delimiter == "," or decimal == "." or any(re.search(r"^0\.|\.(\d\d?|\d{4,})$", c) for c in start)
        sure = sure and not (is_label(names[at]) and not all(map(str.isdigit, start)))
        sure = sure and not (names[at] in DATES and any("." in cell for cell in start))  # 2020.10 is not 2020.1
        return sure and decimal != "," and names[at] not in as_text and any(start) and all(map(_PLAIN.fullmatch, start))

    if layout.start >= len(cells.head):
        raise DataError("it is empty: there is a header but no rows.")
    lines = cells.body(layout.start, [at for at in range(len(names)) if is_plain(at)])
    body = without_totals(layout.rows(lines))
    left_out = lines.loc[lines.index.difference(body.index)].dropna(how="all").index.tolist()
    if len(body) == 0:
        raise DataError("it is empty: there is a header but no rows.")
    # Eurostat's files have a corner such as geo\time, and colons for missing values.
    flagged = "\\" in str(layout.header[0]) or any(not COLONS.isdisjoint(row) for row in cells.head[layout.start :])
    columns: dict[str, RawColumn] = {}
    for at, values in body.items():
        name = names[at] if at < len(names) else ""
        if not name:
            used = values.dropna()
            used = used[used.astype(str).str.strip() != ""]
            if len(used) == 0:
                continue
            if not any(names[at:]) and cells.delimiter is not None:
                raise DataError(
                    f"line {used.index[0]} has more cells than the header has names. Put values that hold "
                    f"{cells.delimiter!r} in quotation marks, name the column, or pass delimiter= or header= "
                    "(--delimiter, --header)."
                )
            name = f"column_{at + 1}"
        _add(columns, RawColumn(name, values, flagged, layout.headings[at].text if at < len(names) else ""))
    return columns, left_out


def _dates(columns: dict[str, RawColumn], dayfirst: bool | None) -> tuple[list[str], pandas.PeriodIndex | None]:
    """The periods, and the columns that they take the place of."""
    parts = None if {"date", "period"} & set(columns) else dates.joined(columns)
    if parts is not None and (periods := dates.periods_of(parts[1], dayfirst, True)) is not None:
        return parts[0], periods
    for name in DATES:
        if name in columns and (periods := dates.periods_of(columns[name], dayfirst, True)) is not None:
            return [name], periods
    for name in list(columns)[:1]:
        periods = None if is_event(name) else dates.periods_of(columns[name], dayfirst, False)
        # Beside exposures, dates that form no series are the loans' own.
        if periods is not None and (AMOUNTS.isdisjoint(columns) or _is_series(periods)):
            return [name], periods.rename("date" if name.startswith("column_") else name)
    return [], None


def _is_series(periods: pandas.PeriodIndex) -> bool:
    ordered = periods.is_monotonic_increasing or periods.is_monotonic_decreasing
    return bool(ordered and periods.freqstr != "D" and np.all(np.diff(np.unique(periods.asi8)) == 1))


def _without_unit(name: str, taken: Collection[str]) -> str:
    """The name of a column whose values had percent signs, and so are fractions now."""
    plain = re.sub(r"(_in)?_(pct|percent)$", "", name)
    return name if plain in taken else plain


def _table(
    columns: dict[str, RawColumn], delimiter: str | None, decimal: str | None, dayfirst: bool | None, as_text: set[str]
) -> tuple[pandas.DataFrame, dict[str, dict[str, Any]]]:
    """Read each column as periods, dates, numbers or labels. Also return each one's header, and its numbers' signs."""
    replaced, periods = _dates({name: raw for name, raw in columns.items() if name not in as_text}, dayfirst)
    values: dict[str, Any] = {}
    marks = set[str]()
    sources = {name: {"header": raw.header, "signs": []} for name, raw in columns.items() if name not in replaced}
    if periods is not None:
        sources[str(periods.name)] = {"header": " ".join(columns[name].header for name in replaced), "signs": []}
    for name, raw in columns.items():
        if name in replaced:
            if name == replaced[0] and periods is not None and not (periods.is_unique and not periods.hasnans):
                values[periods.name] = periods
        elif name not in as_text and not is_label(name) and (days := dates.days_of(raw, dayfirst)) is not None:
            values[name] = days
        elif raw.cells.dtype.kind in "iuf":
            values[name] = tidy(raw.cells.to_numpy())
            marks |= {"."} if values[name].dtype.kind == "f" else set()
        elif name not in as_text and (truths := raw.truths()) is not None:
            values[name] = truths
        elif name in as_text or raw.parts is None:
            values[name] = raw.labels()
        else:
            own = _without_unit(name, columns) if raw.has_percent_signs else name
            values[own], sources[own] = raw, sources.pop(name) | {"signs": _signs(raw)}
            # Beside semicolons, a point in a code such as 47.11 says little about the amounts.
            weak = delimiter == ";" and name not in NUMBERS and not any(text.startswith("0.") for text in raw.texts)
            marks |= set(raw.marks) - ({"."} if weak else set())
    likely = next(iter(marks)) if len(marks) == 1 else "." if delimiter == "," and not marks else None
    for name, raw in values.items():
        if isinstance(raw, RawColumn):
            values[name] = raw.with_dashes(raw.numbers(decimal, likely, proven=len(marks) == 1))
    index = None if periods is None or periods.name in values else periods
    return pandas.DataFrame(values, index=index, copy=False), sources


def _signs(column: RawColumn) -> list[str]:
    """Return the percent and currency signs that a column's numbers bear. It warns of several currencies."""
    if len(currencies := column.currencies) > 1:
        message = (
            f"Column {column.name!r} has amounts in the currencies {listing(currencies)}, which are read as they are. "
            "Convert them to one."
        )
        warn(PlausibilityWarning(message, check="currencies"))
    return ["%"] * column.has_percent_signs + currencies
