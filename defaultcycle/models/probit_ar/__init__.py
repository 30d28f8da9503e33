"""The autoregressive model of the default rate's probit.

Source: Hoese and Vogl (2005), Predicting the Credit Cycle with an Autoregressive Model, Dresdner Beitraege zu
Quantitativen Verfahren 45/05. In this folder "HV (n)" is their equation n, and a bare "(n)" is in the module's header.
With y[t] the probit of period t's default probability, the model is

    y[t] = alpha + beta_1 y[t - 1] + ... + beta_p y[t - p] + V[t - d] + U[t]       HV (3); section 5.2 for p = 2
    V[t] = gamma'X[t]                                                              HV (17)
    U[t] ~ N(0, sigma_U^2),  V[t] ~ N(mu_V, sigma_V^2),  all independent           HV (4)

The paper has p = 1 or 2, and d = 1. In the code, p is `order` and d is `delay`. The intercept is a column of X, so
`gamma` includes alpha, and the parameters are (gamma, beta, sigma2), sigma2 being sigma_U^2.

- `process`: the paper's formulas at given parameters.
- `series`: observed rates taken for true PDs, as in the paper. Its two-step estimator, and least squares.
- `latent`: binomial counts over an unobserved y, as in HV (1). The paper does not estimate this; the method is ours.
- `likelihood`: which of these a model uses, and the search for the maximum.
- `posterior`: draws of the parameters, for estimation error.
- `outlook`: the stationary laws of such draws, and the law that an outlook reads.
- `observed`, `drivers`: the rates that are read; and the regressors, split into the calendar's and the macro impact.
- `suitability`: whether the residuals call for the options for real histories.
- `persistent`, `averaged/`: those options. The macro impact persists, and equations are averaged.
- `model`, `results`; `factor_by`, `equations`, `factor_by_results`: what users call.

Where we depart from the paper: its two steps are consistent only if V is serially independent (see `series`); we
forecast the mean PD, HV (14), where it plots the median; and we compute the loss distributions that it simulates.
"""

from defaultcycle.models.probit_ar.averaged.model import AveragedProbitAR
from defaultcycle.models.probit_ar.factor_by import ProbitARCycles
from defaultcycle.models.probit_ar.model import ProbitAR

__all__ = ["AveragedProbitAR", "ProbitAR", "ProbitARCycles"]
