"""What ``lgd_cycle`` adds to next year's capital, the stress test and the provision."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas

from defaultcycle.loss.distribution import LossDistribution
from defaultcycle.report.analysis.answers import Answer, Stress
from defaultcycle.report.analysis.fits import Fits
from defaultcycle.report.analysis.provision import Provision


def with_constant_lgds(loans: dict[str, Any]) -> dict[str, Any]:
    """Return an outlook's arguments with an ``lgd_cycle`` of 0."""
    book = loans["portfolio"]
    return loans | {
        "portfolio": replace(book, frame=book.frame.assign(lgd_cycle=0.0), lgd_cycle=np.zeros(len(book.lgd)))
    }


def lgd_effect(
    answer: Answer, stress: Stress | None, provision: Provision | None, fits: Fits, level: float
) -> pandas.DataFrame:
    """Return each figure with ``constant`` LGDs and with ``moving`` ones, and what that has ``added``."""
    year: list[LossDistribution] = [
        answer.outlook.loss_distribution(**with_constant_lgds(answer.fit.loans)),
        answer.losses,
    ]
    rows = {
        "Next year's expected loss": [losses.mean() for losses in year],
        "Next year's VaR": [losses.value_at_risk(level) for losses in year],
        "Next year's capital (VaR less EL)": [losses.economic_capital(level) for losses in year],
    }
    if stress is not None:
        loans = with_constant_lgds(fits["ProbitAR"].loans)
        for name, outlook in stress.outlooks.items():
            rows[f"Expected loss under {name!r}"] = [
                outlook.loss_distribution(**loans).mean(),
                stress.losses[name].mean(),
            ]
    if provision is not None:
        constant = provision.outlook.expected_credit_loss(**with_constant_lgds(provision.loans))
        rows["Provision"] = [constant.total, provision.ecl.total]
    table = pandas.DataFrame.from_dict(rows, orient="index", columns=["constant", "moving"])
    return table.assign(added=table["moving"] - table["constant"])
