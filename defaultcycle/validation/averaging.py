"""The outlook that averages several models of one class.

Given the weights w_m, the averaged law of the future is the mixture of the models' laws. A Gaussian law is itself a
mixture, of components c with the weights v_mc. So the average of such laws is one law of the same form,

    sum over m of w_m (sum over c of v_mc P_mc) = sum over the pairs (m, c) of (w_m v_mc) P_mc,                  (1)

whose regressors are those of all the models, each with the coefficient 0 in a model that lacks it. A loss distribution
then takes one run of the engine, and not one for each model. Other laws stay separate parts of the outlook.

The models were fitted on the same periods, and each one's long run is near those periods' average. So the joined law
takes the past of the best model that has one. Own PDs then get one shift for all the models, and their mean curves are
scaled to what the models' own shifts give.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.outlook.draws import DrawAxis, digest
from defaultcycle.outlook.law import Law, Part, ratio_or_one
from defaultcycle.outlook.loans import Loans, Regressors
from defaultcycle.outlook.long_run import LongRun, SampleLongRun
from defaultcycle.outlook.outlook import Outlook
from defaultcycle.outlook.processes.factor import Factor, Stationary
from defaultcycle.outlook.processes.gaussian import GaussianLaw, PastFactor, StationaryProbits

Arrays = TypeVar("Arrays", Factor, Stationary)


def average(laws: Sequence[Law], names: Sequence[Sequence[str]], weights: Array) -> Outlook:
    """Return the mixture of the models' `laws`, the best first, as one scenario. `names` has each one's regressors."""
    gaussian = [law for law in laws if isinstance(law, GaussianLaw)]
    grades = laws[0].regressors.grades()
    if len(gaussian) < max(len(laws), 2) or not all(law.regressors.grades().equals(grades) for law in laws):
        return Outlook([Part(law, float(weight), (), float(weight)) for law, weight in zip(laws, weights)])
    # ProbitAR's regressors have gone into its factor, which leaves it no coefficients.
    names = [own if law.coefficients.size else [] for law, own in zip(gaussian, names)]
    regressors = _AllRegressors([law.regressors for law in laws], names)
    coefficients = np.vstack([regressors.padded(law.coefficients, own) for law, own in zip(gaussian, names)])
    loading = np.vstack([law.loading for law in gaussian])

    sources = [law.draws.source for law in laws if law.draws.source is not None]
    draws = DrawAxis(
        _joint_weights(weights, [law.draws.weights for law in laws]), digest(*sources) if sources else None
    )
    stationary = StationaryProbits(
        regressors=regressors,
        draws=draws,
        process=_concatenated([_process(law.long_run) for law in laws]),
        coefficients=coefficients,
        loading=loading,
        steps=laws[0].steps,
    )
    joined = _AveragedLaw(
        members=tuple(zip(weights, gaussian)),
        periods=laws[0].periods,
        history=laws[0].history,
        name=f"{laws[0].name}, average of {len(laws)} models",
        long_run=_long_run(stationary, [law.long_run for law in laws], names, regressors),
        factor=_joined_factor([law.factor for law in gaussian], weights),
        from_mean_start=_joined_factor([law.from_mean_start or law.factor for law in gaussian], weights),
        coefficients=coefficients,
        loading=loading,
    )
    return Outlook.of(joined)


@dataclass(frozen=True, kw_only=True)
class _AveragedLaw(GaussianLaw):
    """The law (1) of some `members`, each a weight and a law."""

    members: tuple[tuple[float, GaussianLaw], ...]

    def hazards(self, loans: Loans) -> Array:
        hazards, joined = super().hazards(loans), self.probits(loans)
        if not (joined.shift.any() and self.coefficients.size):  # Models without coefficients share their past.
            return hazards
        own = sum(weight * law.probits(loans).closed_form(self.steps).mean_rates for weight, law in self.members)
        return np.asarray(
            np.minimum(hazards * ratio_or_one(np.asarray(own), joined.closed_form(self.steps).mean_rates), 1)
        )


def _joint_weights(of_models: Array, within: Sequence[Array]) -> Array:
    """Return the weights w_m v_mc of (1)."""
    joint = np.concatenate([weight * own for weight, own in zip(of_models, within)])
    return np.asarray(joint / joint.sum())


def _concatenated(parts: Sequence[Arrays]) -> Arrays:
    """Join the parts' arrays. Of a field that is a count or a flag, the largest value covers them all."""
    by_field = {field.name: [getattr(part, field.name) for part in parts] for field in fields(parts[0])}
    joined = {name: np.concatenate(own) if np.ndim(own[0]) else max(own) for name, own in by_field.items()}
    return type(parts[0])(**joined)


def _joined_factor(factors: Sequence[Factor], weights: Array) -> Factor:
    """Concatenate the models' components, and number their draws on from one model to the next."""
    first_draws = np.cumsum([0, *(factor.draw[-1] + 1 for factor in factors)])
    joined = _concatenated([replace(factor, draw=factor.draw + first) for factor, first in zip(factors, first_draws)])
    return replace(joined, weights=_joint_weights(weights, [factor.weights for factor in factors]))


def _process(long_run: LongRun) -> Stationary:
    """Return the stationary laws of a Gaussian law's draws."""
    stationary = long_run.stationary if isinstance(long_run, SampleLongRun) else long_run
    assert isinstance(stationary, StationaryProbits)
    return stationary.process


def _long_run(
    stationary: LongRun, long_runs: Sequence[LongRun], names: Sequence[Sequence[str]], regressors: "_AllRegressors"
) -> LongRun:
    """Return the long run of the joined law: that of the first model with a past or, if none has one, `stationary`."""
    with_past = [(found, own) for found, own in zip(long_runs, names) if isinstance(found, SampleLongRun)]
    if not with_past:
        return stationary
    best, own = with_past[0]
    assert isinstance(best.past, PastFactor)
    return SampleLongRun(
        regressors=regressors,
        draws=stationary.draws,
        past=replace(best.past, coefficients=regressors.padded(best.past.coefficients[None], own)[0]),
        stationary=stationary,
        moves_own_pds=any(found.moves_own_pds for found, _ in with_past),
    )


class _AllRegressors(Regressors):
    """Every regressor of several models, once. Each is read through the first model that has it."""

    def __init__(self, models: Sequence[Regressors], names: Sequence[Sequence[str]]) -> None:
        self.names: list[str] = []
        self._sources: list[tuple[Regressors, list[int]]] = []
        for model, own in zip(models, names):
            new = [at for at, name in enumerate(own) if name not in self.names]
            if new or not self._sources:
                self.names += [own[at] for at in new]
                self._sources.append((model, new))

    def padded(self, coefficients: Array, names: Sequence[str]) -> Array:
        """Return a model's `coefficients`, draws by these `names`, with a 0 for each regressor that it lacks."""
        padded = np.zeros((len(coefficients), len(self.names)))
        padded[:, [self.names.index(name) for name in names]] = coefficients
        return padded

    def _side_by_side(self, read: Callable[[Regressors], Array]) -> Array:
        """Join the regressors that `read` gives for each model, which are on the last axis."""
        found = [read(model)[..., new] for model, new in self._sources]
        shape = np.broadcast_shapes(*(values.shape[:-1] for values in found))
        return np.concatenate([np.broadcast_to(values, (*shape, values.shape[-1])) for values in found], axis=-1)

    def grades(self) -> pandas.DataFrame:
        return self._sources[0][0].grades()

    def columns(self, frame: pandas.DataFrame, own_pds: bool) -> list[Any]:
        return list(dict.fromkeys(name for model, _ in self._sources for name in model.columns(frame, own_pds)))

    def covers(self, rows: pandas.DataFrame) -> bool:
        return all(model.covers(rows) for model, _ in self._sources)

    def matrix(self, rows: pandas.DataFrame) -> Array:
        return self._side_by_side(lambda model: model.matrix(rows))

    def past_matrix(self, rows: pandas.DataFrame) -> Array:
        return self._side_by_side(lambda model: model.past_matrix(rows))

    def mean_matrix(self, rows: pandas.DataFrame) -> Array:
        return self._side_by_side(lambda model: model.mean_matrix(rows))

    def reference(self, rows: pandas.DataFrame) -> Array:
        return self._side_by_side(lambda model: model.reference(rows))

    def change(self, rows: pandas.DataFrame) -> Array:
        return self._side_by_side(lambda model: model.change(rows))

    def past_change(self, rows: pandas.DataFrame) -> Array:
        return self._side_by_side(lambda model: model.past_change(rows))

    def level(self, rows: pandas.DataFrame) -> Array:
        return self._sources[0][0].level(rows)

    def past_level(self, rows: pandas.DataFrame) -> Array:
        return self._sources[0][0].past_level(rows)
