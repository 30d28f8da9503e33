"""Estimate how defaults move with the business cycle, and turn the fit into a portfolio loss distribution.

The names in ``__all__``, here and in the modules that it lists, are the public interface.
"""

import importlib as _importlib
import typing as _typing

from defaultcycle import _moved
from defaultcycle._version import __version__

if _typing.TYPE_CHECKING:
    from defaultcycle import datasets, errors, loss, migration, validation
    from defaultcycle.distributions.basel import irb_capital
    from defaultcycle.distributions.counts import VasicekBinomial
    from defaultcycle.distributions.poisson import ERPoisson, GammaPoisson
    from defaultcycle.distributions.vasicek import Vasicek
    from defaultcycle.errors import DataError, FitWarning
    from defaultcycle.files import read_table
    from defaultcycle.loss import LossDistribution
    from defaultcycle.models.base.results import load
    from defaultcycle.models.frye_jacobs import FryeJacobs
    from defaultcycle.models.implied import RegimeImpliedCorrelation
    from defaultcycle.models.migration import VasicekMigration
    from defaultcycle.models.poisson import ERPoissonMixture, GammaPoissonMixture
    from defaultcycle.models.probit_ar import ProbitAR
    from defaultcycle.models.probit_ar.process import ProbitARProcess
    from defaultcycle.models.probit_recession import ProbitRecession
    from defaultcycle.models.vasicek import VasicekFit
    from defaultcycle.outlook import Outlook

#: Each name is imported from its module on first use, so that the command's help does not wait for statsmodels.
_HOMES = {
    "DataError": "errors",
    "ERPoisson": "distributions.poisson",
    "ERPoissonMixture": "models.poisson",
    "FitWarning": "errors",
    "FryeJacobs": "models.frye_jacobs",
    "GammaPoisson": "distributions.poisson",
    "GammaPoissonMixture": "models.poisson",
    "LossDistribution": "loss",
    "Outlook": "outlook",
    "ProbitAR": "models.probit_ar",
    "ProbitARProcess": "models.probit_ar.process",
    "ProbitRecession": "models.probit_recession",
    "RegimeImpliedCorrelation": "models.implied",
    "Vasicek": "distributions.vasicek",
    "VasicekBinomial": "distributions.counts",
    "VasicekFit": "models.vasicek",
    "VasicekMigration": "models.migration",
    "irb_capital": "distributions.basel",
    "load": "models.base.results",
    "read_table": "files",
}

__all__ = [
    "DataError",
    "ERPoisson",
    "ERPoissonMixture",
    "FitWarning",
    "FryeJacobs",
    "GammaPoisson",
    "GammaPoissonMixture",
    "LossDistribution",
    "Outlook",
    "ProbitAR",
    "ProbitARProcess",
    "ProbitRecession",
    "RegimeImpliedCorrelation",
    "Vasicek",
    "VasicekBinomial",
    "VasicekFit",
    "VasicekMigration",
    "__version__",
    "datasets",
    "errors",
    "irb_capital",
    "load",
    "loss",
    "migration",
    "read_table",
    "validation",
]

_moved.install()


def _imported(name: str) -> _typing.Any:
    if name in _HOMES:
        globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    try:
        return _importlib.import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        if not f"{__name__}.{name}".startswith(error.name or "?"):
            raise
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}") from None


if not _typing.TYPE_CHECKING:  # so that a type checker still notices a misspelt name
    __getattr__ = _imported


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _restore(state: dict[str, _typing.Any]) -> _typing.Any:
    """Every saved fit calls this function by name, so it never moves."""
    for name in _HOMES:  # a model can be restored once its class is defined
        _imported(name)
    return _importlib.import_module(f"{__name__}.models.saving.restoring").restore(state)
