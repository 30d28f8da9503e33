"""A workbook's cells whose formulas failed, which python-calamine gives as blanks."""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

from defaultcycle.errors import GuessWarning, warn

#: In a sheet's XML: an error, or a formula that was saved without its result.
_SIGN = re.compile(rb"""t=["']e["']|f>(?:<(?:\w+:)?v ?/>|<v></v>)?</(?:\w+:)?c>""")
#: In an xls file: the BOOLERR or FORMULA record of an error other than #N/A.
_XLS_ERROR = re.compile(
    rb"\x05\x02\x08\x00.{6}[\x00\x07\x0f\x17\x1d\x24]\x01"
    rb"|\x06\x00.{8}\x02\x00[\x00\x07\x0f\x17\x1d\x24]\x00..\xff\xff",
    re.DOTALL,
)


def _sheet_xml(archive: zipfile.ZipFile, sheet: str) -> bytes:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(item.attrib["Target"] for item in links if item.get("Id") == link)
    return archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))


def _only_zeros(xml: bytes) -> bool:
    """Whether a sheet has formulas, and all have the stored result 0."""
    return set(re.findall(rb"f><v>([^<]*)</v>", xml)) == {b"0"}


def _column(address: str) -> int:
    """The column of an address such as AB12, counted from 0."""
    number = 0
    for letter in address.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def failed_cells(data: bytes, sheet: str) -> dict[tuple[int, int], str]:
    """The errors of a sheet, such as ``#REF!``, by row and column. An xls file's are only announced."""
    if not data.startswith(b"PK"):
        if _XLS_ERROR.search(data):
            warn(
                GuessWarning(
                    "The workbook has errors such as #REF!, which an xls file gives as blanks. Save it as xlsx.",
                    subject="failed cells",
                    guess="blank",
                )
            )
        return {}
    archive = zipfile.ZipFile(io.BytesIO(data))
    xml = _sheet_xml(archive, sheet) if "xl/workbook.xml" in archive.namelist() else b""
    # XlsxWriter stores 0 for every formula, and asks for them to be calculated on opening.
    is_pending = bool(xml) and b"fullCalcOnLoad" in archive.read("xl/workbook.xml") and _only_zeros(xml)
    if not is_pending and not _SIGN.search(xml):
        return {}
    found, row = {}, -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if not element.tag.endswith("}row"):
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = _column(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                found[row, column] = value or "#VALUE!"
            elif (is_pending or not value) and cell.get("t", "n") == "n" and cell.find("{*}f") is not None:
                found[row, column] = "#NOT_CALCULATED!"
        element.clear()
    return found
