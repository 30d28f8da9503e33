"""What the user asked the report for."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Options:
    """`files` maps roles to paths, `columns` our names to the files', and `reading` goes to `read_table`."""

    files: dict[str, str]
    example: str
    level: float
    steps: int | None
    regressors: list[str] | None
    columns: dict[str, str] = field(default_factory=dict)
    percent: list[str] = field(default_factory=list)
    reading: dict[str, Any] = field(default_factory=dict)
    command: str = ""
