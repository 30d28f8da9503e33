"""What the report says of its inputs: how each file was read, and what deserves a warning."""

from dataclasses import dataclass, field
from typing import Any

from defaultcycle.errors import FitWarning, GuessWarning, PlausibilityWarning, UnusedInputWarning
from defaultcycle.files.reading import Reading


@dataclass
class FileRecord:
    """One file's `reading`, the `columns` that it offers, and those `taken`, each with what for and in which unit."""

    role: str
    reading: Reading
    columns: list[str]
    taken: dict[str, tuple[str, str]] = field(default_factory=dict)
    #: The rows that ``--where`` left out.
    rows_left_out: int = 0

    def header(self, column: str) -> str:
        """Return all that the file says above a column."""
        return f"{self.reading['columns'].get(column, {}).get('header') or column}"

    def has_percent_signs(self, column: str) -> bool:
        return "%" in self.reading["columns"].get(column, {}).get("signs", ())

    def columns_as(self, use: str) -> list[str]:
        """Return the file's own names of the columns that were taken for one thing."""
        return [column for column, (own, _) in self.taken.items() if own == use]

    def release(self, *uses: str) -> None:
        """Record that the columns taken for some things had no effect after all."""
        self.taken = {column: taken for column, taken in self.taken.items() if taken[0] not in uses}

    @property
    def unused(self) -> list[str]:
        return [column for column in self.columns if column not in self.taken]

    def as_values(self) -> dict[str, Any]:
        """Return the record as JSON holds it."""
        taken = {
            name: {"header": self.header(name), "as": use, "unit": unit} for name, (use, unit) in self.taken.items()
        }
        return {key: self.reading[key] for key in ("file", "format", "sheet", "titles", "rows", "guesses")} | {
            "columns": taken,
            "unused_columns": self.unused,
            "lines_left_out": self.reading["left_out"],
            "rows_left_out": self.rows_left_out,
        }


@dataclass
class Remarks:
    """`warnings` go at the top, since they can change what a reader decides, and `notes` at the end."""

    warnings: list[FitWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: By the file's role and, among several scenarios, its name.
    files: dict[str, FileRecord] = field(default_factory=dict)

    @property
    def cautions(self) -> list[str]:
        """The text of the `warnings`."""
        return list(dict.fromkeys(map(str, self.warnings)))

    @property
    def unused_flags(self) -> list[str]:
        return [w.name for w in self.warnings if isinstance(w, UnusedInputWarning) and w.name.startswith("--")]

    def doubt(self, check: str, message: str) -> None:
        """Warn that the inputs fail a `check` for sense."""
        self.warnings.append(PlausibilityWarning(message, check=check))

    def guess(self, subject: str, guess: Any, message: str) -> None:
        """Warn of a `guess` at something that the inputs leave open."""
        self.warnings.append(GuessWarning(message, subject=subject, guess=guess))

    def unused(self, name: str, message: str) -> None:
        """Warn that a flag or a column was given, and has no effect."""
        self.warnings.append(UnusedInputWarning(message, name=name))

    def file(self, role: str) -> FileRecord:
        """Return a file's record. A table of an example, or one made of another, gets a blank that is not kept."""
        return self.files.get(role) or FileRecord(role, Reading(columns={}, titles=[], format="text"), [])
