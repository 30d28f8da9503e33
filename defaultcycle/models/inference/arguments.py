"""Arguments that statsmodels takes and we do not. Each is refused with our way to do the same."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

from defaultcycle.errors import UnknownArgumentError

_OUR_WAYS = {
    "exposure offset weights freq_weights var_weights": (
        "Give the number at risk to the model as obligors=, or as count= for migrations. Predictions are then rates. "
        "To hold a known coefficient, use fit_constrained."
    ),
    "missing": "Pass it to from_formula, or drop the rows first. Missing values at the sample's ends are trimmed.",
    "hasconst check_rank": "The regressors are always checked for a constant, and for collinearity.",
    "dates freq groups": "Periods are read from the index, from a column of dates, or from period=.",
    "trend deterministic seasonal": "Write a trend or seasonal dummies in the formula. ProbitAR has seasonal=.",
    "hold_back": "Leave periods out with exclude=.",
    "order": "The order of the autoregression is lags= in ProbitAR, and ar= in VasicekFit.",
    "eval_env": "Give the formula's functions and objects as context=.",
    "drop_cols": "Leave those terms out of the formula.",
    "method optim_method full_output retall callback fargs tol gtol xtol skip_hessian warn_convergence": (
        "Each model has its own search. Steer it with start_params=, maxiter= and disp=, and read `converged`."
    ),
    "transform which linear average agg_weights": (
        "predict takes the formula's raw columns and gives probabilities. model.predict(params, matrix) takes "
        "regressors that are coded already, and get_prediction adds intervals."
    ),
    "row_labels": "Predictions carry the index of exog.",
    "exog_oos": "Give the regressors of the periods after the sample as exog=, by date.",
    "cols": "Select rows of the result with .loc.",
    "invcov df_constraints": "Give another covariance as cov_p=, or fit with cov_type=.",
    "remove_data": "A fit keeps its data, because forecasts and intervals are computed from it.",
    "slim": "Remove what you do not want from the summary's `tables`.",
    "copy_initialization": "The state of the cycle is always filtered from the whole history.",
}
_OUR_WAY = {name: way for names, way in _OUR_WAYS.items() for name in names.split()}


def refuse_arguments(where: str, names: Iterable[str]) -> None:
    """Raise for the first of some keywords that `where` does not take, if there is any."""
    for name in names:
        raise UnknownArgumentError(
            f"{where} got an unexpected keyword argument {name!r}. {_OUR_WAY.get(name, '')}".strip()
        )


def explain_arguments(cls: type) -> None:
    """Make the constructor and the public methods that a class defines answer statsmodels' keywords with our way."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
            setattr(cls, name, _explaining(member, cls.__name__ if name == "__init__" else name))


def _explaining(method: Callable[..., Any], where: str) -> Callable[..., Any]:
    parameters = inspect.signature(method).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return method  # It passes its keywords on to another method, which answers for them.

    @wraps(method)
    def checked(*args: Any, **keywords: Any) -> Any:
        refuse_arguments(where, (name for name in keywords if name in _OUR_WAY and name not in parameters))
        return method(*args, **keywords)

    return checked
