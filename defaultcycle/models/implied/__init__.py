"""The asset correlation that regime-switching migration matrices imply."""

from defaultcycle.models.implied.model import RegimeImpliedCorrelation

__all__ = ["RegimeImpliedCorrelation"]
