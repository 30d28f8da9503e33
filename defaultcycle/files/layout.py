"""Where the table is among a file's cells: under titles, above notes, and between blank rows."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import DataError, DroppedLinesWarning, warn
from defaultcycle.files.header import Heading, headings
from defaultcycle.files.names import COMMON_NAMES, DATES, is_event, is_label
from defaultcycle.files.totals import SUMMARY
from defaultcycle.files.values import MISSING, is_number
from defaultcycle.tables.columns import listing
from defaultcycle.tables.headers import snake_case
from defaultcycle.tables.spellings import looks_like_date

_UNITS = re.compile(r"\W*(units?|einheit)\W*", re.IGNORECASE)
#: Years that span more than a fiscal year, after a word: Projections 2025-2029.
_SPAN = re.compile(r"[^\W\d]{3}.*\d{4} ?(-|\u2013|to) ?\d{2,4}")
#: The share of a wide table's columns that a header of numbers must name.
_NAMED_SHARE = 0.9
_SOURCE = re.compile(r"(sources?|notes?|quelle|anmerkung(en)?)\s*:", re.IGNORECASE)
_NOTE = re.compile(rf"{_SOURCE.pattern}|[^:]+:$", re.IGNORECASE)

#: The first typed column's vote counts so much more than the others', which only breaks ties.
_TIE_BREAK = 0.5
#: A column belongs to the table if more than this share of its rows are filled. Others hold stray remarks.
_USED_SHARE = 0.1
#: A header in words names at least this share of the table's columns. A title fills fewer.
_LEAST_HEADER_SHARE = 0.5
#: The notes are sought in so many rows at the end, so that a long table is not searched whole.
_MOST_NOTE_ROWS = 200
#: So many of the first labels show whether the table's own labels are single words.
_FIRST_LABELS = 50
#: So many rows at the end are left out of that, since they may be notes.
_LIKELY_NOTE_ROWS = 3
#: With more blank rows than this, a table is simply spaced out, and a blank row sets nothing apart.
_MOST_GAPS = 3
#: A label of so many words is prose, and so a note.
_PROSE_WORDS = 4
#: So many words are enough for that after a blank row, where the table's own labels are single words.
_PROSE_WORDS_IF_APART = 3
#: A period takes at least so many characters, those of a year.
_SHORTEST_PERIOD = 4


def is_data(cell: Any) -> bool:
    """Whether a cell holds a number or a date."""
    return is_number(cell) or looks_like_date(cell)


@dataclass(frozen=True)
class Layout:
    """The table's place among the cells."""

    headings: list[Heading]
    #: The cells of the row of names, by which a repeat of it is known.
    header: list[Any]
    #: The lines above the header, as text.
    titles: list[str]
    #: The row where the data start, counted from 0.
    start: int
    #: The columns that hold numbers or dates.
    typed: list[int]
    #: The column that holds the periods, if one does.
    time: int | None

    @classmethod
    def find(cls, head: list[list[Any]], line: int | None, merged: Mapping[tuple[int, int], Any]) -> "Layout":
        """From a file's first rows. `line` is the header's, counted from 1, if the user gave it.

        `merged` gives the value of each cell that is part of a merged one.
        """
        width = max(map(len, head), default=0)
        cells = np.array([[*row, *[""] * (width - len(row))] for row in head], dtype=object).reshape(len(head), width)
        filled = cells != ""
        if not filled.any():
            raise DataError("it is empty.")
        data = np.vectorize(is_data, otypes=[bool])(cells)
        words = filled & ~data & ~np.vectorize(lambda c: str(c).lower() in MISSING, otypes=[bool])(cells)
        body = np.flatnonzero(data.any(axis=1) if data.any() else filled.any(axis=1))
        body = body[len(body) // 2 :]
        typed = np.flatnonzero(data[body].sum(axis=0) > words[body].sum(axis=0))
        # A row is data if its typed columns are mostly so; a tie goes by the first of them.
        votes = (1.0 * data - words)[:, typed] @ (1 + _TIE_BREAK * (np.arange(len(typed)) == 0))
        if line is None:
            at = _header_row(cells, filled, data, votes > 0, filled[body].mean(axis=0) > _USED_SHARE)
        elif not 1 <= line <= len(head):
            raise DataError(f"the header's line {line} is not among its first {len(head)} rows, counted from 1.")
        else:
            at = line - 1
        names = [snake_case(heading.title) for heading in headings(cells, at, at + 1, merged)[0]]
        typed = typed[[not is_label(names[column]) for column in typed]]
        times = [names.index(name) for name in DATES if name in names]
        if not is_event(names[0]) and any(_is_spelt_date(cell) for cell in cells[body, 0]):
            times.append(0)
        time = next((column for column in times if any(_is_time(cell) for cell in cells[body, column])), None)
        start = at + 1
        for row in range(start, len(head)):  # between the header and the data may stand units or other descriptions
            label = str(cells[row, 0])
            units = not data[row].any() and (not label or _UNITS.fullmatch(label) or (row, 0) in merged)
            described = time == 0 and _is_words(label)
            if not (units or described or label.endswith(":")) or not (votes[row + 1 :] > 0).any():
                break
            # A row of numbers could be data, so it takes a colon, or a description below it, to pass in silence.
            if label.endswith(":") or not any(is_number(cell) for cell in cells[row]):
                start = row + 1
        found, top = headings(cells, at, start, merged)
        titles = [" ".join(str(cell) for cell in row if cell != "") for row in cells[:top] if any(row != "")]
        return cls(found, list(cells[at]), titles, start, typed.tolist(), time)

    def rows(self, body: pandas.DataFrame) -> pandas.DataFrame:
        """`body` without blank rows, comments, repeats of the header, the notes at its end, and rows of no period."""
        probe = body[self.typed[-1] if self.typed else len(self.header) - 1]
        # Only rows without a number in one numeric column can be blank, comments or headers.
        dropped = []
        for line, cells in _cells(body[probe.isna() if probe.dtype.kind in "iuf" else _without_digit(probe)]):
            filled = [cell for cell in cells if cell != ""]
            comment = len(filled) == 1 and str(filled[0]).startswith("# ")
            if not filled or comment or cells[: len(self.header)] == self.header:
                dropped.append(line)
        body = body.drop(dropped) if dropped else body
        end = self._end(body, set(dropped))
        notes = [(line, cells) for line, cells in _cells(body.iloc[end:]) if not _SOURCE.match(str(cells[0]))]
        figures = [line for line, cells in notes if any(is_number(cells[at]) for at in self.typed if at != self.time)]
        if figures:
            warn(
                DroppedLinesWarning(
                    f"Line {listing(figures)} stands apart below the table, and is left out as a note.", lines=figures
                )
            )
        return self._dated(body.iloc[:end])

    def _dated(self, body: pandas.DataFrame) -> pandas.DataFrame:
        """Without the rows that have words in place of a period: section labels, summaries, and codes at either end.

        Any other such row is kept, and is refused when the periods are read.
        """
        if self.time is None:
            return body
        codes, distinct = pandas.factorize(body[self.time])
        undated = np.array([*(isinstance(cell, str) and _is_words(cell.strip()) for cell in distinct), True])[codes]
        if undated.all() or not undated.any():
            return body
        first, last = body.index[~undated][[0, -1]]
        sections, others = [], []
        for line, cells in _cells(body[undated]):
            filled = [cell for cell in cells if cell != ""]
            label = str(cells[self.time] or filled[0])
            alone, labelled, inside = len(filled) == 1, cells[self.time] != "", first < line < last
            if alone and labelled:
                sections.append(line)
            elif SUMMARY.fullmatch(label) or (labelled and not inside) or (alone and _is_words(label)):
                others.append(line)
        if others:
            warn(
                DroppedLinesWarning(
                    f"Line {listing(others)} has a label in place of a period, and is left out.", lines=others
                )
            )
        return body.drop(sections + others)

    def _end(self, body: pandas.DataFrame, gaps: set[int]) -> int:
        """Where the notes begin: in the last rows without data, at the first that is set apart or reads as prose."""
        first, end = int(np.argmax([heading.title != "" for heading in self.headings])), len(body)
        own_labels = body[first].iloc[: max(min(len(body) - _LIKELY_NOTE_ROWS, _FIRST_LABELS), 2)]
        terse = not any(" " in str(cell).strip() for cell in own_labels)
        for at, (line, cells) in zip(range(len(body) - 1, 0, -1), _cells(body.iloc[::-1].iloc[:_MOST_NOTE_ROWS])):
            filled, apart = [cell for cell in cells if cell != ""], line - 1 in gaps
            label, alone = str(filled[0]), len(filled) == 1 and len(self.header) > 1
            if _NOTE.match(label):
                end = at
            elif any(is_data(cells[column]) for column in (self.typed if self.time is None else [self.time])):
                if not (apart and terse and len(gaps) <= _MOST_GAPS and len(label.split()) >= _PROSE_WORDS_IF_APART):
                    break
                end = at
            elif not (self.typed or alone) or (not apart and any(map(is_number, cells))):
                break
            elif (
                apart
                or len(label.split()) >= _PROSE_WORDS
                or (alone and (first in self.typed or not label[0].isalnum()))
            ):
                end = at
        return end


def _cells(rows: pandas.DataFrame) -> Iterator[tuple[int, list[Any]]]:
    for line, *row in rows.itertuples():
        yield line, ["" if pandas.isna(cell) else cell.strip() if isinstance(cell, str) else cell for cell in row]


def _is_time(cell: Any) -> bool:
    return is_data(cell) and len(str(cell)) >= _SHORTEST_PERIOD


def _is_words(text: str) -> bool:
    """Whether a cell is a label, and neither a period nor a mistyped or missing one."""
    if not any(map(str.isalpha, text)) or text.lower() in MISSING or is_data(text):
        return False
    prose = len(re.findall(r"[^\W\d]{5,}", text)) > 1
    return prose or not re.search(r"\d", text) or bool(SUMMARY.fullmatch(text) or _SPAN.search(text))


def _is_spelt_date(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.isdigit() and looks_like_date(cell)


def _without_digit(values: pandas.Series) -> Any:
    codes, distinct = pandas.factorize(values)
    lacking = np.array(
        [isinstance(v, str) and not v.strip()[:1].isdigit() and not is_data(v.strip()) for v in distinct]
    )
    return np.append(lacking, True).astype(bool)[codes]


def _header_row(cells: Any, filled: Any, data: Any, is_record: Any, used: Any) -> int:
    """The row above the data that names most columns; of equals, the one with common names, and else the last."""
    named = (filled & ~data)[:, used]
    enough = (
        (named.mean(axis=1) >= _LEAST_HEADER_SHARE) & ((named.sum(axis=1) > 1) | (used.sum() <= 2)) & ~data.any(axis=1)
    )
    candidates = np.flatnonzero(enough)
    common = {at: sum(snake_case(cell) in COMMON_NAMES for cell in cells[at]) for at in candidates}
    if len(candidates) and not is_record.any():
        return int(max(candidates, key=lambda at: (named[at].sum(), common[at], -at)))
    candidates = candidates[candidates < np.flatnonzero(is_record).max(initial=0)]
    if len(candidates) == 0:  # a header with numbers in it, such as years or grades
        most = min(used.sum() - 1, _NAMED_SHARE * used.sum())
        at = int(np.argmax(filled[:, used].sum(axis=1) >= max(most, min(2, used.sum()))))
        if (data | ~filled)[at].all() or (is_record[at] and filled[at, 0] and data[at, 0]):
            raise DataError(
                f"it has no header: line {at + 1} is data already. Add a row of names, or pass header= (--header)."
            )
        return at
    # A blank row ends a preamble, if what follows it is as good a header and comes before any data.
    for blank in np.flatnonzero(~filled.any(axis=1)):
        later = candidates[candidates > blank]
        if blank + 1 in later and not is_record[: blank + 1].any() and named[blank + 1].all():
            candidates = later
    best = max(candidates, key=lambda at: (common[at] > 0, named[at, 1:].sum(), -at))
    before = candidates[candidates < best + np.argmax(is_record[best:])]
    return int(max(before, key=lambda at: (common[at] > 0, named[at, 1:].sum(), named[at].sum(), common[at], at)))
