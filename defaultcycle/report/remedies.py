"""The library's messages, for the command. A remedy that is a keyword becomes its flag, or goes if it has none."""

import re

_FLAGS = {"default": "--default-rating", "exclude": "--exclude", "steps": "--steps"}
#: The library's keywords that the command sets itself.
_OWN = (
    "ar|censor|conditional|context|corr|count|cov_type|dist|end|factor_by|frequency|grades|horizon|lags|long_run|loss_unit|"
    "method|missing|obligors|p_recession|pd|pd_periods|period|reversion|rho_by|scenario|seasonal|start|uncertainty|withdrawn"
)
#: The file reader names both, as in "pass decimal='.' or ',' (--decimal)".
_BOTH = re.compile(r"\b[a-z]+=(?:True or False|'\.' or ','| or [a-z]+=)? \((--[^)]*)\)")
_KEYWORD = re.compile(
    rf"(?<!--column )(?<!--where )(?<!--scenario )(?<!has )(?<![\w'\"-])({_OWN})="
    r"|\bdc\.\w|\(\)|Series\.\w|\bcategorical\b"
)
_CLAUSE = re.compile(r"(?<=[.;]) (?=\S)")


def for_command(message: str) -> str:
    """Return a message whose remedies a user of the command can follow."""
    message = _BOTH.sub(r"\1", message)
    message = re.sub(rf"(?<![\w'\"-])({'|'.join(_FLAGS)})=(?=[\s.,;]|$)", lambda keyword: _FLAGS[keyword[1]], message)
    message = re.sub(r"\bexclude=\[([^]]*)\]", lambda periods: "--exclude " + re.sub("[',]", "", periods[1]), message)
    first, *others = _CLAUSE.split(message)
    kept = [first]
    for clause in others:
        if not _KEYWORD.search(clause):
            kept.append(clause)
        elif clause.endswith(".") and kept[-1].endswith(";"):
            kept[-1] = kept[-1][:-1] + "."
    return " ".join(kept)
