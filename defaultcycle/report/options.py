"""What the user asked the report for."""

from dataclasses import dataclass, field
from typing import Any

FILES = {
    "history": "a period column, and obligors and defaults or default_rate; maybe rating, segment and recession",
    "portfolio": "exposure, and maybe lgd, count, rating, segment, pd and id; maturity gives a provision",
    "macro": "a period column and numeric series; spread and recession feed the recession probit",
    "migrations": "rating histories (id, date, rating), or counts (period, rating_from, rating_to, count)",
}
MONTH_END = ("as_of", "stage_ratio", "stage_floor", "low_risk", "previous", "save_provision")
SUFFIXES = (".html", ".xlsx", ".json", ".csv", ".tex")
EXAMPLES = ("banks", "lending", "ratings")
#: ProbitAR's options under each name that ``--model`` takes, the paper's first.
SPECIFICATIONS: dict[str, dict[str, Any]] = {
    "ProbitAR": {},
    "ProbitAR-t": {"lags": "auto", "dist": "t"},
    "ProbitAR-t-seasonal": {"lags": "auto", "dist": "t", "seasonal": True},
}
MODEL_NAMES = ("VasicekFit", *SPECIFICATIONS, "GammaPoissonMixture", "ERPoissonMixture")


@dataclass(frozen=True)
class Options:
    """`files` maps roles to paths, `scenarios` names to paths, and `columns` our names to the files'.

    `where` maps columns to the values whose rows are kept, and `reading` goes to `read_table`.
    """

    files: dict[str, str]
    example: str
    level: float
    steps: int | None
    regressors: list[str] | None
    scenarios: dict[str, str] = field(default_factory=dict)
    weights: list[str] = field(default_factory=list)
    exclude: list[slice] = field(default_factory=list)
    pd_horizon: str | None = None
    where: dict[str, list[str]] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    percent: list[str] = field(default_factory=list)
    reading: dict[str, Any] = field(default_factory=dict)
    command: str = ""
    model: str | None = None
    sheets: list[str] = field(default_factory=list)
    rate_horizon: str | None = None
    default_rating: str | None = None
    #: The flags of the provision that were given, by name.
    month_end: dict[str, Any] = field(default_factory=dict)
