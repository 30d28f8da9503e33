"""Names that the docstrings' examples use."""

import numpy as np
import pandas as pd
import pytest

import defaultcycle as dc


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(dc=dc, np=np, pd=pd)
