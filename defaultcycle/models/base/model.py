"""The base of every model: a statsmodels likelihood model that is built from a `Sample` and can be saved.

A model holds checked data and a log-likelihood. `fit` makes an `Estimate`, and the results are a function of the model
and that estimate alone. So the same results can be made again from a saved estimate, or on other data (`apply`).
"""

import inspect
import pickle
from collections.abc import Mapping
from copy import copy
from dataclasses import asdict, replace
from functools import wraps
from typing import Any, ClassVar, Self

import numpy as np
import pandas
from statsmodels.base.model import LikelihoodModel

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, collected
from defaultcycle.models.base.sample import Sample, check_rank
from defaultcycle.models.formula.design import ArrayDesign, Coded, Design
from defaultcycle.models.formula.formula import FormulaDesign
from defaultcycle.models.formula.subset import incomplete, on_rows, subset_rows
from defaultcycle.models.inference.estimate import Estimate, Request
from defaultcycle.models.inference.model import EstimatedModel
from defaultcycle.models.saving import state as saving
from defaultcycle.numerics.optimize import Problem
from defaultcycle.tables.columns import Column, choice, distinct

#: Every model's class by name, which is how a saved fit refers to it.
MODELS: dict[str, type["Model"]] = {}


class Model(EstimatedModel):
    """A statsmodels likelihood model that owns its formulas, periods and pickling.

    A subclass's constructor takes ``(endog, exog=None, *, options)``, reads a `Sample`, and calls this one. It
    defines `fit`, for which `maximize` may do, and `results`.

    Parameters
    ----------
    sample : Sample
        The checked rows. Its options must have the names of the subclass's keywords.
    endog : array
        The response on those rows.
    names : list of str
        The parameters' names.
    problem : Problem
        The log-likelihood and the parameters' range; see `Problem.numerical`.
    settings : dict, optional
        The subclass's keywords that are not per row, as plain values. A saved fit is rebuilt with them.
    """

    #: The class that stands in for a model when it is given ``factor_by=``.
    _with_cycles: ClassVar[dict[type, type]] = {}
    #: Whether an outlook needs no scenario, because it integrates out the regressors that are not yet known.
    forecasts_regressors = False

    def __new__(cls, *args: Any, **options: Any) -> Self:
        chosen: Any = cls if options.get("factor_by") is None else cls._with_cycles.get(cls, cls)
        model: Self = super().__new__(chosen)
        return model

    def __init_subclass__(cls, several_of: type | None = None) -> None:
        super().__init_subclass__()
        if several_of is not None:
            cls._with_cycles[several_of] = cls
        # A class that is defined again, as in a notebook, replaces itself, but never another module's.
        if MODELS.get(cls.__name__, cls).__module__ == cls.__module__:
            MODELS[cls.__name__] = cls
        if "from_formula" not in vars(cls):
            _show_options(cls)

    def __init__(
        self, sample: Sample, endog: Array, names: list[str], problem: Problem, settings: dict[str, Any] | None = None
    ) -> None:
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise DataError(f"The regressor {twice!r} has the name of one of the model's parameters; rename it.")
        self.sample, self.problem, self.param_names = sample, problem, names
        self.settings = dict(settings or {})
        constant = bool(np.any(np.all(sample.exog == sample.exog[0], axis=0)))
        LikelihoodModel.__init__(self, endog, sample.exog, hasconst=constant)
        self.data.xnames, self.data.ynames = list(sample.design.names), sample.response.name
        self.data.param_names = names
        self.formula = getattr(sample.design, "formula", None)
        self.nobs = int(np.sum(~sample.excluded))
        self.df_model = sample.exog.shape[1] - int(constant)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pandas.DataFrame,
        *,
        context: Mapping[str, Any] | None = None,
        subset: Any = None,
        missing: str = "none",
        **options: Any,
    ) -> Self:
        """Make the model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula such as ``"defaults ~ rating + lag(unemployment)"``. `lag`, `diff` and `dlog` go by period.
        data : DataFrame
            The formula's columns, and those that the options name.
        context : mapping, optional
            Further functions and objects for the formula, by name.
        subset : array, optional
            The rows to use, selected as by ``data.loc[subset]``.
        missing : {"none", "drop", "raise"}
            By default, rows with missing values are trimmed at the ends of the sample and refused inside it.
            ``"raise"`` refuses them all. ``"drop"`` leaves them out, unless the model needs consecutive periods.
        **options
            The constructor's keywords. One that has a value for each row may name a column of `data`.

        Returns
        -------
        Model
            The model, not yet fitted.
        """
        design = FormulaDesign(formula, data, context)
        if subset is not None:
            data, options = on_rows(design.frame, options, subset_rows(design.frame, subset))
            design = FormulaDesign(formula, data, context)
        if choice("missing", missing, ("none", "drop", "raise")) == "none":
            return cls.from_design(design, **options)
        lacking = incomplete(design.frame, design.columns, options)
        if lacking and missing == "raise":
            name, rows = next(iter(lacking.items()))
            raise DataError(f"{name!r} is missing in row {design.rows[rows][0]}, and missing='raise'.")
        try:
            return cls.from_design(design, **options)  # incomplete rows at the ends may still serve as lags
        except DataError:
            if not lacking:
                raise
        complete = ~np.any(list(lacking.values()), axis=0)
        data, options = on_rows(design.frame, options, np.flatnonzero(complete))
        return cls.from_design(FormulaDesign(formula, data, context), **options)

    @classmethod
    def from_design(cls, design: FormulaDesign, **options: Any) -> Self:
        """The model of a formula that has been read."""
        constructor: Any = cls
        model: Self = constructor(design, None, **options)
        return model

    def _one_cycle(self, factor_by: Any, corr: str) -> None:
        """Refuse the options of several cycles where they would have no effect."""
        if factor_by is None and corr != "free":
            raise DataError("corr= is the correlation between the cycles of factor_by=; give that too, or neither.")
        if factor_by is not None and not isinstance(self, tuple(self._with_cycles.values())):
            raise DataError(f"{type(self).__name__} has one cycle only: leave out factor_by=.")

    def predict(self, params: Any, exog: Any = None, **options: Any) -> Any:
        """What a fit would predict if these were its estimates.

        Parameters
        ----------
        params : array or Series
            One value for each parameter. A Series is matched by name.
        exog : DataFrame or array, optional
            New data, or a matrix with a column for each regressor. By default the sample.
        **options
            The further arguments of the results' ``predict``.

        Returns
        -------
        Series, DataFrame or array
            A prediction for each row. It is an array if `exog` is a matrix of regressors.
        """
        values = self._vector(params)
        results = self.results(Estimate(values, np.full((len(values),) * 2, np.nan), {"method": "mle"}))
        if isinstance(exog, np.ndarray) and exog.shape[1:] == self.exog.shape[1:]:
            return np.asarray(results.predict(Coded(exog), **options))
        return results.predict(exog, **options)

    def applied_to(self, data: Any, exog: Any = None, **options: Any) -> Self:
        """This model on other data, with its terms coded as they were. See `Results.apply`."""
        if not self.has_history:
            raise DataError("apply needs a model of a history, but this one was built from matrices.")
        sample, design = self.sample, self.sample.design
        new: Design
        if isinstance(design, FormulaDesign):
            new = FormulaDesign(design.formula, data, design.context).coded_as(sample.reference)
        else:
            new = ArrayDesign(data, exog)
            new = new.with_intercept() if "Intercept" in design.names else new
            new.fitted = sample.reference
        for key, found in sample.options.items():
            if key not in options:
                options[key] = _carried_over(key, found, sample, new)
        constructor: Any = type(self)
        model: Self = constructor(new, None, **options, **self.settings)
        if model.param_names != self.param_names:
            raise DataError(f"The fit has the parameters {self.param_names}, but this data needs {model.param_names}.")
        return model

    def arguments(self, keep: Array | slice = slice(None)) -> dict[str, Any]:
        """All that rebuilds this model, on some of its rows."""
        options = {key: (found.name, found.values[keep]) for key, found in self.sample.options.items()}
        return {"design": self.sample.design.arguments(keep), "options": options, "settings": self.settings}

    @classmethod
    def rebuild(cls, design: dict[str, Any], options: dict[str, Any], settings: dict[str, Any]) -> Self:
        """The model that `arguments` describes."""
        rows = design["data" if "formula" in design else "endog"].index
        columns = {key: Column(name, values, rows) for key, (name, values) in options.items()}
        fitted = design.pop("fitted", None)
        data: list[Any] = [FormulaDesign(**design), None] if "formula" in design else [design["endog"], design["exog"]]
        if fitted is not None:
            new = data[0] if "formula" in design else ArrayDesign(*data)
            new = new.with_intercept() if "formula" not in design and "Intercept" in fitted.design.names else new
            data = [new.coded_as(fitted), None]
        constructor: Any = cls
        model: Self = constructor(*data, **columns, **settings)
        return model

    @property
    def counted(self) -> bool:
        """Whether the response is a count."""
        return "obligors" in self.sample.options

    def on_rows(self, keep: Array) -> Self:
        """This model on some of its rows, to forecast one period."""
        design, options = self.sample.on_rows(np.flatnonzero(keep))
        constructor: Any = type(self)
        model: Self = constructor(design, None, **options, **self.settings)
        return model

    def _in_basis(self, basis: Array) -> Self:
        design = copy(self.sample.design)
        design.basis = basis
        return self._on_design(design)

    def until(self, last: int) -> Self:
        """This model without the responses after the period whose ordinal is `last`, to apply a fit to.

        The later rows stay in the stored history, where a forecast finds their regressors.
        """
        design = copy(self.sample.design)
        design.fitted, design.last = self.sample.reference, last
        return self._on_design(design)

    def _on_design(self, design: Design) -> Self:
        constructor: Any = type(self)
        model: Self = constructor(design, None, **self.sample.options, **self.settings)
        return model

    def _results_for(self, request: Request) -> Any:
        """A model that a fit was only applied to has skipped the checks that its data can identify the parameters."""
        if self.has_history and self.sample.is_applied:
            with collected():
                self.rebuild(**self.arguments())
            check_rank(self.sample.exog[~self.sample.excluded], self.sample.design.names)
        return super()._results_for(request)

    def path_columns(self) -> list[str]:
        """The columns whose path a scenario gives: they have one value a period, and change over time."""
        if not self.has_terms:
            return []
        sample = self.sample
        columns = {name: values.to_numpy()[sample.position] for name, values in sample.design.history.items()}
        if "rho_by" in sample.options:
            columns[sample.options["rho_by"].name] = sample.option("rho_by").values
        return [
            name
            for name, values in columns.items()
            if not sample.varies_in_a_period(values) and len(distinct(values)[1]) > 1
        ]

    def concurrent_columns(self, steps: int = 1) -> list[str]:
        """The `path_columns` that a forecast of so many `steps` needs from those very periods."""
        design = self.sample.design
        return [name for name in self.path_columns() if name not in design.variables or design.least_lag(name) < steps]

    def true_path(self, rows: Array) -> pandas.DataFrame:
        """The scenario that came true in the periods of some of the sample's rows, with their options by period."""
        if not self.has_terms:
            return pandas.DataFrame()
        sample, first = self.sample, np.zeros(len(rows), dtype=bool)
        first[sample.first_of_draw] = True
        position = sample.position[rows & first]
        columns = {name: values.to_numpy()[position] for name, values in sample.design.history.items()}
        columns |= {found.name: found.values[position] for found in sample.options.values()}
        given = [sample.options[key].name for key in ("factor_by", "p_recession") if key in sample.options]
        return pandas.DataFrame({name: columns[name] for name in [*self.path_columns(), *given]}, sample.time[position])

    def period_table(self, rows: Array) -> tuple[pandas.DataFrame, Array]:
        """Some of the sample's rows as a portfolio of unit loans, and their response."""
        sample = self.sample
        options = {found.name: found.values[sample.position[rows]] for found in sample.options.values()}
        table = sample.design.history.iloc[sample.position[rows]]
        count = sample.option("obligors").values[rows] if "obligors" in sample.options else 1
        columns = dict(table.items()) | options | {"exposure": 1.0, "lgd": 1.0, "count": count}
        return pandas.DataFrame(columns, index=table.index), self.endog[rows]

    def saved_with(self, estimate: Estimate | None, origin: Any = None) -> tuple[Any, ...]:
        """The value of ``__reduce__`` for this model, or for its results at an estimate.

        Results that were applied to this model's data also store the state of their `origin`.
        """
        if estimate is not None:
            estimate = replace(estimate, warnings=[str(warning) for warning in estimate.warnings])
        return saving.reduced(
            type(self).__name__,
            arguments=self.arguments(),
            estimate=None if estimate is None else asdict(estimate) | {"names": self.param_names},
            origin=None if origin is None else pickle.dumps(origin, protocol=4),
            fingerprint=saving.fingerprint(self.endog, self.sample.exog) if self.has_history else None,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self.saved_with(None)


def _carried_over(key: str, found: Column, sample: Sample, new: Design) -> Any:
    """A per-row option for other data: the same periods, the column of the same name, or the same constant."""
    if key == "exclude":
        return list(sample.time[found.values.astype(bool)].unique())
    if new.frame is not None and (found.name in new.frame.columns or found.name in new.frame.index.names):
        return found.name
    if found.name == key and len(distinct(found.values)[1]) == 1:
        return found.values[0]
    raise DataError(f"The fit's {key}= is {found.name!r}, which the new data lacks. Add that column, or pass {key}=.")


def _show_options(model: type[Model]) -> None:
    """Give an inherited `from_formula` a signature that lists the constructor's options, for `help` and editors."""
    inherited = inspect.getattr_static(model, "from_formula").__func__

    @wraps(inherited)
    def from_formula(*args: Any, **options: Any) -> Any:
        return inherited(*args, **options)

    shared = inspect.signature(inherited)
    leading = [shared.parameters[name] for name in ("cls", "formula", "data")]
    context, subset, missing = (shared.parameters[name] for name in ("context", "subset", "missing"))
    options = [p for p in inspect.signature(model.__init__).parameters.values() if p.kind is p.KEYWORD_ONLY]
    if options and "context" not in [option.name for option in options]:
        vars(from_formula)["__signature__"] = shared.replace(parameters=[*leading, *options, context, subset, missing])
        model.from_formula = classmethod(from_formula)  # type: ignore[method-assign, assignment]
