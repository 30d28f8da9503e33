"""One or more examples of every model, for the contract that all of them keep."""

from dataclasses import dataclass, field

import oracles
import pandas as pd

import defaultcycle as dc


@dataclass(frozen=True)
class Case:
    model: type
    response: str
    regressors: list
    data: pd.DataFrame
    columns: dict = field(default_factory=dict)
    settings: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)

    @property
    def formula(self):
        return f"{self.response} ~ {' + '.join(self.regressors) or 1}"

    @property
    def by_rating(self):
        return self.model in (dc.RegimeImpliedCorrelation, dc.VasicekMigration)

    def predict(self, results, data):
        """Predictions for new data, if the model takes any."""
        return results.predict() if self.by_rating else results.predict(data)

    def build(self, data=None, formula=None, **more):
        data = self.data if data is None else data
        return self.model.from_formula(formula or self.formula, data, **self.columns, **self.settings, **more)

    def fit(self, data=None, formula=None, **more):
        return self.build(data, formula, **more).fit(**self.fit_options)

    def from_arrays(self):
        exog = pd.concat(
            [pd.get_dummies(self.data[[r]], drop_first=True, dtype=float) for r in self.regressors], axis=1
        )
        exog.insert(0, "Intercept", 1.0)
        exog = self.data["rating_from"] if self.by_rating else exog
        columns = {option: self.data[name].to_numpy() for option, name in self.columns.items()}
        return self.model(self.data[self.response], exog, **columns, **self.settings).fit(**self.fit_options)


PANEL = oracles.panel(seed=3, ar=0.5).assign(chance=lambda table: 0.2 + 0.5 * table.recession)
SERIES = PANEL[PANEL.rating == "B"].set_index("year")
MOVES = oracles.shifted_migrations(ar=0.5)[0]
COUNTS = {"obligors": "obligors"}
GRADES = {"obligors": "obligors", "period": "year"}

CASES = {
    "vasicek-rates": Case(dc.VasicekFit, "rate", ["macro"], SERIES),
    "vasicek-counts": Case(dc.VasicekFit, "defaults", ["macro"], SERIES, COUNTS),
    "vasicek-panel": Case(dc.VasicekFit, "defaults", ["rating", "macro"], PANEL, GRADES | {"rho_by": "rating"}),
    "vasicek-moments": Case(dc.VasicekFit, "defaults", ["macro"], SERIES, COUNTS, {}, {"method": "moments"}),
    "vasicek-ar-rates": Case(dc.VasicekFit, "rate", ["macro"], SERIES, {}, {"ar": 1}),
    "vasicek-ar-panel": Case(dc.VasicekFit, "defaults", ["rating"], PANEL, GRADES, {"ar": 1}),
    "ar-two-step": Case(dc.ProbitAR, "rate", ["macro"], SERIES, {}, {"lags": 2}),
    "ar-ols": Case(dc.ProbitAR, "rate", ["macro"], SERIES, {}, {"exog_lag": 0}, {"method": "ols"}),
    "ar-latent": Case(dc.ProbitAR, "defaults", ["macro"], SERIES, COUNTS, {}, {"method": "mle"}),
    "ar-latent-2": Case(dc.ProbitAR, "defaults", ["macro"], SERIES, COUNTS, {"lags": 2}, {"method": "mle"}),
    "implied": Case(
        dc.RegimeImpliedCorrelation,
        "rating_to",
        ["rating_from"],
        oracles.migrations(),
        {"period": "quarter", "recession": "recession", "count": "count"},
    ),
    "migration": Case(dc.VasicekMigration, "rating_to", ["rating_from"], MOVES, {"period": "year", "count": "count"}),
    "migration-ar": Case(
        dc.VasicekMigration, "rating_to", ["rating_from"], MOVES, {"period": "year", "count": "count"}, {"ar": 1}
    ),
    "probit": Case(dc.ProbitRecession, "recession", ["macro"], SERIES, {}, {"horizon": 2}),
    "gamma": Case(dc.GammaPoissonMixture, "defaults", ["rating", "macro"], PANEL, GRADES),
    "regimes-observed": Case(dc.ERPoissonMixture, "defaults", ["rating"], PANEL, GRADES | {"recession": "recession"}),
    "regimes-latent": Case(dc.ERPoissonMixture, "defaults", ["macro"], SERIES, COUNTS),
    "regimes-given": Case(dc.ERPoissonMixture, "defaults", ["rating"], PANEL, GRADES | {"p_recession": "chance"}),
    "regimes-markov": Case(dc.ERPoissonMixture, "defaults", ["rating"], PANEL, GRADES, {"markov": True}),
}

OBSERVED = PANEL[PANEL.rating > "A"].assign(rate=lambda table: table.defaults / table.obligors)
SECTORS = oracles.sectors(1, 0.5, count=3, periods=24, ar=0.4)
REAL = {"lags": "auto", "dist": "t"}
BY_SECTOR = {"period": "year", "factor_by": "sector"}
#: With the options that change the likelihood's form.
EVERY_CASE = CASES | {
    "vasicek-composite": Case(dc.VasicekFit, "rate", ["rating", "macro"], OBSERVED, {"period": "year"}),
    "vasicek-censored": Case(
        dc.VasicekFit, "rate", ["macro"], SERIES, {}, {"ar": 1, "censor": SERIES.rate.quantile(0.15)}
    ),
    "ar-censored": Case(dc.ProbitAR, "rate", ["macro"], SERIES, {}, {"censor": SERIES.rate.quantile(0.15)}),
    "factor_by-vasicek": Case(dc.VasicekFit, "defaults", ["sector", "macro"], SECTORS, BY_SECTOR | COUNTS),
    "factor_by-ar": Case(dc.ProbitAR, "rate", ["macro"], SECTORS, BY_SECTOR),
    "factor_by-ar-t": Case(dc.ProbitAR, "rate", ["macro"], SECTORS, BY_SECTOR, REAL),
    "ar-t": Case(dc.ProbitAR, "rate", ["macro"], SERIES, {}, REAL),
    "ar-auto-counts": Case(dc.ProbitAR, "defaults", ["macro"], SERIES, COUNTS, {"lags": "auto"}),
    "factor_by-gamma": Case(dc.GammaPoissonMixture, "defaults", ["sector"], SECTORS, BY_SECTOR | COUNTS),
}
