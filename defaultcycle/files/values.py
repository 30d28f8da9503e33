"""Numbers as they are written: with decimal commas, thousands separators, currency and percent signs."""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, GuessWarning, warn
from defaultcycle.files.names import AMOUNTS, COUNTS, NUMBERS, counts_events, is_label
from defaultcycle.tables.spellings import FOOTNOTE

#: Missing in any column, and missing among numbers: as text, NA and ND can be ratings or places.
_BLANK = {"", ".", "n/a", "#n/a"}
#: Eurostat's flags, such as b for a break and p for provisional. They follow a number, or the colon for no number.
_FLAGS = "bcdefnprsuz"
COLONS = {":", *(": " + "".join(flags) for size in (1, 2) for flags in product(_FLAGS, repeat=size))}
_DASHES = {"-", "--", "\u2013", "\u2014"}
MISSING = _BLANK | COLONS | _DASHES | {"na", "nd", "nan", "null", "none", "n.a.", "..", "...", "<na>"}
#: What a spreadsheet shows where a formula fails, or where a column is too narrow.
ERROR = re.compile(r"#[A-Z][A-Z/_0]+[!?]|#N/A|#{3,}|Err:\d{3}")
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0}
_CURRENCY = r"(?:(?:US|[ACR])?\$|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CAD|AUD|SEK|NOK|DKK|PLN|CZK|CNY|INR|kr\.?|zł|Kč)"
_CURRENCY_CODES = {"€": "EUR", "£": "GBP", "$": "USD", "US$": "USD", "¥": "JPY", "kr.": "kr"}
_NUMBER = re.compile(
    rf"(?P<before>[-+(]?) ?{_CURRENCY}? ?(?P<sign>[-+(]?)(?P<digits>[.,]?\d(?:[\d.,']| (?=\d{{3}}))*)"
    rf"(?:[eE](?P<exponent>[-+]?\d{{1,3}}))? ?(?P<percent>%?) ?{_CURRENCY}?(?P<after>[-)]?)"
    rf"(?:{FOOTNOTE}|(?<= )(?P<flag>(?!bn)[{_FLAGS}]{{1,3}}))?",
    re.ASCII,
)
#: Zero in a spreadsheet's accounting format: a dash with a currency sign, or with room left for the decimals.
_ACCOUNTING_ZERO = re.compile(rf"\s*(?:{_CURRENCY}\s*[-\u2013]|[-\u2013]\s*{_CURRENCY}|-  )\s*")
_PLAIN_SIGNS = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u2013": "-", "\u2019": "'"})
_GROUPED = r"(?:\d*|[1-9]\d{{0,2}}(?:[{0} ']\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}})(?:{1}\d*)?"
_WITH_MARK = {".": re.compile(_GROUPED.format(",", r"\.")), ",": re.compile(_GROUPED.format(r"\.", ","))}

#: So many of a column's first cells show whether it can be one of numbers, before all of it is parsed.
_CELLS_FOR_TYPE = 500
#: A test that every cell must pass is tried on so many first, where it mostly fails already.
_CELLS_FOR_TRIAL = 100
#: Words in a smaller share of the rows than this are slips in a column of numbers, and are refused.
_MOST_SLIPS = 0.2
#: Flags mark exceptions. Letters after a larger share of the numbers than this are a unit.
_MOST_FLAGGED = 0.5
#: A float keeps so many digits for certain, so a longer whole number is an identifier.
_FLOAT_DIGITS = 15
#: From this size on, floats no longer hold every whole number.
_EXACT_INTEGERS = 2**53
#: A longer text cannot be one of `_BLANK`.
_LONGEST_BLANK = max(map(len, _BLANK))


class Parts(NamedTuple):
    """A number's text. `marks` holds the decimal marks under which it is well formed."""

    negative: bool
    digits: str
    exponent: int
    marks: str
    flag: str = ""

    def value(self, mark: str) -> float:
        """Return the number, reading `mark` as the decimal mark and dropping any other."""
        digits = re.sub(rf"[^\d{mark}]", "", self.digits).replace(",", ".")
        return float(f"{'-' * self.negative}{digits}e{self.exponent}")


def number_parts(text: str) -> Parts | None:
    """Split a number's text into its parts, or return None if it is not a number."""
    match = _NUMBER.fullmatch(text if text.isascii() else text.translate(_PLAIN_SIGNS))
    if match is None:
        return None
    signs, digits = match["before"] + match["sign"] + match["after"], match["digits"]
    marks = ".," if digits.isdigit() else "".join(mark for mark, form in _WITH_MARK.items() if form.fullmatch(digits))
    if match["exponent"] and not digits.isdigit():  # a mantissa has no thousands
        marks = "".join(mark for mark in marks if digits.replace(mark, "", 1).isdigit())
    if not marks or (digits == "000" and text != digits) or signs not in ("", "+", "-", "()"):
        return None
    exponent = int(match["exponent"] or 0) - 2 * len(match["percent"])
    return Parts(signs in ("-", "()"), digits, exponent, marks, match["flag"] or "")


def is_number(cell: Any) -> bool:
    """Whether a cell holds a number, or the error of a formula that should have given one."""
    return not isinstance(cell, str) or number_parts(cell) is not None or ERROR.fullmatch(cell) is not None


def _is_zero(text: str) -> bool:
    return _ACCOUNTING_ZERO.fullmatch(text) is not None


def _is_absent(text: str) -> bool:
    return text.lower() in MISSING or _is_zero(text)


def _text(cell: Any) -> str:
    if not isinstance(cell, str):
        return f"{cell:.0f}" if float(cell).is_integer() else f"{cell:.15g}"
    text = cell.strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


@dataclass
class RawColumn:
    """A column's cells: text, a workbook's numbers, or NaN. The index gives their lines.

    `flagged` says that the file is in Eurostat's style, so that letters after a number are flags and not units.
    """

    name: str
    cells: pandas.Series
    flagged: bool = False
    #: The text of all the header's rows above it.
    header: str = ""

    @property
    def _is_coded(self) -> bool:
        return isinstance(self.cells.dtype, pandas.CategoricalDtype)

    @cached_property
    def _factorized(self) -> tuple[Array, list[Any]]:
        codes, values = pandas.factorize(self.cells.array if self._is_coded else self.cells.to_numpy(dtype=object))
        return codes, values.tolist()

    @cached_property
    def texts(self) -> list[str]:
        """The distinct cells, as text."""
        return [_text(cell) for cell in self._factorized[1]]

    def spread(self, values: Any, missing: Any) -> Array:
        """A value for each of `texts`, as one for each row."""
        return np.asarray(np.append(values, [missing])[self._factorized[0]])

    def place(self, at: int) -> str:
        """Where one of `texts` first stands."""
        line = self.cells.index[np.argmax(self._factorized[0] == at)]
        return f"column {self.name!r} has {self.texts[at]!r} in line {line}"

    @cached_property
    def parts(self) -> dict[int, Parts] | None:
        """The numbers among `texts` that are written as text; None if this is not a column of numbers."""
        start = [_text(cell) for cell in self.cells.iloc[:_CELLS_FOR_TYPE].dropna()]
        start = [text for text in start if not _is_absent(text)]
        if any(map(self._is_identifier, start)):
            return None
        if self.name not in NUMBERS and sum(not is_number(text) for text in start) > len(start) / 2:
            return None
        found, words = {}, []
        for at, (cell, text) in enumerate(zip(self._factorized[1], self.texts)):
            if not isinstance(cell, str) or (text.lower() in _BLANK if is_label(self.name) else _is_absent(text)):
                continue
            if (parts := number_parts(text)) is None:
                words.append(at)
            elif self._is_identifier(text):
                return None
            else:
                found[at] = parts
        if not is_label(self.name) and (failed := [at for at in words if ERROR.fullmatch(self.texts[at])]):
            raise DataError(f"{self.place(failed[0])}, a spreadsheet's error. Correct the cell, and save again.")
        words += self._units(found)
        if words and (self.name in NUMBERS or (not is_label(self.name) and self._share(words) < _MOST_SLIPS)):
            raise DataError(
                f"{self.place(words[0])}, which is not a number. Correct it, or name the column in text= (--text)."
            )
        return None if words else found

    def _units(self, found: dict[int, Parts]) -> list[int]:
        """The numbers whose letters may be a unit, as in 30 d or 25 bp, and so cannot be dropped as a flag."""
        lettered = [at for at, parts in found.items() if parts.flag]
        if self.flagged or not lettered:
            return []
        if (
            self.name in AMOUNTS
            or self._share(lettered) > _MOST_FLAGGED
            or any(len(found[at].flag) > 1 for at in lettered)
        ):
            return lettered
        warn(
            GuessWarning(
                f"The {self.place(lettered[0])}. The letter is taken for a flag, not a unit, and is left out.",
                subject="letters",
                guess="flags",
            )
        )
        return []

    def _is_identifier(self, text: str) -> bool:
        """Whether a number's text would not survive as a number: 007, or among labels 1.10 and 2-."""
        if is_label(self.name) and not re.fullmatch(r"-?\d+(\.0)?", text):
            return True
        return (
            text.isdigit()
            and self.name not in NUMBERS
            and (len(text) > _FLOAT_DIGITS or (len(text) > 1 and text[0] == "0"))
        )

    def _share(self, positions: list[int]) -> float:
        return float(np.isin(self._factorized[0], positions).sum() / np.sum(self._factorized[0] >= 0))

    @property
    def marks(self) -> dict[str, int]:
        """The decimal marks that some number proves, each with the first such number."""
        return {parts.marks: at for at, parts in reversed((self.parts or {}).items()) if len(parts.marks) == 1}

    @property
    def has_percent_signs(self) -> bool:
        return any("%" in self.texts[at] for at in self.parts or ())

    @property
    def currencies(self) -> list[str]:
        """The currency signs that its numbers bear."""
        numbers = " ".join(self.texts[at] for at in self.parts or ())
        return sorted({_CURRENCY_CODES.get(sign, sign) for sign in set(re.findall(_CURRENCY, numbers))})

    def truths(self) -> Array | None:
        """True and false, or for a recession flag yes and no, as 1 and 0."""
        allowed = _TRUTH if self.name == "recession" else ("true", "false")
        for column in (RawColumn(self.name, self.cells.iloc[:_CELLS_FOR_TRIAL]), self):
            if not all(text.lower() in allowed for text in column.texts):
                return None
        return tidy(self.spread([_TRUTH[text.lower()] for text in self.texts], np.nan))

    def numbers(self, decimal: str | None, likely: str | None, proven: bool = False) -> Array:
        """The values. The column's own numbers settle its decimal mark, else the `likely` one of the file does.

        In a count, 1.204 has a thousands mark, unless other columns have `proven` the `likely` one.
        """
        parts, marks = self.parts or {}, self.marks
        against = [at for mark, at in marks.items() if mark != (decimal or next(iter(marks)))]
        if against:
            cause = (
                f"does not fit the decimal mark {decimal!r}" if decimal else "has another decimal mark than the rest"
            )
            raise DataError(f"{self.place(against[0])}, which {cause}. Correct it.")
        mark = decimal or next(iter(marks), None)
        doubtful = [at for at, p in parts.items() if len(p.marks) == 2 and ("." in p.digits or "," in p.digits)]
        if (
            mark is None
            and doubtful
            and self.name in COUNTS
            and not proven
            and not all(parts[at].digits.endswith("000") for at in doubtful)
        ):
            mark = "," if "." in parts[doubtful[0]].digits else "."
        if mark is None and doubtful and likely is None:
            raise DataError(
                f"{self.place(doubtful[0])}: is that a decimal mark or thousands? Pass decimal='.' or ',' (--decimal)."
            )
        values = np.array([np.nan if isinstance(cell, str) else cell for cell in self._factorized[1]], dtype=float)
        values[list(parts)] = [p.value(mark or likely or ".") for p in parts.values()]
        bare = [at for at in parts if "%" not in self.texts[at] and values[at] != 0]
        if bare and self.has_percent_signs:
            raise DataError(f"{self.place(bare[0])}, while other rows have a percent sign. Write them all alike.")
        return tidy(self.spread(values, np.nan))

    def with_dashes(self, values: Array) -> Array:
        """`values` with 0 for the dashes that mean it. A format that writes zero as a dash never writes a 0."""
        dashes = [at for at, text in enumerate(self.texts) if text in _DASHES or _is_zero(text)]
        if not dashes:
            return values
        zeros = [at for at in dashes if _is_zero(self.texts[at])]
        doubtful = [at for at in dashes if at not in zeros]
        if doubtful and not np.any(values == 0):
            if counts_events(self.name) or all(_is_zero(self._factorized[1][at]) for at in doubtful):
                warn(
                    GuessWarning(
                        f"The {self.place(doubtful[0])}, and no 0, so dashes are read as 0. If missing, leave them "
                        "blank.",
                        subject="dashes",
                        guess="zero",
                    )
                )
                zeros = dashes
            elif not np.any(values < 0):
                warn(
                    GuessWarning(
                        f"The {self.place(doubtful[0])}, and no 0. Dashes are read as missing; if they are zero, write "
                        "0.",
                        subject="dashes",
                        guess="missing",
                    )
                )
        return tidy(np.where(np.isin(self._factorized[0], zeros), 0, values))

    def labels(self) -> Array:
        """Return the cells as stripped text, with NaN for the blank ones."""
        if not self._is_coded and _is_clean(cells := self.cells.to_numpy(dtype=object)):
            return np.asarray(cells)
        values = np.array(self.texts, dtype=object)
        short = [at for at, text in enumerate(self.texts) if len(text) <= _LONGEST_BLANK and text.lower() in _BLANK]
        values[short] = np.nan
        return self.spread(values, np.nan)


def _is_clean(cells: Array) -> bool:
    """Whether cells are all text that needs no work, by one search of it all."""
    try:
        whole = "\n" + "\n".join(cells.tolist()) + "\n"
    except TypeError:
        return False
    flaws = (" \n", "\n ", "\t", '="', "\n.\n", "/a", "/A")
    # Looking for one character first is many times faster than looking for two.
    return whole.isascii() and not any(flaw.strip("\n")[0] in whole and flaw in whole for flaw in flaws)


def tidy(values: Array) -> Array:
    """Integers where all are whole, whatever the file showed."""
    whole = all(np.all((np.abs(v) < _EXACT_INTEGERS) & (v == np.rint(v))) for v in (values[:_CELLS_FOR_TRIAL], values))
    return values.astype(np.int64, copy=False) if whole else values
