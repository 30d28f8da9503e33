"""From a text file's bytes to UTF-8."""

import codecs
import re

from defaultcycle.errors import DataError, GuessWarning, require, warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1252",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
#: What Western text never has: a run of accented letters, a symbol inside a word, or a byte that the page lacks.
_NOT_WESTERN = re.compile(
    r"[\xc0-\xff]{4}|[^\W\d][\xa1-\xa9\xac\xaf\xb1\xb3\xb6\xb8\xb9\xbc-\xbe][^\W\d]|[\xa3\xa5][a-z\xe0-\xff]{2}|[\ufffd\u0178\u0192]"
)

#: So many bytes at the start show whether a file is text at all, and whether it is UTF-16.
_FIRST_BYTES = 200
#: Latin text in UTF-16 is half null bytes, and other text has none. The line is drawn midway.
_UTF16_NULL_SHARE = 0.25
#: The code page is judged on so many bytes from the first one that is not UTF-8, which bounds the time it takes.
_SAMPLE_BYTES = 2**20
#: Of those, each byte outside ASCII is taken with up to so many on either side, so that it stands among words.
_CONTEXT_BYTES = 200
#: charset_normalizer scores from 0 to 1 how much a text is like a language. A guess below this is not trusted.
_LEAST_COHERENCE = 0.2
#: A warning quotes so many characters, enough to see whether the guess is right.
_QUOTED_CHARACTERS = 60


def _line(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1


def _code_page(data: bytes, position: int) -> str:
    """The code page of bytes that are not UTF-8. It is not recorded, so a guess that matters is announced."""
    context = rb"[^\n\r]{0,%d}" % _CONTEXT_BYTES
    searched = data[max(position - _CONTEXT_BYTES, 0) :][:_SAMPLE_BYTES]
    sample = b"\n".join(re.findall(context + rb"[\x80-\xff]" + context, searched))
    western, page = sample.decode("cp1252", "replace"), "cp1252"
    if not sample.decode("utf-8", "ignore").isascii() and re.search("[\xc2\xc3][^\x00-\x7f]", western):
        raise DataError(
            f"it seems UTF-8 in part, but not in line {_line(data, position)}. Save it again in one encoding or, if it "
            "has one, name that with encoding= (--encoding)."
        )
    if _NOT_WESTERN.search(western):
        found = (
            require("charset_normalizer", "Finding a file's code page")
            .from_bytes(sample, cp_isolation=_WINDOWS_CODE_PAGES)
            .best()
        )
        if found is None or found.encoding == "cp1252" or found.coherence < _LEAST_COHERENCE:
            raise DataError(
                f"line {_line(data, position)} is not UTF-8, and its code page is not clear. "
                "Name it with encoding= (--encoding), such as 'cp1250' or 'cp1251'."
            )
        page = str(found.encoding)
    if page != "cp1252" or western != sample.decode("cp1250", "replace"):
        example = sample.decode(page, "replace").partition("\n")[0][:_QUOTED_CHARACTERS]
        warn(
            GuessWarning(
                f"The file is not UTF-8. It is read as {page}, as in {example!r}; if that is wrong, "
                "pass encoding= (--encoding).",
                subject="encoding",
                guess=page,
            )
        )
    return page


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """Return a text file's bytes in UTF-8, and refuse any other file. A byte-order mark overrules `encoding`."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), encoding)
    start = data[:_FIRST_BYTES]
    if encoding is None and start.count(0) > _UTF16_NULL_SHARE * len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        if encoding is not None:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        elif not data.isascii():
            data.decode()
    except LookupError:
        raise DataError(f"the encoding {encoding!r} is not one that Python knows.") from None
    except UnicodeDecodeError as error:
        if encoding is None:
            return as_utf8(data, _code_page(data, error.start))
        raise DataError(
            f"line {_line(data, error.start)} is not {encoding} text; name its encoding with encoding= (--encoding)."
        ) from None
    null = data.find(0)
    if null >= _FIRST_BYTES:
        raise DataError(f"line {_line(data, null)} has a null character, so the file may be damaged.")
    if (
        null >= 0
        or data.startswith(b"%PDF")
        or data[:_FIRST_BYTES].lstrip().lower().startswith((b"<?xml", b"<html", b"<!doc"))
    ):
        raise DataError(
            "it is not a CSV, TSV, xlsx or xls file, nor one of Parquet, Stata or SAS. Save it as one of those."
        )
    return data.rstrip(b"\x1a")
