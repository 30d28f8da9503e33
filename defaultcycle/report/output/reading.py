"""How the files were read, as one short table and as JSON."""

from dataclasses import fields, is_dataclass
from typing import Any

import pandas

from defaultcycle.errors import FitWarning
from defaultcycle.report.inputs.record import FileRecord, Remarks
from defaultcycle.report.remedies import for_command
from defaultcycle.tables.columns import listing

#: The table names so many unused columns or lines. JSON has them all.
_MOST_LISTED = 12


def _rows(name: str, record: FileRecord) -> list[tuple[str, str, str, str]]:
    columns: dict[tuple[str, str], list[str]] = {}
    for column, taken in record.taken.items():
        columns.setdefault(taken, []).append(column)
    rows = [(name, use, listing(own, _MOST_LISTED), unit) for (use, unit), own in columns.items()]
    others = {
        "sheet": record.reading["sheet"],
        "not used": record.unused and listing(record.unused, _MOST_LISTED),
        "lines left out": record.reading["left_out"] and listing(record.reading["left_out"], _MOST_LISTED),
        "rows left out by --where": record.rows_left_out and f"{record.rows_left_out:,}",
    }
    return rows + [(name, what, text, "") for what, text in others.items() if text]


def as_table(remarks: Remarks) -> pandas.DataFrame:
    """Return a row for each thing that a file gave or had left out, and for the flags that had no effect."""
    rows, seen = [], list[FileRecord]()
    for name, record in remarks.files.items():
        if not any(record is other for other in seen):  # Scenarios of one table share their record.
            rows += _rows(name, record)
        seen.append(record)
    rows += [("command", "not used", flag, "") for flag in remarks.unused_flags]
    table = pandas.DataFrame(rows, columns=["file", "read as", "columns", "unit"])
    return table.assign(file=table["file"].mask(table["file"].duplicated(), "")).set_index("file")


def guesses(remarks: Remarks) -> list[str]:
    """Return what `read_table` guessed, by file."""
    return [
        f"Guessed in the {name}: {for_command(guess)}"
        for name, record in remarks.files.items()
        for guess in record.reading["guesses"]
    ]


def as_values(remarks: Remarks) -> dict[str, Any]:
    """Return the whole record."""
    files = {name: record.as_values() for name, record in remarks.files.items()}
    for values in files.values():
        values["guesses"] = list(map(for_command, values["guesses"]))
    return {"files": files, "unused_flags": remarks.unused_flags}


def typed(warning: FitWarning) -> dict[str, str]:
    """Return a warning's class, its message, and those of its fields that are words."""
    own: dict[str, Any] = (
        {field.name: getattr(warning, field.name) for field in fields(warning)} if is_dataclass(warning) else {}
    )
    words = {name: value for name, value in own.items() if isinstance(value, str)}
    return {"type": type(warning).__name__, **words, "message": for_command(str(warning))}
