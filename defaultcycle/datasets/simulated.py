"""Simulated example data. No row describes a real obligor.

The draws use NumPy's legacy generator because its streams are frozen: the data is the same in every version.
"""

import numpy as np
import pandas

GRADES = ["A", "BBB", "BB", "B", "CCC"]


def portfolio() -> pandas.DataFrame:
    """A book of 1,000 rated loans with lognormal exposures."""
    rng, size = np.random.RandomState(1), 1000
    book = {
        "exposure": 10_000.0 * np.ceil(rng.lognormal(3.5, 0.8, size)),
        "lgd": rng.choice([0.25, 0.5, 0.75], size, p=[0.35, 0.5, 0.15]),
        "rating": rng.choice(GRADES, size, p=[0.2, 0.3, 0.28, 0.18, 0.04]),
        "sector": rng.choice(["construction", "energy", "manufacturing", "retail", "services"], size),
    }
    return pandas.DataFrame(book, index=pandas.Index([f"L{i:04d}" for i in range(1, size + 1)], name="loan"))
