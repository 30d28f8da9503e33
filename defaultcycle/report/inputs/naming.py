"""A file's columns as the fields of the schema: under our names, and in our units."""

import pandas

from defaultcycle.errors import DataError
from defaultcycle.files.names import is_event
from defaultcycle.report.inputs.record import FileRecord, Remarks
from defaultcycle.report.options import Options
from defaultcycle.tables.columns import absent, column
from defaultcycle.tables.fields import check_money_units, in_our_units, two_columns
from defaultcycle.tables.headers import Unit, columns_for, units_in
from defaultcycle.tables.schema import ROLES, Field

_PERCENT = Unit("percent", 0.01)


def named(table: pandas.DataFrame, record: FileRecord, options: Options, remarks: Remarks) -> pandas.DataFrame:
    """Rename and rescale the columns that ``--column`` or the schema names, and record each."""
    fields = ROLES[record.role]
    for ours in {**fields, **options.columns}:
        field = fields.get(ours)
        found = [options.columns[ours]] if options.columns.get(ours) in table else _candidates(table, field, options)
        if not found:
            continue
        if field is not None and len(found) > 1 and ours not in ("id", "period"):
            remedy = f"To choose, pass --column {ours}=NAME."
            remarks.warnings.append(two_columns(field, found, f"the {record.role}", remedy))
        theirs = found[0]
        if theirs != ours:
            table = table.drop(columns=ours, errors="ignore").rename(columns={theirs: ours})
            record.taken.pop(ours, None)
        if field is not None:
            units = units_of(table[ours], theirs, field, record, options, remarks)
            table[ours] = in_our_units(table[ours], field, units)
            record.taken[theirs] = ours, describe(units, field, record.has_percent_signs(theirs))
            if ours == "eir" and ("share" in units or record.has_percent_signs(theirs)):
                table["eir_pct"] = 100 * column(table, ours).floats()  # This says that rates above 100% are meant.
    amounts = [name for name, (use, _) in record.taken.items() if fields[use].kind == "money"]
    check_money_units({name: record.header(name) for name in amounts}, f"the {record.role}")
    return table


def _candidates(table: pandas.DataFrame, field: Field | None, options: Options) -> list[str]:
    """Return the columns that qualify as a field, the likeliest first."""
    if field is None:
        return []
    found = columns_for(field, table.columns)
    if field.name == "period":
        dated = [name for name, kind in table.dtypes.items() if isinstance(kind, pandas.PeriodDtype)]
        days = [name for name, kind in table.dtypes.items() if kind.kind == "M" and not is_event(name)]
        found += [*dated, *(days if len(days) == 1 else []), *(["time"] if "time" in table else [])]
    claimed = {*options.columns, *options.columns.values()}
    return [name for name in found if name == field.name or name not in claimed]


def units_of(
    values: pandas.Series, theirs: str, field: Field, record: FileRecord, options: Options, remarks: Remarks
) -> dict[str, Unit]:
    """Return the units of the column `theirs`, as its header and ``--percent`` give them."""
    units = units_in(f"{theirs} {record.header(theirs)}", field.kind)
    share = units.pop("share", None)
    if record.has_percent_signs(theirs):  # Its values are fractions already.
        return units
    if field.name in options.percent:
        share = _PERCENT
    elif share == _PERCENT and not (column(values.to_frame(theirs), theirs).floats() > 1).any():
        if field.name in ("lgd", "lgd_sd", "ccf"):  # No book loses at most 1% of every defaulted loan.
            remarks.notes.append(
                f"Column {theirs!r} of the {record.role} is never above 1, so it is read as fractions."
            )
            return units
        if record.reading["format"] == "workbook":
            raise DataError(
                f"Column {theirs!r} of the {record.role} is never above 1. If it is in percent, pass --percent "
                f"{field.name}. If its cells are only formatted as percent, they hold fractions: take the % out of its "
                "name."
            )
    units |= {"share": share} if share else {}
    for unit in (units[measure] for measure in ("share", "time") if measure in units and units[measure].size != 1):
        remarks.notes.append(f"Column {theirs!r} of the {record.role} is read as {field.name}, in {unit.name}.")
    return units


def describe(units: dict[str, Unit], field: Field, has_percent_signs: bool = False) -> str:
    """Return a column's unit in words."""
    words = [unit.name for unit in units.values()]
    if field.kind in ("fraction", "rate") and "share" not in units:
        words.insert(0, "percent" if has_percent_signs else "fractions")
    return ", ".join(words) or ("years, or dates" if field.kind == "years" else "")


def need(table: pandas.DataFrame, role: str, *names: str) -> None:
    """Refuse a table that lacks one of the columns `names`, and say how to map it."""
    for name in names:
        if name not in table:
            also = " (a year, a quarter or a date)" if name == "period" else ""
            rates = ", or one of rates with --column default_rate=NAME" if name in ("defaults", "obligors") else ""
            raise DataError(
                f"{absent(name, table.columns, 'the ' + role)} Name the column{also} with --column {name}=NAME{rates}."
            )
