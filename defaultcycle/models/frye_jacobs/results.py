"""The results of `FryeJacobs`."""

from typing import Any

import numpy as np
import pandas

from defaultcycle import plots
from defaultcycle._typing import Array
from defaultcycle.distributions.vasicek import Vasicek
from defaultcycle.models.base.model import Model
from defaultcycle.models.base.results import Results
from defaultcycle.models.frye_jacobs.curve import LgdCurve
from defaultcycle.models.inference.estimate import Estimate
from defaultcycle.tables.summary import Block

#: The summary gives the LGD at these quantiles of the default rate.
_LEVELS = (0.5, 0.9, 0.99, 0.999)
#: So many points look like a curve.
_PLOT_POINTS = 200


class FryeJacobsResults(Results):
    """A fitted `FryeJacobs`. Its ``lgd`` and ``lgd_cycle`` are the portfolio's columns of those names.

    Attributes
    ----------
    pd, rho : float
        Vasicek's estimates from the default rates, for one period.
    """

    title = "LGD in the cycle (Frye and Jacobs)"

    def __init__(self, model: Model, estimate: Estimate, curve: LgdCurve, rates: Array, wider_error: float) -> None:
        super().__init__(model, estimate)
        self._wider_error = wider_error
        self._curve, self._rates, self.pd, self.rho = curve, rates, curve.pd, curve.rho

    def predict(self, exog: Any = None) -> pandas.Series:
        """Give the mean LGD that goes with some default rates.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, with the formula's default rate. By default those of the sample.

        Returns
        -------
        Series
        """
        return super().predict(exog).rename("lgd")

    @property
    def fittedvalues(self) -> pandas.Series:
        """The LGD that each period's default rate implies."""
        return self.predict()

    @property
    def resid(self) -> pandas.Series:
        """Each period's LGD less `fittedvalues`."""
        return (self.sample.labelled(self.model.endog, None, "lgd") - self.fittedvalues).rename("resid")

    def _at(self, rates: Array) -> Array:
        return self._curve.at(rates, *self.estimate.params[:2])

    def _facts(self) -> list[tuple[str, Any]]:
        return [("PD", self.pd), ("rho", self.rho)]

    def _details(self, alpha: float) -> tuple[list[Block], list[str]]:
        rates = Vasicek(self.pd, self.rho).ppf(np.array(_LEVELS))
        table = pandas.DataFrame({"default rate": rates, "LGD": self._at(rates)}, [f"{100 * q:g}%" for q in _LEVELS])
        notes = [
            "lgd is the default-weighted long-run LGD. lgd_cycle is 0 for a constant LGD, and 1 in Frye and Jacobs's "
            "model.",
            "PD and rho are Vasicek's estimates from the default rates. The error of lgd_cycle takes them and lgd as "
            f"known; with the error of lgd it would be {self._wider_error:.2g}.",
        ]
        return [Block.of(table.map("{:.2%}".format).rename_axis("quantile"), "In a downturn")], notes

    def plot(self, ax: Any = None) -> Any:
        """Draw each period's LGD against its default rate, with the fitted curve.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        matplotlib Figure
        """
        used = ~self.sample.excluded
        grid = np.geomspace(self._rates[used].min(), self._rates[used].max(), _PLOT_POINTS)
        points = self._rates[used], self.model.endog[used]
        return plots.lgd_curve(ax, points, (grid, self._at(grid)), float(self.estimate.params[0]))
