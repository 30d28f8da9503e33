"""Summaries as text, HTML, LaTeX and CSV. Whatever a label holds, it stays text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas

from defaultcycle.tables import latex

_NUMBER = re.compile(r"[-+]?(?:[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?|\d*\.?\d+)(e[-+]?\d+)?%?")


def figure(value: Any) -> str:
    """A value as a table shows it: about five significant digits, and no exponent for money."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    if np.isnan(number):
        return "n/a"
    if isinstance(value, Integral) or 1e4 <= abs(number) < 1e15:
        return f"{number:,.0f}"
    if number == 0 or 0.01 <= abs(number) < 1e4:
        return f"{number:.4f}" if abs(number) < 1e3 else f"{number:,.1f}"
    return f"{number:.6f}" if 1e-4 <= abs(number) < 0.01 else f"{number:.3e}"


def money(amounts: pandas.DataFrame) -> pandas.DataFrame:
    """Amounts as text, all with the decimals that give the typical one five digits."""
    positive = amounts.to_numpy()[amounts.to_numpy() > 0]
    decimals = max(4 - int(np.floor(np.log10(np.median(positive)))), 0) if len(positive) else 0
    return amounts.map(lambda amount: "n/a" if np.isnan(amount) else f"{amount:,.{decimals}f}")


def brief(amount: float, digits: int = 3) -> str:
    """An amount of money in a few characters: 16.7m."""
    amount = float(f"{amount:.{digits}g}")
    size, suffix = next((pair for pair in ((1e9, "bn"), (1e6, "m"), (1e3, "k")) if abs(amount) >= pair[0]), (1, ""))
    return f"{amount / size:.6g}{suffix}"


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if risky and not _NUMBER.fullmatch(text) else text


@dataclass(frozen=True)
class Block:
    """One table of a summary. Without a header its rows are label-value pairs, two to a line."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    @classmethod
    def of(cls, frame: pandas.DataFrame, title: str = "") -> "Block":
        corner = " ".join(str(name) for name in frame.index.names if name is not None)
        rows = [
            [" ".join(map(str, label)) if isinstance(label, tuple) else str(label), *map(figure, values)]
            for label, *values in frame.itertuples()
        ]
        return cls(title, [corner, *map(str, frame.columns)], rows)

    @classmethod
    def facts(cls, pairs: Sequence[tuple[str, Any]], title: str = "") -> "Block":
        cells = [(f"{label}:", figure(value)) for label, value in pairs]
        half = (len(cells) + 1) // 2
        return cls(title, [], [[*a, *b] for a, b in zip_longest(cells[:half], cells[half:], fillvalue=("", ""))])

    @property
    def lines(self) -> list[Sequence[str]]:
        return [self.header, *self.rows] if self.header else list(self.rows)

    def _is_label(self, position: int) -> bool:
        return position == 0 or (not self.header and position == 2)

    def as_text(self, width: int = 0) -> list[str]:
        lines = [[" ".join(cell.splitlines()) for cell in line] for line in self.lines]
        widths = [max(map(len, cells)) for cells in zip(*lines)]
        gaps = max(len(widths) - 1, 1)
        spare = max(width - sum(widths), 2 * gaps)
        widths[0] += spare % gaps
        gap = " " * (spare // gaps)
        return [
            gap.join(c.ljust(w) if self._is_label(i) else c.rjust(w) for i, (c, w) in enumerate(zip(line, widths)))
            for line in lines
        ]

    def as_html(self) -> str:
        parts = ['<table class="simpletable">']
        if self.title:
            parts.append(f"<caption>{html.escape(self.title)}</caption>")
        if self.header:
            cells = "".join(f'<th scope="col">{html.escape(cell)}</th>' for cell in self.header)
            parts.append(f"<thead><tr>{cells}</tr></thead>")
        for row in self.rows:
            tags = ['<th scope="row">{}</th>' if self._is_label(i) else "<td>{}</td>" for i in range(len(row))]
            parts.append("<tr>" + "".join(tag.format(html.escape(cell)) for tag, cell in zip(tags, row)) + "</tr>")
        return "\n".join([*parts, "</table>"])

    def as_tabulars(self) -> str:
        rows = self.rows
        if not self.header and len(rows[0]) == 4 and not latex.fits(rows):  # then one pair to a line
            rows = [row[:2] for row in rows] + [row[2:] for row in rows if any(row[2:])]
        aligns = "".join("l" if self._is_label(i) else "r" for i in range(len(self.lines[0])))
        return latex.tabulars(self.header, rows, aligns)

    def as_latex(self) -> str:
        return latex.centred(self.as_tabulars(), self.title)


class Summary:
    """Tables and notes that print as text and convert with `as_html`, `as_latex` and `as_csv`."""

    def __init__(self, blocks: Sequence[Block], notes: Sequence[str] = ()) -> None:
        self._blocks = list(blocks)
        self.extra_txt = "\n".join(notes) or None

    def _contents(self) -> list[Block]:
        return self._blocks

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        blocks = self._contents()
        width = max([78, *(len(block.as_text()[0]) for block in blocks)])
        lines = []
        for position, block in enumerate(blocks):
            body = block.as_text(width)
            if block.header:
                body.insert(1, "-" * width)
            title = " ".join(block.title.splitlines())
            if title:
                lines += [title.center(width), "=" * width] if position == 0 else ["", title, "=" * width]
            lines += [*body, "=" * width]
        for note in self._notes:
            lines += textwrap.wrap(note, width, subsequent_indent="  ", break_on_hyphens=False)
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([*(block.as_html() for block in self._contents()), *notes])

    def as_latex(self) -> str:
        notes = [latex.paragraph(note) for note in self._notes]
        return "\n".join([*(block.as_latex() for block in self._contents()), *notes])

    def as_csv(self) -> str:
        rows: list[Sequence[str]] = []
        for block in self._contents():
            rows += [[block.title], *block.lines] if block.title else block.lines
        rows += [[note] for note in self._notes]
        out = io.StringIO()
        plain = [[cell.replace(",", "") if _NUMBER.fullmatch(cell) else inert(cell) for cell in row] for row in rows]
        csv.writer(out, lineterminator="\n").writerows(plain)
        return out.getvalue()

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
