"""The one parser of dates: every spelling of a period, and the forms that only a whole column can settle.

`spelt` reads a text that means one thing by itself. `unambiguous` first rewrites a column's other forms as such:
2020.1, 202001, 20201, 2008/09, Jan-20, 01/02/2024, a spreadsheet's serial numbers, and periods with footnote marks.
"""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Callable
from functools import cache

import numpy as np

from defaultcycle._typing import Array
from defaultcycle.errors import DataError

#: pandas has no half-year. It is two quarters, labelled by the first.
HALF_YEARS = "2Q"
#: A mark that refers to a note: stars, daggers, raised digits, or a letter in brackets.
FOOTNOTE = r" ?(?:[*†‡¹²³⁴]+|\([a-jpr]\)|\[[a-jpr\d]\])"

#: Each month's names without accents: English, German, French, Spanish, Portuguese, Italian, Dutch, Nordic and Polish.
_MONTHS = (
    "january januar janner janvier enero janeiro gennaio januari styczen stycznia",
    "february februar fevrier febrero fevereiro febbraio februari luty lutego",
    "march marz maerz mrz mars marzo marco maart mrt marts marzec marca",
    "april avril abril aprile kwiecien kwietnia",
    "may mai mayo maio maggio mei maj maja",
    "june juni juin junio junho giugno czerwiec czerwca",
    "july juli juillet julio julho luglio lipiec lipca",
    "august aout agosto augustus augusti sierpien sierpnia",
    "september septembre septiembre setiembre setembro settembre wrzesien wrzesnia",
    "october oktober octobre octubre outubro ottobre pazdziernik pazdziernika",
    "november novembre noviembre novembro listopad listopada",
    "december dezember decembre diciembre dezembro dicembre desember grudzien grudnia",
)
#: A month's name may be cut to so many letters, if no other month's starts with them.
_SHORTEST_MONTH = 3
_MONTH_NAME = r"(?P<name>[^\W\d_]{3,12})\.?(?: del?)?"
_YEAR, _GAP, _TIME = r"(?P<year>[12]\d{3})", r"[-_/.:, ]*", r"(?:[ t]+\d\d?:\d\d.*)?"
#: Q for quarter, T for trimestre and K for kwartaal, or those words.
_QUARTER = r"(?:[qtk]|quarter|quartal|trim(?:estre)?\.?|kwartaal|kvartal)"
_SPELLINGS = [
    (frequency, re.compile(pattern))
    for frequency, pattern in [
        ("Y", rf"(?:fy ?)?{_YEAR}(?:\.0)?"),
        (HALF_YEARS, rf"{_YEAR}{_GAP}[hs](?P<half>[12])"),
        (HALF_YEARS, rf"[hs](?P<half>[12]){_GAP}{_YEAR}"),
        (HALF_YEARS, rf"(?P<half>[12])[hs]{_GAP}{_YEAR}"),
        ("Q", rf"{_YEAR}{_GAP}{_QUARTER} ?(?P<quarter>[1-4])"),
        ("Q", rf"{_QUARTER} ?(?P<quarter>[1-4]){_GAP}{_YEAR}"),
        ("Q", rf"(?P<quarter>[1-4])(?:\.|st|nd|rd|th|er|e|º|°)? ?{_QUARTER}{_GAP}{_YEAR}"),
        ("M", rf"{_YEAR}(?:[-/.]| ?-?m)(?P<month>\d\d?)"),
        ("M", rf"(?P<month>\d\d?)[-/.]{_YEAR}"),
        ("M", rf"{_MONTH_NAME}{_GAP}{_YEAR}"),
        ("M", rf"{_YEAR}{_GAP}{_MONTH_NAME}"),
        ("D", rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?){_TIME}"),
        ("D", rf"(?P<day>\d\d?){_GAP}(?:de )?{_MONTH_NAME}{_GAP}{_YEAR}{_TIME}"),
        ("D", rf"{_MONTH_NAME}{_GAP}(?P<day>\d\d?)[-/., ]+{_YEAR}{_TIME}"),
    ]
]
_NUMERIC = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?:[ T,]+\d\d?:\d\d.*)?")
_SHORT_YEAR = re.compile(r"((?:\d\d?[- ])?[^\W\d_]{3,12}(?:\.?[-/ ]|\.)|[Qq][1-4][-/ ]|[1-4][QqT] ?)'?(\d\d)")
_PACKED = re.compile(r"([12]\d{3})(\d\d)(\d\d)?")
#: A period and its mark, as in 2021*, 2021 (p), 2021e or 2021 1/.
_MARKED = re.compile(rf"(.*\d)(?:{FOOTNOTE}| ?[efprEFPR]| ?\((?:\d|[EFPR]|est\.?|prov\.?)\)| \d[/)])")
#: A spreadsheet counts days from this one. Counts of five digits, the years 1927 to 2173, are taken for dates.
_SERIAL_ORIGIN = np.datetime64("1899-12-30")
_SERIAL = re.compile(r"([1-9]\d{4})(?:[.,]\d+)?")
#: Two-digit years from this one on are in the 1900s, as in Python's `strptime`.
_CENTURY_PIVOT = 69
#: Fewer numbers such as 20201 than this may be a spreadsheet's serial dates, and not quarters.
_FEWEST_PACKED_QUARTERS = 4
#: Fewer dates such as 20-03-31 than this cannot show by their spacing that the year comes first.
_FEWEST_FOR_SPACING = 3
_MONTHS_IN = {"Y": 12, HALF_YEARS: 6, "Q": 3, "M": 1}


@cache
def _month_named(word: str) -> int:
    """Return the number of the one month whose name starts with a `word`, or 0."""
    plain = unicodedata.normalize("NFKD", word).encode("ascii", "ignore").decode()
    months = [at for at, names in enumerate(_MONTHS, 1) if any(name.startswith(plain) for name in names.split())]
    return months[0] if len(months) == 1 and len(plain) == len(word) >= _SHORTEST_MONTH else 0


def spelt(text: str) -> tuple[str, datetime.date] | None:
    """The frequency and first day of a period in any unambiguous spelling, or None."""
    text = text.strip().lower()
    for frequency, pattern in _SPELLINGS:
        if match := pattern.fullmatch(text):
            part = match.groupdict()
            month = int(part.get("month", 3 * int(part.get("quarter", 1)) - 2))
            if "half" in part:
                month = 6 * int(part["half"]) - 5
            if "name" in part:
                month = _month_named(part["name"])
            try:
                return frequency, datetime.date(int(part["year"]), month, int(part.get("day", 1)))
            except ValueError:
                return None
    return None


def frequency_of(days: Array) -> str:
    """The coarsest of year, half-year, quarter, month and day that tells some distinct dates apart."""
    months = np.sort(days.astype("datetime64[M]").astype(np.int64))
    if len(months) == 1 or np.any(np.diff(months) == 0):
        return "D"
    step = int(np.gcd.reduce(np.diff(months)))
    return next(frequency for frequency, span in _MONTHS_IN.items() if step % span == 0)


def _is_regular(days: Array) -> bool:
    """Whether some dates are mostly one period apart, of a month or longer."""
    days = np.unique(days)
    months = np.diff(days.astype("datetime64[M]").astype(np.int64))
    return (frequency := frequency_of(days)) != "D" and bool(np.median(months) == _MONTHS_IN[frequency])


def is_series(texts: list[str]) -> bool:
    """Whether some unambiguous texts are all dates, and mostly one period apart."""
    found = [spelt(text) for text in texts]
    return None not in found and _is_regular(np.array([day[1] for day in found if day], dtype="datetime64[D]"))


def _unmarked(text: str) -> str:
    marked = _MARKED.fullmatch(text)
    return marked[1] if marked else text


def unpacked(text: str) -> str:
    """Without a footnote mark; serial and packed dates with dashes; years without a separator or a zero fraction."""
    text = _unmarked(text)
    if serial := _SERIAL.fullmatch(text):
        return str(_SERIAL_ORIGIN + int(serial[1]))
    if packed := _PACKED.fullmatch(text):
        return "-".join(filter(None, packed.groups()))
    return re.sub(r"^([12])[,.' \xa0\u202f]?(\d{3})(?:[.,]00?)?$", r"\1\2", text)


def looks_like_date(text: str) -> bool:
    """Whether a text has the form of a date or a period, even one that can be read two ways."""
    text = _unmarked(text)
    short = _SHORT_YEAR.fullmatch(text)
    return bool(_NUMERIC.fullmatch(text) or spelt(f"{short[1]}2000" if short else text))


def _with_centuries(texts: list[str]) -> list[str]:
    """Two-digit years in the centuries that keep them closest together and end by 2068."""
    found = [_NUMERIC.fullmatch(text) or _SHORT_YEAR.fullmatch(text) for text in texts]
    short = {at: m for at, m in enumerate(found) if m and len(m.groups()[-1]) == 2}
    if not short:
        return texts
    years = np.unique([int(m.groups()[-1]) for m in short.values()])
    last = int(years[np.argmax(np.diff(years, append=years[0] + 100))])
    last += 2000 if last < _CENTURY_PIVOT else 1900
    texts = list(texts)
    for at, m in short.items():
        texts[at] = f"{m.string[: m.start(len(m.groups()))]}{last - (last - int(m.groups()[-1])) % 100}"
    return texts


def _numbered(name: str, pairs: list[re.Match[str]]) -> list[str]:
    """Years with a number, as in 2012.1. If the number starts again after 4 it counts quarters, after 2 halves."""
    years, numbers = np.array([(int(m[1]), int(m[2])) for m in pairs]).T
    seen, several_years = set(numbers.tolist()), years.min() < years.max()
    if name != "month" and seen <= {1, 2, 3, 4}:
        consecutive = np.all(np.diff(np.unique(4 * years + numbers)) == 1)
        if (name == "quarter" and 2 in seen) or (several_years and (consecutive or len(seen) > 2)):
            return [f"{year}Q{number}" for year, number in zip(years, numbers)]
        if several_years and seen == {1, 2}:
            return [f"{year}H{number}" for year, number in zip(years, numbers)]
        if all(re.fullmatch(r"\d{4}\.\d", m[0]) for m in pairs):
            raise DataError(f"column {name!r} has {pairs[0][0]!r}: a quarter or a month? Name it 'quarter' or 'month'.")
    # Beside 2012.09, 2012.1 is October: it has lost its zero by being a number.
    padded = any(re.fullmatch(r"\d{4}\.0\d", m[0]) for m in pairs)
    return [f"{m[0]}0" if padded and m[0].endswith(".1") else m[0] for m in pairs]


def by_name(name: str, texts: list[str]) -> list[str]:
    """Forms that look like something else: fiscal years 2008/09, quarters 2020-2, and dates 20-03-31."""
    pairs = [m for text in texts if (m := re.fullmatch(r"(\d{4})[-/.](\d\d?|\d{4})", text))]
    if len(pairs) == len(texts):
        if all(len(m[2]) > 1 and (int(m[1]) + 1 - int(m[2])) % 100 == 0 for m in pairs) and (
            len(pairs) > 1 or name == "year"
        ):
            return [m[1] for m in pairs]
        return _numbered(name, pairs)
    triples = [m for text in texts if (m := re.fullmatch(r"(\d\d)-(\d\d)-(\d\d)", text))]
    if len(triples) == len(texts) >= _FEWEST_FOR_SPACING:
        with contextlib.suppress(ValueError):
            days = np.array(
                [f"{20 if int(m[1]) < _CENTURY_PIVOT else 19}{m[0]}" for m in triples], dtype="datetime64[D]"
            )
            if _is_regular(days):
                return [str(day) for day in days]
    return texts


def _ordered(texts: list[str], dayfirst: bool | None, place: Callable[[int], str], remedy: str) -> list[str]:
    """Dates such as 01/02/2024 in ISO form, in the one order of day and month that the whole column allows."""
    found = {at: m for at, text in enumerate(texts) if (m := _NUMERIC.fullmatch(text))}
    if not found:
        return texts
    readings: dict[bool, Array] = {}
    for first in (True, False) if dayfirst is None else (dayfirst,):
        iso = [f"{m[4]}-{int(m[3 if first else 1]):02}-{int(m[1 if first else 3]):02}" for m in found.values()]
        with contextlib.suppress(ValueError):
            readings[first] = np.array(iso, dtype="datetime64[D]")
    if not readings:
        order = "in either order" if dayfirst is None else f"with the {'day' if dayfirst else 'month'} first"
        raise DataError(f"{place(next(iter(found)))} and others that are not all dates {order}.")
    if len(readings) == 2 and np.any(readings[True] != readings[False]):
        # Quarter starts read the wrong way are a few days of each January, which is no series that anyone keeps.
        years = len(np.unique(readings[True].astype("datetime64[Y]")))
        regular = [first for first, days in readings.items() if years > 1 and _is_regular(days)]
        regular = [True] if not regular and all(m[2] == "." for m in found.values()) else regular
        if len(regular) != 1:
            at = list(found)[int(np.argmax(readings[True] != readings[False]))]
            raise DataError(f"{place(at)}: is the day or the month first? {remedy}")
        readings = {regular[0]: readings[regular[0]]}
    days = dict(zip(found, next(iter(readings.values()))))
    return [str(days.get(at, text)) for at, text in enumerate(texts)]


def unambiguous(
    texts: list[str],
    name: str,
    *,
    dayfirst: bool | None = None,
    place: Callable[[int], str] | None = None,
    remedy: str = "Write the year first, as in 2026-06-01.",
) -> list[str]:
    """Rewrite the distinct texts of a column with this `name`, so that `spelt` reads each one's period.

    If the order of day and month is in doubt, the error says at which `place` of the texts, and gives the `remedy`.
    """
    if not texts:
        return []
    if len(texts) >= _FEWEST_PACKED_QUARTERS and all(re.fullmatch(r"(19|20)\d\d[1-4]", text) for text in texts):
        return [f"{text[:4]}Q{text[4]}" for text in texts]
    if len(texts) >= _FEWEST_PACKED_QUARTERS and all(
        re.fullmatch(r"(0?[1-9]|1[0-2])(19|20)\d\d", text) for text in texts
    ):
        months = np.unique([12 * int(text[-4:]) + int(text[:-4]) for text in texts])
        if set(np.diff(months)) in ({1}, {3}):  # 11987 is January, and no serial number, if the months run on.
            return [f"{text[-4:]}-{text[:-4]:0>2}" for text in texts]
    place = place or (lambda at: f"Column {name!r} has {texts[at]!r}")
    return _ordered(_with_centuries(by_name(name, [unpacked(text) for text in texts])), dayfirst, place, remedy)


def as_text(value: object) -> str:
    """Return a label as the text that a file would hold."""
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value).strip()
