"""Portfolio loss distributions. Every engine returns a `LossDistribution`.

Row i of a portfolio has the loss X_i, and L is their sum. A loan's *loss on default* is its exposure times its LGD.

- The models that users call are in `copula`, `creditrisk`, `revaluation`, `tranche`, `mixing` and `simulation`.
- `portfolio` reads the loans into a `Book`, and `obligors` merges the rows that default together.
- The engines are the folders `bernoulli`, `poisson`, `multinomial` and `simulation`, with `lattice` for what they
  share. Each finds a `Solution`: the law of L (`loss_laws`), and how the X_i relate to L.
- `moving_lgd` runs an engine on bands of states, if LGDs move with the cycle.
- `distribution` is a solution as users see it, by way of `risk_measures`, `allocation` and `presentation`.
"""

from defaultcycle.loss.copula import gaussian_copula, large_portfolio
from defaultcycle.loss.creditrisk import creditrisk_plus, regime_mixture
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.mixing import mixture
from defaultcycle.loss.revaluation import rating_migration
from defaultcycle.loss.simulation import simulate
from defaultcycle.loss.tranche import price_tranche

__all__ = [
    "LossDistribution",
    "creditrisk_plus",
    "gaussian_copula",
    "large_portfolio",
    "mixture",
    "price_tranche",
    "rating_migration",
    "regime_mixture",
    "simulate",
]
