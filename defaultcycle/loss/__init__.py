"""Portfolio loss distributions. Every engine returns a `LossDistribution`."""

from defaultcycle.loss.copula import gaussian_copula, large_portfolio
from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.loss.mixing import mixture

__all__ = ["LossDistribution", "gaussian_copula", "large_portfolio", "mixture"]
