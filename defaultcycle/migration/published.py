"""`read_matrix`: a migration matrix from a file, as agencies and spreadsheets lay it out.

`blocks` finds the matrices among the file's cells. This module chooses one, tells its states from its totals and
numbers of issuers, and reads its entries as fractions, percentages or counts. `matrices` puts it into standard form.
"""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

from defaultcycle.errors import DataError, GuessWarning, warn
from defaultcycle.files.sources import open_cells, read_bytes
from defaultcycle.files.values import MISSING, Parts, is_number, number_parts
from defaultcycle.migration.blocks import TOTAL, MatrixBlock, find_blocks
from defaultcycle.migration.labels import is_default, is_known, key, same_state
from defaultcycle.migration.matrices import ROUNDING, as_matrix, warn_of_unobserved
from defaultcycle.tables.columns import listing, show

#: The heading of a column that counts each grade's issuers, and is no state.
_ISSUERS = re.compile(r"(?:.*[ _])?(?:issuers?|obligors?|counts?|number|no\.|n|obs|observations|#)(?:[ _].*)?")
#: Whole numbers are percentages, and not counts, if half the rows add up to within this of 100.
_NEAR_100 = 2


def read_matrix(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    table: str | int | None = None,
    default: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> pandas.DataFrame:
    """Read a migration matrix from a CSV, TSV, xlsx or xls file, as it is published.

    Rows are the rating at the start. Entries are fractions, percentages or counts; a dash or a blank is 0. Titles,
    notes, totals, numbers of issuers and standard deviations in brackets are left out. Withdrawals are removed with a
    warning: each rate is divided by 1 less its row's rate of withdrawal.

    Parameters
    ----------
    path : str or path
        The file.
    sheet : str or int, optional
        A workbook's sheet, by name or counted from 0; by default the first with a table.
    table : str or int, optional
        One of several matrices, by words of its heading or counted from 0; by default the first, with a warning.
    default : label, optional
        The rating that means default, if it is not a common name such as ``D``.
    encoding, delimiter : str, optional
        Those of a text file; by default they are inferred.

    Returns
    -------
    DataFrame
        Square and in fractions, from the best grade to the worst and then default. A grade without observations
        warns, and is NaN.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "matrix.csv")
    ...     _ = path.write_text("One-year rates\\nFrom/to;A;B;D\\nA;92,5%;7,5%;-\\nB;5%;90%;5%\\n")
    ...     dc.migration.read_matrix(path).loc["A"].round(3).tolist()
    [0.925, 0.075, 0.0]
    """
    try:
        block = _choose(_blocks(Path(path).expanduser(), sheet, encoding, delimiter), table)
        matrix = as_matrix(_rates(block, default), default=default)
    except DataError as error:
        raise DataError(f"{os.fspath(path)}: {error}") from None
    warn_of_unobserved(matrix)
    return matrix


def _blocks(path: Path, sheet: str | int | None, encoding: str | None, delimiter: str | None) -> list[MatrixBlock]:
    """Return the matrices in the file, or refuse it if there is none."""
    data = read_bytes(path)
    cells = open_cells(*data, sheet, encoding, delimiter)
    if any({"rating_from", "rating_to"} <= set(map(key, row)) for row in cells.head):
        raise DataError("it lists migrations one a row, and is not a matrix. Read it with dc.read_table.")
    if blocks := find_blocks(cells.head):
        return blocks
    # Decimal commas or notes can mislead the guess at the delimiter, and text copied from a page has only spaces.
    if delimiter is None and cells.delimiter is not None:
        for other in ";\t, ":
            if blocks := find_blocks(open_cells(*data, sheet, encoding, other).head):
                return blocks
    raise DataError(
        "no migration matrix is found in it. It needs a line of ratings, and under it a row for each grade that "
        "starts with the grade's label. In a workbook, name the sheet with sheet=."
    )


def _choose(blocks: list[MatrixBlock], table: str | int | None) -> MatrixBlock:
    """Return the matrix that `table` names by its title or its position, or else the first."""
    names = "; ".join(f"{at}: {block.title!r} from line {block.rows[0].line}" for at, block in enumerate(blocks))
    if table is None:
        if len(blocks) > 1:
            warn(
                GuessWarning(
                    f"The file has {len(blocks)} matrices ({names}). The first is read; pass table= for another.",
                    subject="table",
                    guess=0,
                )
            )
        return blocks[0]
    if isinstance(table, str):
        found = [block for block in blocks if key(table) == key(block.title)]
        found = found or [block for block in blocks if key(table) in key(block.title)]
    else:
        found = [block for at, block in enumerate(blocks) if at == table]
    if len(found) != 1:
        raise DataError(f"table={table!r} must name exactly one of its matrices, which are {names}.")
    return found[0]


def _rates(block: MatrixBlock, default: Any) -> pandas.DataFrame:
    """Return a block's rates, in fractions or percent, with each grade spelt alike as a row and as a column."""
    starts = [row.label for row in block.rows]
    states, others = {}, {}
    for at, label in block.columns.items():
        if is_known(label) or key(label) in map(key, [*starts, default]):
            states[at] = next((start for start in starts if key(start) == key(label)), label)
        elif any(is_number(row.cells[at]) for row in block.rows):
            others[at] = label
    totals = {at: label for at, label in others.items() if TOTAL.fullmatch(key(label))}
    unknown = {at: label for at, label in others.items() if at not in totals and not _ISSUERS.fullmatch(key(label))}
    # A column with an unknown name is a state, such as default in another language, unless the rows are whole already.
    has_default = default is not None or any(map(is_default, states.values()))
    if unknown and not (has_default and _rows_that_add_up(_entries(block, states).numbers) > len(starts) / 2):
        states = dict(sorted((states | unknown).items()))
    if len(set(map(key, states.values()))) < len(states):
        raise DataError(f"its columns {listing(list(states.values()))} name a rating twice; correct the header.")
    rates, has_percent_signs = _entries(block, states)
    if not has_percent_signs and _are_counts(rates):
        sums = rates.sum(axis=1)
        for at, label in totals.items():
            stated = _entries(block, states | {at: label}).numbers.iloc[:, -1]
            for start, found, total in zip(starts, sums, stated):
                if total not in (0, found):
                    raise DataError(f"row {show(start)} sums to {found:g}, but its {label!r} is {total:g}. Correct it.")
        rates = rates.div(sums.where(sums > 0, 1).to_numpy(), axis=0)
    rates.index = pandas.Index([_column_of(start, list(states.values())) for start in starts])
    return rates


def _column_of(start: Any, columns: list[Any]) -> Any:
    """A row's label as its column has it: CCC/C may head the column of CCC, and Default that of D."""
    return start if start in columns else next((label for label in columns if same_state(start, label)), start)


class _Entries(NamedTuple):
    numbers: pandas.DataFrame
    has_percent_signs: bool


def _entries(block: MatrixBlock, columns: dict[int, Any]) -> _Entries:
    """Read the numbers in some columns of a block.

    1,428 can be read two ways, and some tables print the percent sign only on their first row. The reading under
    which most rows add up is taken, and failing that one that gives whole numbers.
    """
    numbers = np.zeros((len(block.rows), len(columns)))
    written: dict[tuple[int, int], Parts] = {}
    in_percent = np.zeros(numbers.shape, dtype=bool)
    for i, row in enumerate(block.rows):
        for j, (at, label) in enumerate(columns.items()):
            cell = row.cells[at]
            if not isinstance(cell, str):
                numbers[i, j] = cell
            elif (parts := number_parts(cell)) is not None:
                written[i, j], in_percent[i, j] = parts, "%" in cell
            elif cell.rstrip("% ").lower() not in MISSING:
                raise DataError(
                    f"row {show(row.label)} has {cell!r} in column {show(label)} (line {row.line}), which is not a "
                    "number. Correct it."
                )
    marks = [mark for mark in ".," if all(mark in parts.marks for parts in written.values())]
    if not marks:
        raise DataError("some of its numbers have a decimal point and others a decimal comma. Write them all alike.")
    readings = []
    for mark in marks:
        for place, parts in written.items():
            numbers[place] = parts.value(mark)
        for values in (np.where(in_percent, 100 * numbers, numbers), numbers.copy()):
            readings.append(pandas.DataFrame(values, [row.label for row in block.rows], list(columns.values())))
    best = max(readings, key=lambda rates: (_rows_that_add_up(rates), not in_percent.any() and _are_counts(rates)))
    return _Entries(best, bool(in_percent.any()))


def _rows_that_add_up(rates: pandas.DataFrame) -> int:
    """Count the rows that sum to 1, or those that sum to 100 if they are more."""
    sums = rates.to_numpy().sum(axis=1)
    return max(int(np.sum(np.abs(sums / whole - 1) <= ROUNDING)) for whole in (1, 100))


def _are_counts(entries: pandas.DataFrame) -> bool:
    """Tell whether the entries are counts: whole numbers, in rows that mostly do not add up to about 100."""
    values = entries.to_numpy()
    sums = values[[not is_default(label) for label in entries.index]].sum(axis=1)
    sums = sums[sums > 0]
    are_whole = np.all((values == np.rint(values)) & (values >= 0))
    return bool(are_whole and np.sum(np.abs(sums - 100) <= _NEAR_100) < len(sums) / 2)
