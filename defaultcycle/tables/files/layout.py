"""Where the table is among a file's cells: under titles, above notes, and between blank rows."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import DataError
from defaultcycle.tables.files.dates import looks_like_date
from defaultcycle.tables.files.names import USUAL, snake_case
from defaultcycle.tables.files.values import MISSING, number_parts

_PERCENT = ("pct", "in_pct", "percent", "in_percent")
_NOTE = re.compile(r"(sources?|notes?|quelle|anmerkung(en)?)\b\s*(:|$)|[#*©]+\s", re.IGNORECASE)


def is_data(cell: Any) -> bool:
    """Whether a cell holds a number or a date."""
    return not isinstance(cell, str) or number_parts(cell) is not None or looks_like_date(cell)


@dataclass(frozen=True)
class Layout:
    """The `header`'s cells, the row where the data `start`, and which columns are `typed`: of numbers or dates."""

    header: list[Any]
    start: int
    typed: list[int]

    @classmethod
    def find(cls, head: list[list[Any]], line: int | None) -> "Layout":
        """From a file's first rows. `line` is the header's, counted from 1, if the user gave it."""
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
        votes = (1.0 * data - words)[:, typed] @ (1 + 0.5 * (np.arange(len(typed)) == 0))
        if line is None:
            at = _header_row(cells, filled, data, votes > 0, filled[body].mean(axis=0) > 0.1)
        elif not 1 <= line <= len(head):
            raise DataError(f"header={line} is not among its first {len(head)} rows, counted from 1.")
        else:
            at = line - 1
        start = at + 1
        # Between the header and the data may stand rows of units or other descriptions.
        for row in range(start, start + int(np.argmax(votes[start:] > 0)) if start < len(head) else 0):
            if filled[row, 0] and not (votes[row] < 0 and 0 in typed and not str(cells[row, 0])[0].isdigit()):
                break
            start = row + 1
        in_percent = np.vectorize(lambda c: snake_case(c) in _PERCENT, otypes=[bool])(cells[at + 1 : start]).any(axis=0)
        return cls([f"{name} %" if unit else name for name, unit in zip(cells[at], in_percent)], start, typed.tolist())

    def rows(self, body: pandas.DataFrame) -> pandas.DataFrame:
        """`body` without blank rows, comments, repeats of the header, and the notes at its end."""
        first = int(np.argmax([cell != "" for cell in self.header]))
        probe = body[self.typed[-1] if self.typed else len(self.header) - 1]
        # Only rows without a number in one numeric column can be any of these.
        suspects = body[probe.isna()] if probe.dtype.kind in "iuf" else body[_without_digit(probe)]
        dropped, notes = [], []
        for line, *row in suspects.itertuples():
            cells = ["" if pandas.isna(cell) else cell.strip() if isinstance(cell, str) else cell for cell in row]
            filled = [cell for cell in cells if cell != ""]
            if (
                not filled
                or cells[: len(self.header)] == self.header
                or (len(filled) == 1 and str(filled[0]).startswith("# "))
            ):
                dropped.append(line)
            elif not any(is_data(cells[at]) for at in self.typed[:1]) or _NOTE.match(str(filled[0])):
                notes.append((line, filled))
        body, gaps, candidates = body.drop(dropped) if dropped else body, set(dropped), dict(notes)
        end = len(body)
        while end and (body.index[end - 1] in candidates or _NOTE.match(str(body.iloc[end - 1, first]).strip())):
            end -= 1
        for at in range(end, len(body)):
            line, filled = body.index[at], candidates.get(body.index[at], ["Note:"])
            prose = len(str(filled[0]).split()) > 3 or str(filled[0]).endswith(":") or _NOTE.match(str(filled[0]))
            alone = len(filled) == 1 and len(self.header) > 1
            if (
                (prose and (self.typed or alone))
                or (line - 1 in gaps and (self.typed or alone))
                or (alone and first in self.typed)
            ):
                return body.iloc[:at]
        return body


def _without_digit(values: pandas.Series) -> Any:
    codes, distinct = pandas.factorize(values)
    lacking = np.array(
        [isinstance(v, str) and not v.strip()[:1].isdigit() and not is_data(v.strip()) for v in distinct]
    )
    return np.append(lacking, True).astype(bool)[codes]


def _header_row(cells: Any, filled: Any, data: Any, is_record: Any, used: Any) -> int:
    """The row above the data that names most columns; of equals, the one with usual names, and else the last."""
    named = (filled & ~data)[:, used]
    enough = (named.mean(axis=1) >= 0.5) & ((named.sum(axis=1) > 1) | (used.sum() <= 2)) & ~data.any(axis=1)
    candidates = np.flatnonzero(enough)
    usual = {at: sum(snake_case(cell) in USUAL for cell in cells[at]) for at in candidates}
    if len(candidates) and not is_record.any():
        return int(max(candidates, key=lambda at: (named[at].sum(), usual[at], -at)))
    candidates = candidates[candidates < np.flatnonzero(is_record).max(initial=0)]
    if len(candidates) == 0:  # a header with numbers in it, such as years or grades
        at = int(np.argmax(filled[:, used].sum(axis=1) >= max(used.sum() - 1, min(2, used.sum()))))
        if (data | ~filled)[at].all() or (is_record[at] and filled[at, 0] and data[at, 0]):
            raise DataError(f"it has no header: line {at + 1} is data already. Add a row of names, or pass header=.")
        return at
    best = max(candidates, key=lambda at: (usual[at] > 0, named[at, 1:].sum(), -at))
    before = candidates[candidates < best + np.argmax(is_record[best:])]
    return int(max(before, key=lambda at: (usual[at] > 0, named[at, 1:].sum(), named[at].sum(), usual[at], at)))
