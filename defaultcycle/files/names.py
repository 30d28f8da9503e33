"""Column names, and what the common ones tell about a column."""

import re

from defaultcycle.tables.periods import TIME_NAMES

COUNTS = {"obligors", "defaults", "count"}
AMOUNTS = {"exposure", "ead"}
NUMBERS = COUNTS | AMOUNTS | {"pd", "lgd", "lgd_sd", "rho", "hazard", "default_rate", "recession"}
DATES: tuple[str, ...] = (
    *TIME_NAMES,
    "as_of_date",
    "as_of",
    "reporting_date",
    "time",
    "datum",
    "jahr",
    "quartal",
    "monat",
)
DATES += (
    "fecha",
    "periodo",
    "período",
    "periode",
    "période",
    "data",
    "année",
    "año",
    "anno",
    "trimestre",
    "fiscal_year",
)
COMMON_NAMES = {*NUMBERS, *DATES, "id", "rating", "sector", "rating_from", "rating_to"}
_LABEL = re.compile(r"(^|_)(id|rating|grade|sector|name|code|account|country|region|segment)(_from|_to)?$")
_EVENT = r"matur(ity|es)|expir(y|es|ation)|originat(ion|ed)|due|f(ä|ae)lligkeit"
_EVENT_DATE = re.compile(rf"(\w+_)?({_EVENT})(_(date|dt|on|year|quarter|month))?|date_of_({_EVENT})")
_DEFAULT_COUNT = re.compile(r"(\w+_)?(defaults|defaulted|failures|count)(_(n|no|number))?")


def is_event(name: str) -> bool:
    """Whether a column says when something happens to a loan, and so is never a table's period."""
    return bool(_EVENT_DATE.fullmatch(name))


def is_date(name: str) -> bool:
    """Whether a name promises dates, so that a number such as 45657 or 20241231 is one."""
    return name in DATES or name.endswith("_date") or is_event(name)


def counts_events(name: str) -> bool:
    """Whether a column counts things of which there are often none."""
    return bool(_DEFAULT_COUNT.fullmatch(name))


def is_label(name: str) -> bool:
    """Whether a column holds labels, such as ids or grades, even where they are written in digits."""
    return bool(_LABEL.search(name))
