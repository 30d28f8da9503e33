"""Saved fits: a versioned state of plain values, which outlives refactors and pandas upgrades.

A pickle calls ``defaultcycle._restore(state)``, a name that never changes. The state is a dict of ``format``,
``model`` (the class's name), ``arguments`` (what rebuilds the model), ``estimate`` (with the parameters' names) and,
from format 2 on, ``fingerprint`` and ``origin`` (the pickle of the fit that `apply` started from). From format 3
on, the estimate has ``nonrobust_cov`` and ``constraints``, the lags of a HAC covariance are in ``cov_kwds``,
and a migration model keeps the order of its ``grades``.
It holds only built-in values (see `plain_values`): a function from ``context=`` is
stored by name, and any other object there as the bytes of its pickle. A change to any of this needs a new `FORMAT`,
and a step in `read` that brings the older ones up to date.
"""

import sys
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle._version import __version__
from defaultcycle.errors import DataError
from defaultcycle.models.saving.format_1 import from_format_1
from defaultcycle.models.saving.format_2 import grades_in_format_2
from defaultcycle.models.saving.plain_values import plain, rich

FORMAT = 3

#: A fingerprint is a column's products with cosines of these unrelated frequencies, so no change cancels in all.
_FREQUENCIES = np.sqrt([0, 2, 3, 5])
#: Another machine's logarithms differ in the last digits; a larger change, relative to the column's length, is real.
_ROUNDING = 1e-9


def _sketch(values: Array) -> list[float]:
    if values.dtype.kind not in "fiub":
        values = pandas.factorize(values)[0]
    values = np.nan_to_num(values.astype(float), nan=0, posinf=0, neginf=0)
    cosines = np.cos(_FREQUENCIES[:, None] * np.arange(len(values)))
    return [float(np.linalg.norm(values)), *(cosines @ values).tolist()]


def fingerprint(endog: Array, exog: Array) -> list[list[float]]:
    """A few numbers for the response and each regressor, as evaluated and put in time order."""
    return [_sketch(values) for values in (np.asarray(endog), *exog.T)]


def check_fingerprint(saved: list[list[float]], endog: Array, exog: Array, names: list[str]) -> None:
    """Refuse a rebuilt model whose formula no longer gives the values that were fitted."""
    for name, before, now in zip(names, saved, fingerprint(endog, exog)):
        if not np.allclose(now, before, rtol=0, atol=_ROUNDING * before[0]):
            raise DataError(
                f"The saved fit's term {name!r} no longer has the values that were fitted: a function or object that "
                "the formula uses has changed. Restore it, or fit again."
            )


def reduced(model: str, **content: Any) -> tuple[Any, ...]:
    """The value of ``__reduce__`` for a model or its results."""
    state = {"format": FORMAT, "written_by": __version__, "model": model}
    restore = sys.modules["defaultcycle"]._restore  # noqa: SLF001 (saved files hold this name)
    return restore, (state | plain(content),)


def read(state: dict[str, Any]) -> dict[str, Any]:
    """A saved state of any format, as the current one has it. Format 1 has no fingerprint."""
    if state["format"] > FORMAT:
        raise DataError(
            f"This fit was saved in format {state['format']} by defaultcycle {state['written_by']}; "
            f"version {__version__} reads up to format {FORMAT}. Upgrade defaultcycle."
        )
    saved = dict(rich(state))
    if saved["format"] == 1:
        saved["fingerprint"], saved["arguments"] = None, from_format_1(saved["arguments"])
        if "default" in saved["arguments"]["settings"]:  # it knew no synonyms of ratings
            saved["arguments"]["settings"]["verbatim"] = True
    if saved["format"] == 2 and "default" in saved["arguments"]["settings"]:
        saved["arguments"]["settings"]["grades"] = grades_in_format_2(saved["arguments"])
    if saved["format"] < 3 and saved["estimate"] is not None and "maxlags" in (options := saved["estimate"]["options"]):
        options["cov_kwds"] = {"maxlags": options.pop("maxlags")}
    return saved
