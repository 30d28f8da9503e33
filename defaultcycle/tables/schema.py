"""The columns of portfolios, histories, scenarios and migrations: each one's name, aliases, unit, range and default.

The library, the command, their messages and ``docs/reference/columns.md`` all read this. It imports no library, so that
the command's help answers at once.
"""

from math import inf
from typing import Literal, NamedTuple

#: What a column holds, which decides how it is checked and which units its header may name.
Kind = Literal["money", "count", "fraction", "rate", "years", "days", "number", "flag", "date", "label"]


class Field(NamedTuple):
    """One column. `default` stands in if it is absent, and `without` says what that means."""

    name: str
    kind: Kind
    meaning: str
    aliases: tuple[str, ...] = ()
    default: float | str | None = None
    without: str = ""
    low: float = 0.0
    high: float = inf


def _by_name(*fields: Field) -> dict[str, Field]:
    return {field.name: field for field in fields}


_PERIOD = Field("period", "date", "A year, a quarter, a month or a date")
_RATING = Field("rating", "label", "The grade", ("grade", "rating_grade"))
_SEGMENT = Field("segment", "label", "Which cycle the loans follow")
_SECTOR = Field("sector", "label", "Stands in for a missing `segment`", ("industry",))
_ID = Field(
    "id",
    "label",
    "Names a loan or an obligor",
    ("loan_id", "obligor_id", "loan", "obligor", "customer_id", "borrower_id", "issuer_id"),
)
_RECESSION = Field("recession", "flag", "1 in a recession", ("usrec", "nber_rec"))

#: What a loss distribution reads.
LOSS = _by_name(
    Field("exposure", "money", "Exposure at default", ("ead", "exposure_at_default")),
    Field("lgd", "fraction", "Mean loss given default", ("loss_given_default",), 1.0, "the whole exposure is lost"),
    Field("lgd_sd", "fraction", "The standard deviation of a beta-distributed LGD", default=0.0),
    Field("lgd_cycle", "number", "How far the LGD moves with defaults: 1 is Frye and Jacobs's", default=0.0),
    Field("count", "count", "Identical obligors in the row", default=1.0),
    Field("obligor", "label", "Rows that share it share one asset return"),
)
#: What a provision reads besides.
PROVISION = _by_name(
    Field(
        "maturity",
        "years",
        "Years to run, or a date",
        ("maturity_date", "remaining_maturity"),
        without="there is no provision",
        high=40,
    ),
    Field("stage", "label", "1, 2 or 3", ("ifrs9_stage", "ifrs_9_stage", "ifrs_stage"), 1, "every loan is in stage 1"),
    # Rates have been a little below 0, but never so far.
    Field(
        "eir", "rate", "Effective interest a year", ("effective_interest_rate",), 0.0, "losses are not discounted", -0.1
    ),
    Field(
        "amortisation",
        "label",
        "`bullet`, `linear` or `annuity`",
        ("amortization",),
        "bullet",
        "every loan is repaid at maturity (bullet)",
    ),
    Field("prepayment", "fraction", "The share repaid early in a year", (), 0.0, "nothing is repaid early"),
    Field("undrawn", "money", "An undrawn commitment", ("undrawn_amount",), 0.0, "there are no undrawn commitments"),
    Field(
        "ccf",
        "fraction",
        "The share of that which is drawn at default",
        ("credit_conversion_factor",),
        1.0,
        "commitments are drawn in full at default",
    ),
    Field(
        "cancellable",
        "flag",
        "Under CECL, such a commitment gets no allowance",
        ("unconditionally_cancellable", "cancelable"),
        0.0,
    ),
    Field(
        "days_past_due",
        "days",
        "Over 30 is at least stage 2, and over 90 stage 3",
        ("dpd", "days_overdue", "days_in_arrears"),
        0.0,
        "no loan is past due",
    ),
    Field("reporting_date", "date", "Starts the clock", ("as_of_date", "as_of", "report_date", "snapshot_date")),
)
#: What the library reads of a portfolio by name. Its PDs and labels are named by arguments and by formulas.
BOOK = (
    LOSS
    | PROVISION
    | _by_name(
        Field("coupon", "fraction", "A bond's yearly coupon, in `bond_values`"),
        Field("currency", "label", "Is only checked: amounts are never converted", ("ccy", "currency_code")),
    )
)

#: The fields of each of the command's files.
ROLES = {
    "portfolio": _by_name(
        *(field for field in BOOK.values() if field.name != "coupon"),
        Field("pd", "fraction", "The long-run PD", ("probability_of_default",), without="PDs come from the history"),
        Field(
            "origination_pd",
            "fraction",
            "For staging: the yearly PD over the remaining life, as first expected",
            ("pd_at_origination", "pd_origination"),
        ),
        _RATING,
        _SEGMENT,
        _SECTOR,
        _ID,
    ),
    "history": _by_name(
        _PERIOD,
        Field("obligors", "count", "The number at risk", ("n_obligors", "number_of_obligors", "issuers")),
        Field("defaults", "count", "Their defaults", ("n_defaults", "number_of_defaults")),
        Field("default_rate", "fraction", "Stands in for those two"),
        _RATING,
        _SEGMENT,
        _SECTOR,
        _ID,
        _RECESSION,
    ),
    "macro": _by_name(_PERIOD, Field("spread", "number", "The yield curve's slope", low=-inf), _RECESSION),
    "scenario": _by_name(_PERIOD, Field("scenario", "label", "Tells a file's scenarios apart", ("scenario_name",))),
    "migrations": _by_name(
        _PERIOD,
        _ID,
        _RATING,
        Field("rating_from", "label", "The grade at the period's start", ("from_rating",)),
        Field("rating_to", "label", "The grade at its end", ("to_rating",)),
        Field("count", "count", "The obligors that moved so", ("n", "number"), 1.0, "each row is one obligor"),
        _RECESSION,
    ),
}

#: The fields that ``--percent`` takes.
FRACTIONS = tuple(
    dict.fromkeys(f.name for fields in ROLES.values() for f in fields.values() if f.kind in ("fraction", "rate"))
)

_UNITS = {"fraction": "0 to 1", "rate": "A fraction", "flag": "0 or 1", "count": "Whole, from 0", "money": "Money"}


def reference_table(fields: dict[str, Field]) -> str:
    """Return the manual's table of some fields, in Markdown."""
    lines = ["| Column | Meaning | Unit and range | Default | Also read |", "|---|---|---|---|---|"]
    for field in fields.values():
        unit = _UNITS.get(field.kind, "" if field.kind in ("label", "date") else field.kind.capitalize())
        unit += f", from {field.low:g}" if field.low not in (0, -inf) else ""
        unit += f", to {field.high:g}" if field.high < inf else ""
        default = "" if field.default is None else f"{field.default:g}" if field.kind != "label" else field.default
        aliases = ", ".join(f"`{alias}`" for alias in field.aliases)
        lines.append(f"| `{field.name}` | {field.meaning} | {unit} | {default} | {aliases} |")
    return "\n".join(lines)
