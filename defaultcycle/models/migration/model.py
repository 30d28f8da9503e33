"""`VasicekMigration`: it reads and checks the migrations, and maximises equation (3) of `likelihood`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from defaultcycle._typing import Array, PerRow
from defaultcycle.errors import DataError
from defaultcycle.models.base.migrations import MigrationModel, log_multinomial_coefficients
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.formula.formula import FormulaDesign
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.search import Search
from defaultcycle.models.limits import check_serial_periods
from defaultcycle.models.migration.likelihood import MigrationLikelihood
from defaultcycle.models.migration.macro import MacroTerms, macro_setting
from defaultcycle.models.migration.results import VasicekMigrationResults
from defaultcycle.numerics.optimize import covariance
from defaultcycle.tables.columns import listing, per_row, whole_number

#: More than any master scale has. Work grows with the fourth power of the grades.
_MOST_GRADES = 40
#: Beside its macro terms a fit needs so many periods: for the level, for rho, and one to spare.
_SPARE_PERIODS = 3


class VasicekMigration(MigrationModel):
    """Rating migrations under one Gaussian factor, the credit index Z: CreditMetrics' model, fitted to a history.

    An obligor's asset return, sqrt(rho) z + sqrt(1 - rho) e, is cut at its grade's thresholds. So given z it ends in a
    rating or a worse one with probability Phi((threshold - sqrt(rho) z) / sqrt(1 - rho)). The counts are multinomial
    given z, which is integrated out. A migration that was never seen has no threshold, and a probability of 0.

    Parameters
    ----------
    endog, exog : array or Series
        The rating at the end of the period, and at its start. Migrations to or from a withdrawn rating are left out.
    period : column name, array or Series
        The period of the migration.
    count : column name, array or Series, optional
        How many obligors the row stands for; by default 1.
    ar : {0, 1}
        With 1 the factor is a stationary AR(1) process with autocorrelation ``ar.L1``.
    default : label, optional
        The rating that means default, if its name does not say.
    exclude : slice or list of periods, optional
        Periods whose migrations leave the likelihood; a slice includes both ends. They still have a `factor`.
    grades : list, optional
        The grades from best to worst. By default the order of an ordered categorical, or an agency's; any other is
        guessed from the labels and the defaults.
    macro : dict, optional
        The macro terms, as `from_formula` sets them from ``"rating_to ~ rating_from + dlog(unemployment)"``. Each is
        added to all thresholds, so a positive coefficient means more downgrades and defaults.

    References
    ----------
    Belkin, Suchower and Forest (1998), A one-parameter representation of credit risk and transition matrices.

    Examples
    --------
    >>> table = dc.migration.counts(dc.datasets.load("simulated_ratings")).table
    >>> fit = dc.VasicekMigration.from_formula("rating_to ~ rating_from", table, period="period", count="count").fit()
    >>> round(float(fit.params["rho"]), 2)
    0.04
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        period: PerRow,
        count: PerRow = None,
        ar: int = 0,
        default: Any = None,
        exclude: Any = None,
        grades: Any = None,
        macro: Mapping[str, Any] | None = None,
    ) -> None:
        self._macro_setting = macro
        self.ar = whole_number("ar", ar, 0)
        if self.ar > 1:
            raise DataError(f"ar must be 0 or 1, not {ar}.")
        options = {"period": period, "count": count, "exclude": exclude}
        sample, target, counts = self._read(endog, exog, options, default, grades, ordered=self.ar > 0)
        states = np.array(self.scale.states, dtype=object)
        counts = counts[:, :-1]  # no migration starts in default
        if len(states) > _MOST_GRADES + 1:
            raise DataError(f"There are {len(states) - 1:,} grades, past the limit of {_MOST_GRADES}; merge some.")
        used = counts * ~sample.excluded_periods[:, None, None]
        seen = np.asarray(used.any(axis=0))
        if self.ar:
            check_serial_periods(len(counts))
        if (unseen := ~seen.any(axis=1)).any():
            raise DataError(
                f"No migration starts in {listing(states[:-1][unseen])}; merge it with a neighbouring grade."
            )
        if seen.sum() == len(seen):
            raise DataError("Every grade always ends in the same rating, so there is no cycle to estimate.")
        terms = np.zeros((len(counts), 0)) if self.macro is None else self.macro.exog
        if self.macro is not None:
            sample.require(terms.shape[1] + _SPARE_PERIODS, 1)
        self.likelihood = MigrationLikelihood(used, seen, self.ar, terms)
        # With the excluded periods too, whose factor is read from it.
        self.complete_likelihood = MigrationLikelihood(counts * seen, seen, self.ar, terms)
        cells = np.transpose(self.likelihood.cells)[self.likelihood.has_threshold]
        names = [
            *(f"threshold[{start}->{end}]" for start, end in states[cells]),
            *(self.macro.names if self.macro else ()),
            *["rho", "ar.L1"][: 1 + self.ar],
        ]
        super().__init__(
            sample,
            target,
            names,
            self.likelihood.natural_problem,
            {"ar": self.ar} | self.scale_settings | ({"macro": dict(macro)} if macro else {}),
        )
        self.nobs = int(used.sum())

    @classmethod
    def _further_terms(cls, design: FormulaDesign, terms: list[str], period: Any) -> dict[str, Any]:
        if period is None:
            raise DataError("period is needed: each migration has a starting rating and a period.")
        return {"macro": macro_setting(design, terms, per_row("period", period, design.rows, design.frame))}

    def _with_terms(self, sample: Sample) -> Sample:
        self.macro = MacroTerms.read(sample.periods, **self._macro_setting) if self._macro_setting else None
        if self.macro is None:
            return sample
        return replace(sample, position=sample.position[sample.time[sample.position].isin(self.macro.sample.periods)])

    def concurrent_columns(self, steps: int = 1) -> list[str]:
        design = self.macro.sample.design if self.macro else None
        return [] if design is None else [name for name in design.variables if design.least_lag(name) < steps]

    def applied_to(self, data: Any, exog: Any = None, **options: Any) -> Self:
        """Refuse, with a `DataError`: other data would have other thresholds."""
        raise DataError(
            "This model has a threshold for each migration that it saw, so other data has other parameters. To read "
            "new periods' factor at the old estimates, fit the longer table with those periods in exclude=."
        )

    def predict(self, params: Any, exog: Any = None, **options: Any) -> Any:
        """Give the migration matrix for one period, at any parameters.

        Parameters
        ----------
        params : array or Series
            The thresholds, rho and any autocorrelation, in the order of ``param_names``.
        exog : DataFrame, optional
            The macro terms' raw columns, if the model has any.
        **options
            ``z``, the factor, for the point-in-time matrix. Without it the matrix is the long-run one.

        Returns
        -------
        DataFrame
            Probabilities, with a row for each starting rating and a column for each final one.
        """
        values = self._vector(params)
        return self.results(Estimate(values, np.full((len(values),) * 2, np.nan), {})).predict(exog=exog, **options)

    def fit(
        self,
        *,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> VasicekMigrationResults:
        """Estimate the thresholds and rho together, by maximum likelihood.

        Parameters
        ----------
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        VasicekMigrationResults
            Its ``params`` are ``threshold[<from>-><to>]``, any macro terms, ``rho``, and with ``ar=1`` ``ar.L1``.
        """
        results: VasicekMigrationResults = self._fit(
            start_params=start_params, maxiter=maxiter, disp=disp, cov_type=cov_type, cov_kwds=cov_kwds, use_t=use_t
        )
        return results

    def _estimate(self, search: Search) -> Estimate:
        likelihood = self.likelihood
        best = search.maximum(likelihood.problem, likelihood.maximum, likelihood.working)
        free = likelihood.problem.inside(best.x)
        free[likelihood.sigma_at :] &= best.x[likelihood.sigma_at] > 0  # an absent factor has no autocorrelation
        params = likelihood.natural(best.x)
        jacobian = likelihood.natural_jacobian(best.x)
        cov = jacobian @ np.nan_to_num(covariance(best.hessian, free)) @ jacobian.T  # the delta method
        cov[~free] = cov[:, ~free] = np.nan
        return Estimate(params, cov, {}, best.converged, self._on_boundary(params, ~free))

    def period_terms(self, params: Array) -> Array:
        """Return each period's log-likelihood given the earlier ones."""
        likelihood = self.likelihood
        terms = likelihood.integrate(likelihood.working(params)).period_loglikes
        return np.asarray(terms + list(map(log_multinomial_coefficients, likelihood.counts)))

    def results(self, estimate: Estimate) -> VasicekMigrationResults:
        """Return the results at an `estimate`, be it new or saved."""
        return VasicekMigrationResults(self, estimate, self.likelihood, self.complete_likelihood, self.macro)
