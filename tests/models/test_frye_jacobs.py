import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import defaultcycle as dc


def history(reference, name="moodys_recoveries_1983_2017"):
    table = pd.read_csv(reference / f"{name}.csv", index_col="Anno")
    return pd.DataFrame({"rate": table["DR_SG"], "lgd": 1 - table["RR"]})


@pytest.mark.parametrize(("name", "c"), [("moodys_recoveries_1983_2017", 2.0), ("altman_2005_recoveries", 2.4)])
def test_the_published_series(reference, name, c):
    data = history(reference, name)
    fit = dc.FryeJacobs.from_formula("lgd ~ rate", data).fit()
    assert_allclose([fit.params["lgd_cycle"], fit.bse["lgd_cycle"]], [c, 0.4], atol=0.05)
    assert fit.params["lgd"] == pytest.approx(np.average(data["lgd"], weights=data["rate"]))
    assert fit.params["sigma2"] == pytest.approx(np.mean(fit.resid**2))
    assert fit.rho == pytest.approx(dc.VasicekFit.from_formula("rate ~ 1", data).fit().params["rho"], rel=1e-5)


def test_it_is_a_model_like_the_others(reference):
    data, new = history(reference), pd.DataFrame({"rate": [0.01, 0.1]})
    model = dc.FryeJacobs.from_formula("lgd ~ rate", data, exclude=[2009])
    fit = pickle.loads(pickle.dumps(model.fit(cov_type="HAC", cov_kwds={"maxlags": 2})))
    assert fit.params.equals(dc.FryeJacobs(data["lgd"], data["rate"], exclude=[2009]).fit().params)
    assert fit.nobs == len(data) - 1
    book = pd.DataFrame({"exposure": [1], "lgd": fit.params["lgd"], "lgd_cycle": fit.params["lgd_cycle"]})
    losses = dc.loss.large_portfolio(book, pd=fit.pd, rho=fit.rho).ppf(dc.Vasicek(fit.pd, fit.rho).cdf(new["rate"]))
    assert_allclose(fit.get_prediction(new).predicted_mean, losses / new["rate"])
    assert_allclose(fit.apply(data.loc[2000:]).predict(new), fit.predict(new))
    assert model.fit_constrained("lgd_cycle = 1").llf < fit.llf
    assert "In a downturn" in str(fit.summary())
    assert fit.plot(Figure().subplots()).axes[0].has_data()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(100 * lgd) ~ rate", "not in percent"),
        ("lgd ~ I(100 * rate)", "between 0 and 1"),
        ("lgd ~ 1", "one regressor"),
    ],
)
def test_bad_input(reference, formula, message):
    with pytest.raises(dc.DataError, match=message):
        dc.FryeJacobs.from_formula(formula, history(reference))
