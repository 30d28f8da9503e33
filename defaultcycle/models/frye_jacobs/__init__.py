"""`FryeJacobs`: how a history's LGDs moved with its default rates."""

from defaultcycle.models.frye_jacobs.model import FryeJacobs

__all__ = ["FryeJacobs"]
