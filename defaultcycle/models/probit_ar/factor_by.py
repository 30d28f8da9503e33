"""`ProbitAR` with an equation for each level of ``factor_by``, whose shocks U are correlated.

Hoese and Vogl (2005) fit each rating grade apart. The equations stay apart here too, and the link between them is
ours. Estimation has the two stages of `models.cycles`: each equation is fitted alone, and then the correlations come
from the standardised shocks. The parameters are each equation's (gamma, beta, sigma2) in turn, then the correlations.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from defaultcycle._typing import Array
from defaultcycle.errors import DataError, IdentificationWarning, collected, reworded
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.cycles.model import TwoStageModel
from defaultcycle.models.formula.design import ArrayDesign, Design
from defaultcycle.models.inference.arguments import refuse_arguments
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.models.inference.restrictions import Restrictions
from defaultcycle.models.inference.search import Search
from defaultcycle.models.probit_ar.averaged.model import AveragedProbitAR
from defaultcycle.models.probit_ar.equations import equation_of
from defaultcycle.models.probit_ar.factor_by_results import ProbitARCyclesResults
from defaultcycle.models.probit_ar.model import ProbitAR
from defaultcycle.numerics.correlation import Shocks
from defaultcycle.numerics.optimize import Evaluation, Problem
from defaultcycle.tables.columns import show

#: With fewer defaults than this in a typical period, an observed probit is far from normal about the true one.
_FEW_DEFAULTS = 5


class ProbitARCycles(TwoStageModel, ProbitAR, several_of=ProbitAR):
    """The model that ``ProbitAR(factor_by=...)`` makes. `equations` holds each level's own `ProbitAR`."""

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        lags: int | str = 1,
        dist: str = "normal",
        seasonal: bool = False,
        exog_lag: int = 1,
        censor: float | None = None,
        corr: str = "free",
        **options: Any,
    ) -> None:
        refuse_arguments("ProbitAR", options.keys() - {"obligors", "period", "factor_by", "exclude"})
        design = endog if isinstance(endog, Design) else ArrayDesign(endog, exog).with_intercept()
        whole = Sample.read(design, None, options)
        settings = {"lags": lags, "exog_lag": exog_lag, "censor": censor, "dist": dist, "seasonal": seasonal}
        self.equations, rows = zip(*(equation_of(whole, level, settings) for level in range(len(whole.levels))))
        parts = tuple(equation.sample for equation in self.equations)
        sample = replace(whole, position=whole.position[np.isin(whole.position, np.concatenate(rows))], parts=parts)
        for label, part in zip(sample.levels, parts):
            if part.periods[-1] != sample.periods[-1]:
                raise DataError(
                    f"Level {show(label)} ends in {part.periods[-1]}, before {sample.periods[-1]}. Forecasts start "
                    "from one date: end the sample there, or leave the level out."
                )
        names = [f"{label}.{name}" for label, one in zip(sample.levels, self.equations) for name in one.param_names]
        values = np.empty(len(sample.position))
        for level, equation in enumerate(self.equations):
            values[sample.level == level] = equation.endog
        problems = [equation.natural_problem for equation in self.equations]
        scale, lower, upper = (
            np.concatenate([getattr(problem, part) for problem in problems]) for part in ("scale", "lower", "upper")
        )
        # This is the first stage's likelihood. `_add_correlations` puts the joint one in its place.
        marginal = Problem(self._evaluate_marginal, scale, lower, upper, problems[0].hessian_step)
        Model.__init__(self, sample, values, names, marginal, settings)
        #: For each level, the rows of the data that its equation was given.
        self.rows_by_level = [whole.position[whole.level == level] for level in range(len(whole.levels))]
        self.lags, self.exog_lag = max(equation.lags for equation in self.equations), self.equations[0].exog_lag
        #: Whether the equations have the estimator of `averaged`.
        self.is_averaged = isinstance(self.equations[0], AveragedProbitAR)
        # The position of each equation's sigma2, which is its last parameter.
        self.spreads = np.cumsum([len(equation.param_names) for equation in self.equations]) - 1
        self.nobs = sum(equation.nobs for equation in self.equations)
        self.df_model = sum(equation.df_model for equation in self.equations)
        explained = [equation.likelihood.series.explained for equation in self.equations]
        self._add_correlations(corr, self.by_period(explained, False), self.problem)

    def by_period(self, series: Any, missing: float) -> Array:
        """Make a table of periods by levels from series that all end with the sample, padded with `missing`."""
        periods = len(self.sample.periods)
        return np.column_stack([np.pad(s, (periods - len(s), 0), constant_values=missing) for s in series])

    def split(self, params: Array) -> list[Array]:
        """Return views of each equation's parameters, along the last axis. The correlations are left out."""
        return np.split(params, self.spreads + 1, axis=-1)[:-1]

    def marginal_loglike(self, params: Array) -> float:
        """Add up the equations' own log-likelihoods."""
        return sum(equation.loglike(own) for equation, own in zip(self.equations, self.split(params)))

    def _evaluate_marginal(self, params: Array) -> Evaluation:
        values, gradients, hessians = zip(
            *(one.natural_problem.evaluate(own) for one, own in zip(self.equations, self.split(params)))
        )
        is_exact = all(hessian is not None for hessian in hessians)
        return sum(values), np.concatenate(gradients), linalg.block_diag(*hessians) if is_exact else None

    def marginal_terms(self, params: Array) -> Array:
        """Return each period's part of `marginal_loglike`."""
        terms = [equation.period_terms(own) for equation, own in zip(self.equations, self.split(params))]
        return np.asarray(self.by_period(terms, 0.0).sum(axis=1))

    @property
    def used_periods(self) -> Array:
        """Whether each period has a term in any equation."""
        return np.asarray(self.by_period([equation.used_periods for equation in self.equations], False).any(axis=1))

    @property
    def coefficient_blocks(self) -> list[int]:
        """The position of each equation's coefficients, if all of them have the same regressors."""
        if any(equation.sample.design.names != self.sample.design.names for equation in self.equations):
            return []
        return [0, *(self.spreads[:-1] + 1).tolist()]

    @property
    def coefficient_count(self) -> int:
        """The coefficients of all the equations."""
        return sum(equation.coefficient_count for equation in self.equations)

    def path_columns(self) -> list[str]:
        """Each level may have its own path of any variable."""
        return list(self.equations[0].path_columns())

    def period_scores(self, params: Array) -> Array:
        """Return the gradients of `period_terms`. With the correlations they have no closed form."""
        return Model.period_scores(self, params)

    def shocks(self, params: Array) -> Shocks:
        """Estimate each equation's standardised shocks, periods by levels."""
        means, variances = zip(*(one.likelihood.shocks(own) for one, own in zip(self.equations, self.split(params))))
        return Shocks(self.by_period(means, 0.0), self.by_period(variances, 1.0))

    def fit(
        self,
        *,
        method: str | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        disp: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> ProbitARCyclesResults:
        """Estimate each equation alone, and then the correlations of the shocks.

        Parameters
        ----------
        method : {"two-step", "ols", "mle"}
            The estimator of each equation: the paper's Yule-Walker and least squares, least squares alone, or maximum
            likelihood. On uncensored rates the default is the first. Counts need ``"mle"``, because sampling noise
            would bias the correlations towards 0. ``lags="auto"`` and ``dist="t"`` have their own.
        start_params, maxiter, disp
            As in statsmodels: where the search starts, the most steps that it may take, and whether to report on it.
        cov_type, cov_kwds, use_t
            As in statsmodels, but by period: ``"nonrobust"``, ``"HC0"``, ``"HC1"``, ``"HAC"`` with ``{"maxlags": 4}``,
            or ``"cluster"`` with ``{"groups": column}``; and whether tests use Student's t.

        Returns
        -------
        ProbitARCyclesResults
            Its `params` are each level's, named ``<level>.<name>``, and then the correlations.
        """
        results: ProbitARCyclesResults = self._fit(
            method=method,
            start_params=start_params,
            maxiter=maxiter,
            disp=disp,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            use_t=use_t,
        )
        return results

    def _estimate(self, search: Search, method: str | None = None) -> Estimate:
        is_latent = self.counted and not self.is_averaged
        if is_latent and method not in (None, "mle"):
            raise DataError(f"method={method!r} takes sampling noise for shocks; with counts use fit(method='mle').")
        fits, warnings = [], []
        starts = [None] * len(self.equations) if search.start is None else self.split(search.start)
        for label, equation, start in zip(self.sample.levels, self.equations, starts):
            options = {"start_params": start, "maxiter": search.maxiter, "disp": search.disp}
            with collected():
                fits.append(equation.fit(method="mle" if is_latent else method, **options).estimate)
            warnings += [reworded(warning, f"{label}: {warning}") for warning in fits[-1].warnings]
            if self.counted and np.median(equation.endog) < _FEW_DEFAULTS:
                warnings.append(
                    IdentificationWarning(
                        f"{label}: most periods have under {_FEW_DEFAULTS} defaults, so its correlations are rough.",
                        parameters=self.param_names[self.marginal :],
                    )
                )
        own = Estimate(
            np.concatenate([fit.params for fit in fits]),
            linalg.block_diag(*(fit.cov for fit in fits)),
            fits[0].estimator,
            all(fit.converged for fit in fits),
            warnings,
        )
        bread = own.cov
        if own.options["method"] == "two-step":  # Across levels, its errors covary as those of least squares do.
            bread = linalg.block_diag(
                *(one.likelihood.series.least_squares(unbiased=True).cov for one in self.equations)
            )
        return self._joined(own, bread)

    def _restricted_estimate(self, restrictions: Restrictions, search: Search, **options: Any) -> Estimate:
        if self.is_averaged:
            raise DataError(
                "Averaged equations have no one likelihood to restrict. Use a number for lags=, dist='normal'."
            )
        return super()._restricted_estimate(restrictions, search, **options)

    def influence_by_period(self, estimate: Estimate) -> Array:
        """Return each period's part in the first stage's error. Without restrictions, each equation has its own."""
        if estimate.constraints is not None:
            return super().influence_by_period(estimate)
        parts = []
        for equation in self.equations:
            with collected():
                own = equation.fit(**estimate.estimator).estimate
            parts += list(equation.influence_by_period(own).T)
        return self.by_period(parts, 0.0)

    def results(self, estimate: Estimate) -> ProbitARCyclesResults:
        """Return the results at an estimate, be it new or saved."""
        return ProbitARCyclesResults(self, estimate)
