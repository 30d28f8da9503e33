"""Formulas, with `lag`, `diff` and `dlog` that go by period and not by position."""

import ast
from collections.abc import Callable, Collection, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas
import patsy

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.models.formula.coding import CodedRows, Coding
from defaultcycle.models.formula.design import Design
from defaultcycle.models.formula.terms import SHIFTS, FormulaFactor, environment, is_row_wise, shifts
from defaultcycle.models.limits import check_regressors
from defaultcycle.tables.columns import Column, absent, as_frame, as_slice, column, distinct, listing, typed_column
from defaultcycle.tables.periods import by_period
from defaultcycle.tables.timeline import time_of

_PYTHON = ("abs", "bool", "float", "int", "len", "list", "max", "min", "pow", "range", "round", "str", "sum")

#: Longer than any sample, so that an absurd lag does not fill the memory.
_MOST_LAGS = 10_000
#: To test whether a term is row-wise, made-up rows are added at this multiple of the data, which moves any mean or
#: extreme.
_NUDGE = 1.01
#: A term whose other rows then change by more than this, which is rounding, is not row-wise.
_ROUNDING = 1e-10


def _mentions(node: ast.AST, inside: tuple[str, ...] = ()) -> list[tuple[str, tuple[str, ...]]]:
    """The names in an expression that are not called, each with the functions around it; lag(x, k) is k lags."""
    if isinstance(node, ast.Name):
        return [(node.id, inside)]
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        if node.func.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return [(str(node.args[0].value), inside)]
        back = [*node.args[1:], *(keyword.value for keyword in node.keywords)][:1] if node.func.id == "lag" else []
        times = back[0].value if back and isinstance(back[0], ast.Constant) and isinstance(back[0].value, int) else 1
        children, inside = children[1:], (*inside, *[node.func.id] * min(times, _MOST_LAGS))
    return [found for child in children for found in _mentions(child, inside)]


class FormulaDesign(Design):
    """A patsy formula on a table. It sees the table's columns, ``np``, patsy's functions and `context`.

    A rebuilt model passes the `time` that was found for its rows. With `keep_incomplete`, a row of the sample counts
    if its terms have values, though an input is missing; fits saved in format 1 were estimated so.
    """

    frame: pandas.DataFrame
    _coding: Coding | None = None
    #: The regressors, once they are evaluated or taken from those of more rows.
    _regressors: CodedRows | None = None

    def __init__(
        self,
        formula: str,
        data: Any,
        context: Mapping[str, Any] | None = None,
        time: pandas.Index | None = None,
        keep_incomplete: bool = False,
    ) -> None:
        data = as_frame(data)
        self._row_times, self._keep_incomplete = time, keep_incomplete
        if not isinstance(data, pandas.DataFrame | Mapping):
            raise DataError(f"data must be a DataFrame, not {type(data).__name__}.")
        self.frame = pandas.DataFrame(data).copy()
        self.formula, self.rows = formula, self.frame.index
        try:
            self._terms = patsy.ModelDesc.from_formula(formula)
            sides = [self._terms.lhs_termlist, self._terms.rhs_termlist]
            left, right = ([ast.parse(f.code, mode="eval") for t in side for f in t.factors] for side in sides)
        except (patsy.PatsyError, SyntaxError) as error:
            raise DataError(f"The formula {formula!r} cannot be read: {error}") from None
        if len(left) != 1 or not self._terms.rhs_termlist:
            raise DataError(f"The formula {formula!r} needs one response and at least one term, as in 'defaults ~ 1'.")
        named = {node.id for tree in left + right for node in ast.walk(tree) if isinstance(node, ast.Name)}
        self.context = {name: value for name, value in (context or {}).items() if name in named}
        self._environment = environment(self.context)
        self._left, self._right = self._columns(left), self._columns(right)
        self.variables = list(dict.fromkeys(name for name, _ in self._right))
        self.lagged = any(set(inside) & set(SHIFTS) for _, inside in self._right)
        self._row_wise = all(is_row_wise(tree.body, self.variables, self.context) for tree in right)
        self._categories = {name for name, inside in self._right if inside[-1:] == ("C",)}
        self.keys = [name for name in self.variables if name in self._categories or self._is_text(name)]
        self._dtypes = {name: self._dtype(name) for name, _ in self._left + self._right}
        self._unsplit = self.variables, self._right, self.keys, self._dtypes
        self._stored: dict[str, Array] = {}

    @property
    def coding(self) -> tuple[Coding | None, list[str], dict[str, Any]]:
        """What the data settled: the transforms' states with the categories' levels, the keys, and the dtypes."""
        self._require_row_wise("other data")
        return self._coding, self.keys, self._dtypes

    def coded_as(self, fitted: Any) -> Self:
        """This design, changed to evaluate its terms as those of the `fitted` sample were."""
        self.fitted, (self._coding, self.keys, self._dtypes) = fitted, fitted.design.coding
        self._regressors, self._stored = None, {}
        return self

    def on_rows(self, rows: Array, time: pandas.Index | None = None) -> "FormulaDesign":
        """The formula on the rows at some positions, as if there were no others; `time` is theirs, if it is known.

        Where the other rows cannot have changed the coding, it is kept. Where they cannot have changed the regressors
        either, those are too.
        """
        keep, whole = as_slice(rows), self._regressors
        time = self._row_times[keep] if time is None and self._row_times is not None else time
        reusable = self._row_wise and self.fitted is None and not self._coded.learns and len(rows) > 0
        taken = whole.on_rows(keep) if whole is not None and reusable else None
        has_its_lags = not self.lagged or self._are_earliest(rows)
        if whole is None or taken is None or not taken.has_the_levels_of(whole) or (taken.levels and not has_its_lags):
            return FormulaDesign(self.formula, self._data.iloc[keep], self.context, time, self._keep_incomplete)
        some = copy(self)
        for name in ("history", "_data"):
            vars(some).pop(name, None)
        frame = self._data.iloc[keep]
        vars(some).update(
            zip(("variables", "_right", "keys", "_dtypes"), self._unsplit),
            frame=frame,
            rows=frame.index,
            _row_times=time,
            _stored={name: values[keep] for name, values in self._stored.items()},
            _regressors=taken if has_its_lags else None,
        )
        return some

    def _are_earliest(self, rows: Array) -> bool:
        """Whether these are all the rows up to some period."""
        time = self._time
        return time is not None and len(rows) > 0 and np.count_nonzero(time <= time[rows].max()) == len(rows)

    def split_by(self, labels: Column) -> None:
        if labels.name not in self.variables:
            if labels.name not in self.frame.index.names and labels.name not in self._stored:
                self.frame[labels.name] = labels.values
            self.variables, self._right = [*self.variables, labels.name], [*self._right, (labels.name, ())]
            self.keys = list(dict.fromkeys([*self.keys, labels.name]))
            self._dtypes = {labels.name: None} | self._dtypes

    @property
    def _coded(self) -> Coding:
        assert self._coding is not None, "the formula has not been evaluated"
        return self._coding

    def _dtype(self, name: str) -> Any:
        """The dtype that a variable has in every evaluation, if it is one of categories or times; else None."""
        values = typed_column(self.frame, name)
        if isinstance(values.dtype, pandas.CategoricalDtype):
            makes_dummies = any(found == name and inside in ((), ("C",)) for found, inside in self._right)
            return values.array.remove_unused_categories().dtype if makes_dummies else values.dtype
        return values.dtype if values.dtype.kind == "M" or isinstance(values.dtype, pandas.PeriodDtype) else None

    def time(self, ordered: bool, counts: Collection[str]) -> pandas.Index:
        if self._row_times is None:
            others = [*counts, *(name for name, _ in self._left)]
            self._row_times = time_of(self.frame.drop(columns=others, errors="ignore"), ordered)
        return self._row_times

    def _columns(self, trees: list[ast.Expression]) -> list[tuple[str, tuple[str, ...]]]:
        found = []
        for name, inside in (mention for tree in trees for mention in _mentions(tree)):
            if name in self.frame.columns or name in self.frame.index.names:
                found.append((name, inside))
            elif name not in self._environment.namespace and name not in _PYTHON:
                raise absent(name, self.frame.columns, "the data")
        return found

    @property
    def columns(self) -> list[str]:
        """The data's columns that either side reads."""
        return list(self._dtypes)

    @property
    def terms(self) -> dict[str, list[str]]:
        return {term: self.names[at] for term, at in self._coded.info.term_name_slices.items()}

    def coding_of(self, term: str) -> tuple[list[Any], Array]:
        for found, parts in self._coded.info.term_codings.items():
            if found.name() == term and len(found.factors) == 1 and parts[0].contrast_matrices:
                ((factor, contrast),) = parts[0].contrast_matrices.items()
                return list(self._coded.info.factor_infos[factor].categories), contrast.matrix
        return super().coding_of(term)

    def least_lag(self, name: str) -> int:
        return min(inside.count("lag") for found, inside in self._right if found == name)

    def _is_text(self, name: str) -> bool:
        """Whether a column holds labels. Text that is mostly numbers does not: it would turn into dummies."""
        if self._dtype(name) is not None:
            return True
        values = column(self.frame, name).values
        if values.dtype.kind in "fiub":
            return False
        codes, present = pandas.factorize(values)
        numeric = pandas.notna(pandas.to_numeric(present.astype(str), errors="coerce"))
        rows = np.bincount(codes + 1)[1:]
        return bool(rows @ numeric < rows.sum() / 2) and not isinstance(present[0], bool | np.bool_)

    def _read(self, frame: pandas.DataFrame, name: str, where: str) -> Any:
        if name not in self.keys:
            return column(frame, name, where).floats()
        labels = typed_column(frame, name, where).to_numpy(dtype=object)
        return np.where(pandas.isna(labels), np.array(None), labels)

    @property
    def _values(self) -> dict[str, Array]:
        """The values of `variables`."""
        for name in self.variables:
            if name not in self._stored:
                self._stored[name] = self._read(self.frame, name, "the data")
        return {name: self._stored[name] for name in self.variables}

    @cached_property
    def history(self) -> pandas.DataFrame:
        columns = {name: _series(values) for name, values in self._values.items()}
        return pandas.DataFrame(columns, index=pandas.RangeIndex(len(self.rows)), copy=False)

    def _namespace(self, values: Mapping[str, Array], time: Array | None) -> dict[str, Any]:
        typed = {name: self._typed(name, _series(found)) for name, found in values.items()}
        return shifts(time, [values[key] for key in self.keys]) | typed

    def _typed(self, name: str, values: pandas.Series) -> pandas.Series:
        dtype = self._dtypes[name]
        if dtype is None:
            return _as_numbers(values) if name in self._categories else values
        if isinstance(dtype, pandas.CategoricalDtype):
            codes = _codes(values.to_numpy(dtype=object), dtype)
            return pandas.Series(pandas.Categorical.from_codes(codes, dtype=dtype, validate=False))
        try:
            return values.astype(dtype)
        except (TypeError, ValueError):
            raise DataError(f"Column {name!r} must hold values of type {dtype}, as it did in the fit.") from None

    def _factor(self, code: str) -> FormulaFactor:
        return FormulaFactor(code, self._dtypes.keys(), self._environment, self._keep_incomplete)

    def _guarded(self, work: Callable[[], Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return work()
        except (patsy.PatsyError, NameError) as error:
            if isinstance(error.__cause__, DataError):
                raise error.__cause__ from None
            hint = " Pass your own functions with context={...}." if "not defined" in str(error) else ""
            raise DataError(f"The formula {self.formula!r} failed: {getattr(error, 'message', error)}.{hint}") from None

    def _side(self, code: str, mentions: list[tuple[str, tuple[str, ...]]], time: Array | None) -> Column:
        raw = {name: column(self.frame, name) for name, _ in mentions}
        if len(raw) == 1 and (code in raw or (code.startswith("Q(") and code.endswith(("')", '")')))):
            return next(iter(raw.values()))
        values = {name: pandas.Series(c.values if self._is_text(name) else c.floats()) for name, c in raw.items()}
        namespace = self._namespace(self._values, time) | {name: self._typed(name, v) for name, v in values.items()}
        factor = self._factor(code)
        result, missing = self._guarded(lambda: self._environment.eval(factor.code, inner_namespace=namespace))
        result = np.asarray(result)
        if np.any(missing) and not self._keep_incomplete and result.shape == missing.shape:
            result = np.where(missing, np.nan, result if result.dtype.kind in "fiub" else result.astype(object))
        return Column(code, result, self.rows)

    def response(self, time: Array | None) -> Column:
        return self._side(self._terms.lhs_termlist[0].factors[0].code, self._left, time)

    def starting_label(self) -> tuple[Column, list[str]]:
        """The term that is a label like the response, such as a starting rating; and the other terms' code."""
        terms = [term.name() for term in self._terms.rhs_termlist if term.factors]
        bare = {term: term[2:-1] if term.startswith("C(") else term for term in terms}
        if not terms:
            raise DataError(f"The formula {self.formula!r} must have the starting rating on its right.")
        ends = self.response(None).values
        alike = [term for term in terms if bare[term] in self.frame and self.frame[bare[term]].isin(ends).any()]
        label = (alike or terms)[0]
        own = self._columns([ast.parse(bare[label], mode="eval")]) if ":" not in label or label.startswith("Q(") else []
        if not own:
            raise DataError(f"The formula {self.formula!r} must have the starting rating as a term of its own.")
        return self._side(bare[label], own, None), [term for term in terms if term != label]

    def evaluate(self, time: Array | None) -> Array:
        self._time = time
        if self._regressors is None:
            namespace = self._namespace(self._values, time)
            if self._coding is None:
                terms = [[self._factor(f.code) for f in term.factors] for term in self._terms.rhs_termlist]
                self._coding = self._guarded(lambda: Coding.learn(terms, namespace, self._environment))
            elif self.fitted is not None:
                self._check_categories(self._values, self.rows)
            self.names = list(self._coded.info.column_names)
            check_regressors(len(self.names), len(self.rows))
            self._regressors = self._build(namespace, self.rows, self._keep_incomplete)
        return self._regressors.matrix

    def _build(self, namespace: dict[str, Any], rows: pandas.Index, keep_incomplete: bool = False) -> CodedRows:
        built: CodedRows = self._guarded(lambda: self._coded.regressors(namespace, rows, self.keys, keep_incomplete))
        return built

    @cached_property
    def _cross_row(self) -> str | None:
        """A term whose value in a row depends on which other rows there are, as np.mean(x) does."""
        if self._row_wise:
            return None
        stored, size = self._values, len(self.rows)
        time = np.arange(size) if self._time is None else self._time
        whole = self._build(self._namespace(stored, time), self.rows).matrix
        early = np.flatnonzero(time <= np.median(time))[::-1]
        extended = {name: np.append(v, v if name in self.keys else v * _NUDGE) for name, v in stored.items()}
        trials = [
            ({name: values[early] for name, values in stored.items()}, time[early], early),
            (extended, np.append(time, time + np.ptp(time) + 1), np.arange(size)),
        ]
        for values, when, rows in trials:
            try:
                again = self._build(self._namespace(values, when), pandas.RangeIndex(len(when))).matrix[: len(rows)]
            except DataError:  # such as a made-up value that is no level of a category
                continue
            changed = ~np.isclose(again, whole[rows], rtol=_ROUNDING, atol=0, equal_nan=True)
            if changed.any():
                return self.names[int(np.argmax(changed.any(axis=0)))]
        return None

    def _require_row_wise(self, where: str) -> None:
        if self._cross_row is not None:
            raise DataError(
                f"The term {self._cross_row!r} depends on the other rows, so it would mean something else in {where}. "
                "Use center(), standardize() or lag(), or compute the column beforehand."
            )

    def matrix(self, new: pandas.DataFrame, time: Array | None, where: str) -> Array:
        self._require_row_wise(where)
        values, rows = {}, new.index
        for name in self.variables:
            given = name in new.columns or name in new.index.names or self.least_lag(name) == 0
            values[name] = self._read(new, name, where) if given else np.full(len(new), np.nan)
        self._check_categories(values, rows)
        if self.lagged and time is not None and self._time is not None:
            stored = self._values
            for name in set(self.variables) - set(self.keys):  # new values take the place of stored ones
                stored[name] = np.where(self._replaced(name, values, time, self._time), np.nan, stored[name])
            values = {name: np.concatenate([values[name], stored[name]]) for name in values}
            time = np.concatenate([time, self._time])
            rows = rows[np.minimum(np.arange(len(time)), len(new) - 1)] if len(new) else self.rows  # for messages
        return self._build(self._namespace(values, time), rows).matrix[: len(new)]

    def _replaced(self, name: str, new: Mapping[str, Array], time: Array, stored_time: Array) -> Array:
        """The stored rows for which `new` has a value: by period, and by series too if each has its own."""
        stored = self._values
        by_series = by_period(stored[name], stored_time)[2].any()
        keys = [np.concatenate([new[key], stored[key]]) for key in self.keys] if by_series else []
        cell = distinct(np.concatenate([time, stored_time]), *keys)[0]
        return np.isin(cell[len(time) :], cell[: len(time)][~np.isnan(new[name])])

    def _check_categories(self, values: Mapping[str, Array], rows: pandas.Index) -> None:
        """Refuse a label that the categorical dtype of its column lacks, since it would pass for a missing one."""
        for name in self.keys:
            if isinstance(dtype := self._dtypes[name], pandas.CategoricalDtype):
                unseen = pandas.notna(values[name]) & (_codes(values[name], dtype) < 0)
                if unseen.any():
                    Column(name, values[name], rows).refuse(unseen, f"the fit saw only {listing(dtype.categories)}")

    @cached_property
    def _data(self) -> pandas.DataFrame:
        """The columns that are read."""
        used = [name in self._dtypes for name in self.frame.columns]
        return self.frame if all(used) else self.frame.loc[:, used]

    def arguments(self, keep: Array | slice) -> dict[str, Any]:
        time = None if self._row_times is None else self._row_times[keep]
        settled = {"time": time, "keep_incomplete": self._keep_incomplete}
        return {"formula": self.formula, "data": self._data.iloc[keep], "context": self.context, **settled}


def _series(values: Array) -> pandas.Series:
    return pandas.Series(values, dtype=values.dtype)


def _as_numbers(labels: pandas.Series) -> pandas.Series:
    """Labels that are numbers, in their own dtype, so that ``C(np.round(x))`` can compute with them."""
    kind = pandas.api.types.infer_dtype(labels, skipna=True)
    return labels.infer_objects() if kind == "floating" or (kind == "integer" and labels.notna().all()) else labels


def _codes(labels: Array, dtype: pandas.CategoricalDtype) -> Array:
    """Each label's position among the categories, or -1."""
    codes, found = pandas.factorize(labels)
    position = {label: at for at, label in enumerate(dtype.categories)}
    return np.asarray(np.array([*(position.get(label, -1) for label in found), -1])[codes])
