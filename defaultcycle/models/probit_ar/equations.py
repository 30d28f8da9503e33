"""The equations of `ProbitAR` with ``factor_by``: how each is made."""

from typing import Any

from defaultcycle._typing import Array
from defaultcycle.errors import DataError
from defaultcycle.models.base.sample import Sample
from defaultcycle.models.probit_ar.model import ProbitAR
from defaultcycle.tables.columns import show


def equation_of(whole: Sample, level: int, settings: dict[str, Any]) -> tuple[ProbitAR, Array]:
    """Return one level's model, and the rows of the design that it uses."""
    rows, label = whole.position[whole.level == level], show(whole.levels[level])
    if len(rows) == 0:
        raise DataError(f"The data has no row of level {label}, whose cycle the fit follows.")
    time = whole.time[rows]
    if not time.is_unique:
        raise DataError(
            f"Level {label} has several rows in {time[time.duplicated()][0]}, but an equation takes one series. Add "
            "them up, or use VasicekFit, which takes grades inside the levels."
        )
    try:
        design, options = whole.on_rows(rows, time)
        design.basis = whole.design.basis
        design = design.coded_as(whole.reference.parts[level]) if whole.is_applied else design
        equation = ProbitAR(design, obligors=options.get("obligors"), exclude=options.get("exclude"), **settings)
    except DataError as error:
        raise DataError(f"In level {label}: {error}") from None
    return equation, rows[equation.sample.position]
