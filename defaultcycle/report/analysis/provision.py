"""The report's provision: the loans' stages, their expected credit loss, and its movement since the last one."""

from dataclasses import dataclass, replace
from typing import Any

import pandas

from defaultcycle.errors import DataError
from defaultcycle.outlook import Outlook
from defaultcycle.outlook.provision.clock import read_date
from defaultcycle.outlook.provision.movement import Movement
from defaultcycle.outlook.provision.result import ExpectedCreditLoss, load_provision
from defaultcycle.report.inputs.naming import need
from defaultcycle.tables.columns import column, scalar


@dataclass(frozen=True)
class Provision:
    """The expected credit loss, the `model` whose outlook it rests on, and any `stages` and `movement`."""

    model: str
    ecl: ExpectedCreditLoss
    stages: pandas.DataFrame | None
    movement: Movement | None
    #: The outlook and its arguments, from which the `ecl` came.
    outlook: Outlook
    loans: dict[str, Any]

    @classmethod
    def of(cls, model: str, outlook: Outlook, loans: dict[str, Any], flags: dict[str, Any]) -> "Provision":
        """Provide for the `loans`, which are an outlook's arguments, as the `flags` of ``Options.month_end`` say."""
        loans, stages = loans | {"as_of": read_date("--as-of", flags.get("as_of"))}, None
        book = loans["portfolio"]
        need(book.frame, "portfolio", "maturity")
        if "stage_ratio" in flags:
            need(book.frame, "portfolio", "origination_pd")
            if not flags["stage_ratio"] >= 1:
                raise DataError("--stage-ratio must be at least 1, such as 2 for a PD that has doubled.")
            floor = float(scalar("--stage-floor", flags.get("stage_floor", 0)).fractions())
            low_risk = float(scalar("--low-risk", flags.get("low_risk", 0)).fractions())
            policy = {"ratio": flags["stage_ratio"], "floor": floor, "low_risk": low_risk}
            stages = outlook.stages(origination="origination_pd", **policy, **loans)
            loans["portfolio"] = replace(book, frame=book.frame.assign(stage=stages["stage"].to_numpy()))
        elif flags.keys() & {"stage_floor", "low_risk"}:
            raise DataError("--stage-floor and --low-risk are parts of a staging policy, which needs --stage-ratio.")
        if flags.keys() & {"previous", "save_provision"} and book.frame.index.name != "id":
            need(book.frame, "portfolio", "id")
            ids = column(book.frame, "id")
            ids.refuse(book.frame["id"].duplicated().to_numpy(), "a movement matches loans by id; give each its own")
        ecl = outlook.expected_credit_loss(**loans)
        return cls(
            model,
            ecl,
            stages,
            ecl.movement(load_provision(flags["previous"])) if "previous" in flags else None,
            outlook,
            loans,
        )

    @property
    def by_reason(self) -> pandas.DataFrame | None:
        """The rows, the exposure and the ECL for each reason of a stage."""
        if self.stages is None:
            return None
        table = self.ecl.table[["exposure", "ecl"]].assign(rows=1)
        keys = [self.stages[name].to_numpy() for name in ("stage", "reason")]
        return table.groupby(keys).sum().rename_axis(["stage", "reason"])[["rows", "exposure", "ecl"]]
