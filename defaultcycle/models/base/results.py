"""The base of every model's results: predictions, other data, and saving and loading."""

import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas

from defaultcycle import plots
from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError, FitWarning, collected
from defaultcycle.models.base.appending import appended
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.summarised_results import SummarisedResults
from defaultcycle.models.formula.design import Coded
from defaultcycle.models.inference.prediction import PROBIT, Prediction, link_errors
from defaultcycle.outlook.provision.result import is_saved_provision, load_provision
from defaultcycle.tables.atomic import write_atomically
from defaultcycle.tables.columns import Column, per_row
from defaultcycle.tables.periods import as_periods


class Results(SummarisedResults):
    """A fitted model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Estimates and their inference. A parameter on a boundary has no standard error: NaN.
    cov_type, cov_kwds, use_t
        Which standard errors those are, and whether tests use Student's t and not the normal law.
    llf, aic, bic, nobs : float
        `llf` is the full log probability or density of what was observed.
    converged : bool
    estimate : Estimate
        What `fit` found, as plain arrays, and the options that it was given.
    warnings : list of str
        What `fit` warned of; the summary repeats it.
    origin : Results or None
        The fit whose parameters these are, if `apply` or `append` made them.
    """

    model: Model
    origin: "Results | None"
    #: The scale on which `get_prediction` makes its intervals.
    _link = PROBIT

    def cautions(self) -> list[FitWarning]:
        """What a new fit should warn of that only its results can tell."""
        return []

    def apply(self, data: Any, exog: Any = None, **options: Any) -> Self:
        """These parameters and their covariance on other or longer data, without refitting.

        Forecasts then start where `data` ends. Terms such as ``center(x)`` keep the meaning that they had in the fit,
        and so do the intervals and the estimation error. Periods that the fit excluded stay excluded.

        Parameters
        ----------
        data : DataFrame
            With the formula's columns, and those of the options. For a model of arrays, the new `endog`.
        exog : array or DataFrame, optional
            For a model of arrays, the new regressors.
        **options
            Per-row options, such as ``obligors=``, that were not given by a column's name.

        Returns
        -------
        Results
            Of the same class, with this fit as their ``origin``.

        Examples
        --------
        >>> data = dc.datasets.load("us_credit_cycle").loc[:"2019Q4"]
        >>> approved = dc.ProbitAR.from_formula("card_chargeoff ~ 1", data.loc[:"2018Q4"]).fit()
        >>> str(approved.apply(data).forecast().index[0])
        '2020Q1'
        """
        results: Self = self.model.applied_to(data, exog, **options).results(self.estimate)
        results.origin = self.origin or self
        return results

    def append(
        self,
        data: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """This fit with later periods added to its data. Forecasts then start where those end.

        Parameters
        ----------
        data : DataFrame
            The new rows alone, with the formula's columns and those of the options. They replace any stored rows of
            their periods that had no response yet. For a model of arrays, the new `endog`.
        exog : array or DataFrame, optional
            For a model of arrays, the new regressors.
        refit : bool
            Whether to estimate again, with the same options and restrictions. By default the parameters are kept, as
            by `apply`.
        fit_kwargs : dict, optional
            Options of `fit` to change in that new estimate.
        **options
            Per-row options of the new rows, such as ``obligors=``, that were not given by a column's name.

        Returns
        -------
        Results
            Of the same class.

        Examples
        --------
        >>> data = dc.datasets.load("us_credit_cycle")
        >>> approved = dc.ProbitAR.from_formula("card_chargeoff ~ 1", data.loc[:"2018Q4"]).fit()
        >>> str(approved.append(data.loc["2019Q1":"2019Q4"]).forecast().index[0])
        '2020Q1'
        """
        if fit_kwargs and not refit:
            raise DataError("fit_kwargs are options of a new estimate: pass refit=True too, or leave them out.")
        model = appended(self.model, data, exog, options, refit)
        if refit:
            errors = self._errors.options if "cov_type" not in (fit_kwargs or {}) else {"use_t": self.use_t}
            refitted: Self = self.estimate.again(model, **errors | dict(fit_kwargs or {}))
            return refitted
        results: Self = model.results(self.estimate)
        results.origin = self.origin or self
        return results

    def _marked(self, figure: Any, ax: Any) -> Any:
        """A plot by period, with the excluded periods marked."""
        if self.sample.excluded.any():
            plots.mark_excluded(figure.axes[0] if ax is None else ax, self.sample.periods, self.sample.excluded_periods)
        return figure

    def _rows(self, exog: Any) -> tuple[pandas.DataFrame | None, Array]:
        """New data as a table with its regressors; or, for None, no table and the sample's regressors."""
        if exog is None:
            return None, self.sample.exog
        if isinstance(exog, Coded):
            return pandas.DataFrame(index=range(len(exog.regressors))), exog.regressors
        table = self.sample.design.table(exog)
        return table, self.sample.new_rows(table)

    def _per_row(self, name: str, value: PerRow, table: pandas.DataFrame | None) -> Column:
        """An option for the rows that `_rows` gave. A Series by period is matched to each row's period."""
        sample = self.sample
        if isinstance(value, pandas.Series) and value.index.is_unique:
            dates = as_periods(value.index, sample.time) if sample.dated else None
            if dates is not None or (sample.shared and value.index.equals(sample.periods)):
                periods = sample.time[sample.position] if table is None else sample.periods_of(table)
                if periods is None:
                    raise DataError(f"{name} is labelled by period, so the new data needs periods too.")
                return per_row(name, value if dates is None else value.set_axis(dates), periods, None)
        if table is None:
            return sample.take(per_row(name, value, sample.design.rows, sample.design.frame))
        return per_row(name, value, table.index, table, "the new data")

    def _label(self, table: Any, values: Array, columns: Sequence[str] | None = None, name: str = "pd") -> Any:
        """Values for the rows that `_rows` gave, under their labels."""
        if table is None:
            return self.sample.labelled(values, None if columns is None else list(columns), name)
        if columns is None:
            return pandas.Series(values, index=table.index, name=name)
        return pandas.DataFrame(values, index=table.index, columns=list(columns))

    def predict(self, exog: Any = None) -> Any:
        """The model's ``predict(params, regressors)`` at the estimates.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows. By default those of the sample.

        Returns
        -------
        Series
            A prediction for each row.
        """
        if type(self.model).predict is Model.predict:
            raise NotImplementedError(f"{type(self.model).__name__} must define predict(params, exog).")
        table, regressors = self._rows(exog)
        return self._label(table, self.model.predict(self.estimate.params, regressors))

    def get_prediction(self, exog: Any = None, **options: Any) -> Prediction:
        """What `predict` gives, with standard errors and confidence intervals.

        They cover the estimation error of the mean, by this fit's covariance. For the range in which a future default
        rate will lie, use ``get_forecast``.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows. By default those of the sample.
        **options
            The further arguments of `predict`, such as ``start=`` and ``end=``.

        Returns
        -------
        Prediction
            Its ``summary_frame(alpha)`` has ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        return self._with_errors(lambda results: results.predict(exog, **options))

    def _with_errors(self, predict: Callable[[Any], Any]) -> Prediction:
        """Apply the delta method to any Series or table that `predict` makes of a fit."""

        def mean_at(params: Array) -> Array:
            with collected():  # The prediction at the estimate has given any warning.
                return np.ravel(predict(self.model.results(replace(self.estimate, params=params))))

        mean = predict(self)
        if isinstance(mean, pandas.DataFrame):
            mean = mean.stack(list(range(mean.columns.nlevels)), future_stack=True)
        errors = link_errors(mean_at, self.estimate.params, self.estimate.cov, self._link, self.model.natural_problem)
        return Prediction(mean, errors, self._link, self.critical_value)

    def plot(self, ax: Any = None) -> Any:
        """Draw the fit.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        matplotlib Figure
        """
        raise NotImplementedError(f"{type(self).__name__} must define plot().")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Pickle the fit, with its data, for `defaultcycle.load`.

        Parameters
        ----------
        path : str or path
            The file. A failed save leaves an existing one whole. A fit that would not open again is refused.
        """
        saved = pickle.dumps(self, protocol=4)
        try:
            with collected():
                pickle.loads(saved)
        except Exception as error:  # a formula's own functions may fail in any way
            raise DataError(f"The fit is not saved, because it would not open again: {error}") from error
        write_atomically(path, saved)

    def remove_data(self) -> None:
        """Not available: forecasts and intervals are computed from the data."""
        raise NotImplementedError("A fit keeps its data, because forecasts and intervals are computed from it.")

    @classmethod
    def load(cls, fname: str | os.PathLike[str]) -> Any:
        """Open a saved fit, as `defaultcycle.load` does.

        Parameters
        ----------
        fname : str or path

        Returns
        -------
        Results
        """
        return load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.model.saved_with(self.estimate, self.origin)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: see summary()>"


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit or a provision that ``save(path)`` stored, in this or any earlier release.

    A fit's file is a pickle, and its formula is evaluated: loading runs code, so open only files that you trust.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Results or ExpectedCreditLoss
        The fit, with its saved estimates; or the provision, with its saved figures.
    """
    with open(os.path.expanduser(path), "rb") as file:
        if is_saved_provision(file.peek(1)):
            return load_provision(path)
        try:
            found = pickle.load(file)
        except DataError:
            raise
        except (AttributeError, ImportError) as error:
            raise DataError(f"{os.fspath(path)} needs code that cannot be imported here: {error}.") from error
        except Exception as error:  # other bytes can make pickle fail in any way
            raise DataError(f"{os.fspath(path)} is not a saved fit, or it is damaged: {error}.") from error
    if not isinstance(found, Results):
        raise DataError(f"{os.fspath(path)} holds a {type(found).__name__}, not a defaultcycle fit.")
    return found
