"""Names for the types that annotations share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: A value for each row: a column name, an array, a Series or a scalar.
PerRow: TypeAlias = Any

#: A scalar or anything array-like; the answer has the same shape.
Values: TypeAlias = Any

Seed: TypeAlias = int | np.random.Generator | None
