"""Rating migrations: counts from histories, and matrices for another period or another state of the cycle."""

from defaultcycle.migration.histories import counts
from defaultcycle.migration.matrices import root, shift

__all__ = ["counts", "root", "shift"]
