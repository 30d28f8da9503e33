"""A fit's data and options as built-in values, and back. Anything else is a dict that its key ``"$"`` tags."""

import datetime
import decimal
import pickle
import sys
from functools import reduce
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas

from defaultcycle.errors import DataError

_BUILT_IN = (str, bytes, bool, int, float, type(None))


def plain(value: Any) -> Any:
    """`value` in strings, bytes, numbers, lists and dicts."""
    if type(value) in _BUILT_IN:
        return value
    if isinstance(value, dict):
        if all(type(key) is str and key != "$" for key in value):
            return {key: plain(item) for key, item in value.items()}
        return {"$": "dict", "items": [[_label(key), plain(item)] for key, item in value.items()]}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if type(value) is tuple:
        return {"$": "tuple", "values": [plain(item) for item in value]}
    if isinstance(value, set | frozenset):
        return {"$": "set", "values": [_label(item) for item in value]}
    if isinstance(value, pandas.DataFrame):
        columns = [[_label(name), _column(column)] for name, column in value.items()]
        return {"$": "frame", "index": plain(value.index), "columns": columns}
    if isinstance(value, pandas.Series):
        return {"$": "series", "index": plain(value.index), "name": _label(value.name), "values": _column(value)}
    if isinstance(value, pandas.Index):
        levels = [_column(value.get_level_values(i)) for i in range(value.nlevels)]
        return {"$": "index", "names": plain(list(value.names)), "levels": levels}
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return {"$": "array", "dtype": value.dtype.name, "values": value.tolist()}
    if isinstance(value, np.ndarray | pandas.api.extensions.ExtensionArray) and value.ndim == 1:
        return _column(pandas.Series(value))
    return _scalar(value)


def _label(value: Any) -> Any:
    """A value that must stay hashable."""
    return {"$": "tuple", "values": [_label(item) for item in value]} if isinstance(value, tuple) else plain(value)


def _scalar(value: Any) -> Any:
    if value is pandas.NA or value is pandas.NaT:
        return None
    if isinstance(value, pandas.Interval):
        return {"$": "interval", "ends": plain([value.left, value.right]), "closed": value.closed}
    if isinstance(value, pandas.Period):
        return {"$": "period", "ordinal": int(value.ordinal), "frequency": value.freqstr}
    if isinstance(value, datetime.datetime | np.datetime64):
        return {"$": "timestamp", "value": pandas.Timestamp(value).isoformat()}
    if isinstance(value, datetime.date):
        return {"$": "date", "value": value.isoformat()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return {"$": "duration", "value": pandas.Timedelta(value).isoformat()}
    if isinstance(value, decimal.Decimal):
        return {"$": "decimal", "value": str(value)}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, ModuleType):
        return {"$": "module", "name": value.__name__}
    if (home := _home(value)) is not None:
        return {"$": "import", "module": home[0], "name": home[1]}
    try:
        return {"$": "pickle", "type": type(value).__name__, "bytes": pickle.dumps(value, protocol=4)}
    except Exception as error:  # an object may refuse in any way
        raise DataError(
            f"The fit cannot be saved: it holds {value!r}, which cannot be stored ({error}). Give context= functions "
            "that can be imported by name, so not lambdas, and write contrasts in the formula itself."
        ) from error


def _find(module: ModuleType, name: str) -> Any:
    return reduce(getattr, name.split("."), module)


def _home(value: Any) -> tuple[str, str] | None:
    """The most public module and name under which a function, or a method of a module's object, can be imported."""
    if not callable(value) or not isinstance(name := getattr(value, "__name__", None), str):
        return None
    owner = getattr(value, "__self__", None)
    is_method = owner is not None and not isinstance(owner, ModuleType)
    defined = getattr(type(owner) if is_method else value, "__module__", None)
    steps = defined.split(".") if isinstance(defined, str) else []
    modules = [".".join(steps[:length]) for length in range(1, len(steps) + 1)] or ["numpy", "scipy.special"]
    for module in filter(sys.modules.__contains__, modules):
        members = vars(sys.modules[module])
        if is_method and (holder := next((key for key, item in members.items() if item is owner), None)):
            return module, f"{holder}.{name}"
        if members.get(name) is value:
            return module, name
    return None


def _column(values: Any) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, pandas.CategoricalDtype):
        codes = values.array.codes.tolist()
        return {"$": "categorical", "codes": codes, "levels": _column(dtype.categories), "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pandas.PeriodDtype):
        periods = pandas.PeriodIndex(values)
        return {"$": "periods", "ordinals": periods.asi8.tolist(), "frequency": periods.freqstr}
    if dtype.kind == "M":
        return {"$": "dates", "values": [str(day) for day in pandas.DatetimeIndex(values).tz_localize(None)]}
    array = values.to_numpy()
    if array.dtype.kind in "fiub":
        return dict(plain(array))
    return {"$": "objects", "values": [_label(item) for item in values.astype(object)]}


def rich(value: Any) -> Any:
    """The inverse of `plain`."""
    if isinstance(value, list):
        return [rich(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value.get("$"):
        case "frame":
            columns = {rich(name): rich(column) for name, column in value["columns"]}
            return pandas.DataFrame(columns, index=rich(value["index"]))
        case "series":
            return pandas.Series(rich(value["values"]), index=rich(value["index"]), name=rich(value["name"]))
        case "index":
            levels, names = rich(value["levels"]), value["names"]
            if len(levels) > 1:
                return pandas.MultiIndex.from_arrays(levels, names=names)
            return pandas.Index(levels[0], name=names[0], tupleize_cols=False)
        case "array":
            return np.array(value["values"], dtype=value["dtype"])
        case "objects":
            return np.fromiter(rich(value["values"]), dtype=object)
        case "categorical":
            return pandas.Categorical.from_codes(value["codes"], rich(value["levels"]), ordered=value["ordered"])
        case "periods":
            return np.array(pandas.PeriodIndex.from_ordinals(value["ordinals"], freq=value["frequency"]), dtype=object)
        case "dates":
            return pandas.to_datetime(value["values"], format="ISO8601").to_numpy()
        case "dict":
            return dict(rich(value["items"]))
        case "set":
            return set(rich(value["values"]))
        case "tuple":
            return tuple(rich(value["values"]))
        case "interval":
            return pandas.Interval(*rich(value["ends"]), closed=value["closed"])
        case "period":
            return pandas.Period(ordinal=value["ordinal"], freq=value["frequency"])
        case "timestamp":
            return pandas.Timestamp(value["value"])
        case "date":
            return datetime.date.fromisoformat(value["value"])
        case "duration":
            return pandas.Timedelta(value["value"])
        case "decimal":
            return decimal.Decimal(value["value"])
        case "module" | "import" | "pickle":
            return _code(value)
    return {key: rich(item) for key, item in value.items()}


def _code(value: dict[str, Any]) -> Any:
    """A module, a function or an object, which only the reader's own installation can supply."""
    try:
        if value["$"] == "pickle":
            return pickle.loads(value["bytes"])
        if value["$"] == "module":
            return import_module(value["name"])
        return _find(import_module(value["module"]), value["name"])
    except Exception as error:  # importing runs code, which may fail in any way
        what = ".".join(value[part] for part in ("module", "name", "type") if part in value)
        raise DataError(
            f"The saved fit's formula needs {what}, which cannot be loaded here ({error}). Define or install it "
            "first, under the same name."
        ) from error
