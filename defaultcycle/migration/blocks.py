"""Where the migration matrices stand among the cells of a file.

A header is a line of ratings that the first column of labels below it repeats. The lines down to the next header that
start with a rating are its rows. A header whose ratings come again holds matrices side by side, and rows whose ratings
come again hold stacked ones. These rules are ours, drawn from the layouts of published tables.
"""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from defaultcycle.files.values import MISSING, is_number
from defaultcycle.migration.labels import is_known, key, same_state
from defaultcycle.tables.spellings import FOOTNOTE

#: What surrounds a rating in a heading, as in "to_bbb_pct", "From AA", "D (%)" and "NR*".
_DECORATION = re.compile(
    rf"^(?:to|from)[_ ]|[_ ]?(?:\(%\)|%|(?<=[_ ])pct)$|(?<=\S)(?:{FOOTNOTE}| ?\(\d\))$", re.IGNORECASE
)
#: A standard deviation, which S&P prints in brackets under or after each rate.
_DEVIATION = re.compile(r"\s*[(\[]\s*[\d.,]+\s*%?\s*[)\]]$")
#: The label of a row or column of totals.
TOTAL = re.compile(r"(?:row |grand )?(?:totals?|sum|summe|gesamt|all)", re.IGNORECASE)

#: Cells left of a row's label are its heading only if its rates start within so many columns of the label. Further
#: off, the label belongs to a neighbouring matrix.
_MOST_LABEL_DISTANCE = 2


class Row(NamedTuple):
    """A rating at the start, its `line` in the file, the line's `cells`, and the `heading` that it stands under."""

    label: Any
    line: int
    cells: list[Any]
    heading: str


@dataclass(frozen=True)
class MatrixBlock:
    """One matrix: the labels of its `columns` by position, and its `rows`."""

    columns: dict[int, Any]
    rows: list[Row]
    title: str


def _label(cell: Any) -> Any:
    """A cell as a rating. Numbered grades are integers, as they are in a table that `read_table` has read."""
    text = " ".join(cell.split()) if isinstance(cell, str) else key(cell)
    bare = _DECORATION.sub("", text)
    if bare.isdecimal() and not bare.startswith("0"):
        return int(bare)
    return bare.upper() if text.startswith("to_") and bare.islower() and is_known(bare) else bare


def _without_deviation(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    rest = _DEVIATION.sub("", cell)
    return rest if rest.lower() in MISSING or is_number(rest) else cell


def _rates_only(cells: list[Any], width: int) -> list[Any]:
    """A line without standard deviations, and padded. A line of nothing else is empty, even if it repeats its label."""
    kept = [_without_deviation(cell) for cell in cells]
    deviations = sum(before != "" and after == "" for before, after in zip(cells, kept))
    if deviations > 1 and sum(map(is_number, kept)) <= 1:
        kept = []
    return kept + [""] * (width - len(kept))


def _words(cells: list[Any]) -> str:
    return " ".join(str(_label(cell)) for cell in cells if cell != "")


def _header(cells: list[Any], below: list[list[Any]]) -> tuple[int, dict[int, Any]] | None:
    """If the cells head a matrix: the position of the rows' labels, and the columns' labels by position."""
    labels = {at: _label(cell) for at, cell in enumerate(cells) if cell != ""}
    first = next((row for row in below if any(map(is_number, row))), None)
    if len(labels) < 2 or first is None:
        return None
    keys = [key(label) for label in labels.values()]
    if any(is_number(cell) and not key(cell).isdecimal() for cell in cells):  # A rate is no rating.
        return None
    of_ratings = sum(map(is_known, keys)) >= 2 and not any(map(is_number, cells))
    for label_column, cell in enumerate(first):
        name = key(_label(cell))
        if cell == "" or not (name in keys or (of_ratings and is_known(name))):
            continue
        # R writes no cell above the rows' labels, so that its header is one short.
        if label_column == 0 and key(labels.get(0)) == name and cells[-1] == "":
            labels = {at + 1: label for at, label in labels.items()}
        columns = {at: label for at, label in labels.items() if at > label_column}
        if len(columns) >= 2 and (of_ratings or name in map(key, columns.values())):
            return label_column, columns
    return None


def _side_by_side(label_column: int, columns: dict[int, Any], first: list[Any]) -> list[tuple[int, dict[int, Any]]]:
    """A header, cut wherever its first rating comes again. A later part may have its own column of labels."""
    start = key(_label(first[label_column]))
    cuts = [at for at, label in columns.items() if key(label) == start]
    if len(cuts) < 2:
        return [(label_column, columns)]
    ratings = {key(label) for at, label in columns.items() if cuts[0] <= at < cuts[1]}
    parts = []
    for left, right in zip(cuts, [*cuts[1:], len(first)]):
        own = [at for at in range(left) if first[at] == first[label_column] and not is_number(first[at])]
        part = {at: label for at, label in columns.items() if left <= at < right and key(label) in ratings}
        parts.append((max(own, default=label_column), part))
    return parts


def _rows(grid: list[list[Any]], lines: range, label_column: int, columns: dict[int, Any], heading: str) -> list[Row]:
    """The lines that belong to a rating. Sub-headings, totals, standard deviations and notes do not."""
    rows = []
    for at in lines:
        cells, label = grid[at], _label(grid[at][label_column])
        entries = [cells[position] for position in columns]
        has_numbers = any(map(is_number, entries))
        is_rating = is_known(label) or any(same_state(label, column) for column in columns.values())
        if TOTAL.fullmatch(key(label)):
            continue
        if is_rating and (has_numbers or all(str(entry).lower() in MISSING for entry in entries)):
            if label_column < min(columns) <= label_column + _MOST_LABEL_DISTANCE:
                heading = _words(cells[:label_column]) or heading
            rows.append(Row(label, at + 1, cells, heading))
        elif not has_numbers and _words(cells):
            heading = _words(cells)
    return rows


def _stacked(rows: list[Row]) -> list[list[Row]]:
    """Rows under one header, cut where a rating comes again: at the last change of heading since, if there is one."""
    stacks: list[list[Row]] = [[]]
    for row in rows:
        current = stacks[-1]
        earlier = [at for at, other in enumerate(current) if key(other.label) == key(row.label)]
        if earlier:
            cut = len(current)
            if current[earlier[0]].heading != row.heading:
                while current[cut - 1].heading == row.heading:
                    cut -= 1
            stacks[-1:] = [current[:cut], current[cut:]]
        stacks[-1].append(row)
    return [stack for stack in stacks if stack]


def find_blocks(head: list[list[Any]]) -> list[MatrixBlock]:
    """The matrices among rows of cells, from the top and then from the left."""
    width = max(map(len, head), default=0)
    grid = [_rates_only(row, width) for row in head]
    headers: dict[int, tuple[int, dict[int, Any]]] = {}
    for at, cells in enumerate(grid):
        found = _header(cells, grid[at + 1 :])
        # Counts of numbered grades can look like a header, so a row of numbers must repeat the first one to be one.
        if found and (not headers or not is_number(cells[found[0]]) or found in headers.values()):
            label_column, columns = found
            # In a header of two lines, default and withdrawals often stand on the upper one.
            upper = {
                place: _label(cell) for place, cell in enumerate(grid[at - 1] if at else []) if place > label_column
            }
            ends = {place: label for place, label in upper.items() if is_known(label)}
            headers[at] = label_column, dict(sorted((ends | columns).items()))
    blocks = []
    for (top, (label_column, columns)), bottom in zip(headers.items(), [*list(headers)[1:], len(grid)]):
        above: list[Any] = next((row for row in reversed(grid[:top]) if _words(row)), [])
        title = "" if sum(map(is_number, above)) > 1 else _words(above)
        lines = range(top + 1, bottom)
        if rows := _rows(grid, lines, label_column, columns, title):
            for own_label_column, part in _side_by_side(label_column, columns, rows[0].cells):
                for stack in _stacked(_rows(grid, lines, own_label_column, part, title)):
                    blocks.append(MatrixBlock(part, stack, stack[0].heading))
    return blocks
