"""Compressed files, and the formats that hold typed columns: Parquet, Stata and SAS."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas

from defaultcycle.errors import DataError, require
from defaultcycle.files import limits

#: What opens a compressed stream, by its first bytes.
_STREAMS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
#: A stream is unpacked so many bytes at a time, so that one past the limit is refused when it gets there.
_PIECE_BYTES = 2**24
#: A cell of a typed table takes at least so many bytes in memory, however well its file compresses it.
_CELL_BYTES = 8


class TypedTable(NamedTuple):
    """A table in some `format`, with the `labels` that describe its columns."""

    format: str
    frame: pandas.DataFrame
    labels: dict[str, str]


def unpacked(data: bytes) -> bytes:
    """Return what a gzip, bzip2, xz or zip file holds. Any other file, a workbook too, is returned as it is."""
    opener = next((opener for start, opener in _STREAMS.items() if data.startswith(start)), None)
    try:
        stream = opener(io.BytesIO(data)) if opener else _only_member(data) if data.startswith(b"PK\x03\x04") else None
        if stream is None:
            return data
        out = io.BytesIO()
        while piece := stream.read(_PIECE_BYTES):
            limits.check_bytes(out.tell() + len(piece), "it unpacks to more")
            out.write(piece)
    except (OSError, EOFError, RuntimeError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
        raise DataError(f"it is damaged, protected by a password, or not a workbook or an archive ({error}).") from None
    return out.getvalue()


def _only_member(data: bytes) -> Any:
    """Open the one file in a zip archive, or return None for a workbook."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX/")]
    limits.check_bytes(sum(member.file_size for member in members), "it unpacks to more")
    if any(m.filename in ("[Content_Types].xml", "mimetype") or m.filename.startswith("xl/") for m in members):
        return None
    if len(members) != 1:
        raise DataError(f"it is a zip archive of {len(members)} files. Unpack it, and name the one to read.")
    return archive.open(members[0])


def _check_shape(rows: int, columns: int, size: int = 0) -> None:
    limits.check_shape(rows, columns)
    limits.check_bytes(max(size, rows * columns * _CELL_BYTES), "it unpacks to more")


def _parquet(stream: io.BytesIO, encoding: str | None) -> TypedTable:
    parquet = require("pyarrow.parquet", "Reading Parquet")
    about = parquet.read_metadata(stream)
    size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    _check_shape(about.num_rows, about.num_columns, size)
    # Text stays coded, so that a long value in every row is held once.
    text = [field.name for field in parquet.read_schema(stream) if str(field.type).endswith("string")]
    frame = parquet.ParquetFile(stream, read_dictionary=text).read().to_pandas()
    return TypedTable("Parquet", frame, {})


def _stata(stream: io.BytesIO, encoding: str | None) -> TypedTable:
    with pandas.read_stata(stream, iterator=True) as reader:
        return TypedTable("Stata", reader.read(), reader.variable_labels())


def _sas(stream: io.BytesIO, encoding: str | None) -> TypedTable:
    kind: Any = "xport" if stream.getvalue().startswith(b"HEADER RECORD") else "sas7bdat"
    encoding = encoding or ("latin-1" if kind == "xport" else "infer")
    reader: Any = pandas.read_sas(stream, format=kind, encoding=encoding, iterator=True)
    if kind == "xport":
        labels = {field["name"].decode(encoding): field["label"].decode(encoding) for field in reader.fields}
        frame = reader.read()
        # pandas reads this format's 0 as 16^-65, its smallest number.
        return TypedTable("SAS", frame.mask(frame == 16.0**-65, 0.0), labels)
    _check_shape(reader.row_count, len(reader.columns), reader.row_count * reader.row_length)
    return TypedTable("SAS", reader.read(), {column.name: str(column.label) for column in reader.columns})


#: Each format's reader, by its first bytes. Before version 13 a Stata file starts with its version and its byte order.
_READERS = {
    b"PAR1": _parquet,
    b"<stata_dta>": _stata,
    **{bytes([version, order, 1]): _stata for version in range(104, 116) for order in (1, 2)},
    bytes(12) + b"\xc2\xea\x81\x60": _sas,
    b"HEADER RECORD*******LIB": _sas,
}


def typed_table(data: bytes, encoding: str | None) -> TypedTable | None:
    """Read a Parquet, Stata or SAS file, whatever its suffix. Return None for any other."""
    reader = next((reader for start, reader in _READERS.items() if data.startswith(start)), None)
    if reader is None:
        return None
    try:
        name, frame, labels = reader(io.BytesIO(data), encoding)
    except (DataError, ImportError):
        raise
    except Exception as error:  # these readers fail in many ways on a damaged file
        raise DataError(f"it is damaged, or of a version that pandas cannot read ({error}).") from None
    limits.check_shape(*frame.shape)
    is_labelled = any(frame.index.names) or frame.index.dtype.kind not in "iu"
    frame = frame.reset_index() if is_labelled else frame
    return TypedTable(name, frame.set_axis(pandas.RangeIndex(1, len(frame) + 1)), labels)


def as_cells(values: pandas.Series) -> pandas.Series:
    """Return a typed column as a workbook would hold it: numbers, or else text, so that one set of rules reads both."""
    if values.dtype.kind in "iufb":
        is_whole = values.dtype.kind != "f" and not values.hasnans
        return values.astype(np.int64 if is_whole else float)
    try:
        codes, distinct = pandas.factorize(values)
    except TypeError:  # lists or records
        codes, distinct = pandas.factorize(values.map(str, na_action="ignore"))
    texts = np.array([*(str(value).removesuffix(" 00:00:00") for value in distinct), np.nan], dtype=object)
    return pandas.Series(texts[codes], values.index, dtype=object)
