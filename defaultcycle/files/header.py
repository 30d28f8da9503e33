"""A header of several rows, as one title and one whole text for each column."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from defaultcycle.files.values import is_number
from defaultcycle.tables.headers import snake_case

_PERCENT = re.compile(r"%|\bper ?cent", re.IGNORECASE)


class Heading(NamedTuple):
    """The `title` that names a column, and the `text` of all the header's rows above it."""

    title: Any
    text: str


def headings(cells: Any, at: int, start: int, merged: Mapping[tuple[int, int], Any]) -> tuple[list[Heading], int]:
    """Return each column's heading, and the header's first row. The names are in row `at`, and the data from `start`.

    A column is named by its cell in that row. If that is blank, or another column has it too, the rows next to it join
    in. A percent sign anywhere above the column becomes part of its title.
    """
    top, first = at, int((cells[at:] != "").any(axis=0).argmax())
    while top > 0 and _groups_columns(cells[top - 1, first:], cells[at, first:]):
        top -= 1
    rows = {
        row: [merged.get((row, column), cell) for column, cell in enumerate(cells[row])] for row in range(top, start)
    }
    if str(rows[at][0]).endswith(":") and any(map(is_number, rows[at])):
        rows[at][0] = ""  # It names its row, and not its column.
    for row in range(top, min(at + 1, start - 1)) if not merged else ():
        rows[row] = _spread(rows[row], rows[row + 1], is_above_names=row < at)
    counts, found = Counter(rows[at]), []
    for column, title in enumerate(rows[at]):
        parts = list(dict.fromkeys(row[column] for row in rows.values() if row[column] != ""))
        text = " ".join(f"{part:.15g}" if isinstance(part, float) else str(part) for part in parts)
        if title == "" or counts[title] > 1:
            near = [rows[row][column] for row in range(top, min(at + 2 if title != "" else at, start))]
            title = " ".join(snake_case(part) for part in dict.fromkeys(near) if part != "")
        elsewhere = any(_PERCENT.search(str(part)) for part in parts if part != title)
        is_named = title != "" and "pct" not in snake_case(title).split("_")
        found.append(Heading(f"{title} %" if elsewhere and is_named else title, text))
    return found, top


def _groups_columns(row: Any, names: Any) -> bool:
    """Whether a row above the names belongs to the header. A title starts in the table's first column, and does not."""
    return any(cell != "" for cell in row[1:]) and (row[0] == "" or names[0] == "")


def _spread(row: list[Any], below: list[Any], is_above_names: bool) -> list[Any]:
    """Repeat a cell over the blank ones to its right that have a heading below, as a merged cell is saved in a CSV."""
    row = list(row)
    for column in range(1 + is_above_names, len(row)):
        if row[column] == "" and below[column] != "" and below[column - 1] != "":
            row[column] = row[column - 1]
    return row
