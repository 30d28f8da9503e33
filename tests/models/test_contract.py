"""What every model promises. A new model joins by adding itself to `cases.CASES`."""

import csv
import io
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary2 import summary_col

import defaultcycle as dc

HOSTILE = "=1+<b>&_%^~{x},y"


def where(condition):
    return pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in CASES.items() if condition(c)])


every = where(lambda case: True)
with_counts = where(lambda case: "obligors" in case.columns)
with_macro = where(lambda case: "macro" in case.regressors)


def spoil(case, name, value):
    """The data with one bad value in the middle, and that row's label."""
    data = case.data.astype({name: object if isinstance(value, str) else float})
    data.loc[data.index[len(data) // 2], name] = value
    return data, str(data.index[len(data) // 2])


def test_every_model_has_a_case():
    exported = (getattr(dc, name) for name in dc.__all__)
    models = {item for item in exported if isinstance(item, type) and issubclass(item, LikelihoodModel)}
    # The cases take any regressors, and forecast defaults. FryeJacobs does neither, and has tests of its own.
    assert models == {case.model for case in CASES.values()} | {dc.FryeJacobs}


@every
def test_is_a_statsmodels_result(case, capsys):
    results = case.fit()
    assert capsys.readouterr() == ("", "")
    assert isinstance(results, LikelihoodModelResults)
    assert isinstance(results, ResultsWrapper)
    assert results.converged
    assert results.llf == results.model.loglike(results.params)
    assert results.aic == pytest.approx(2 * len(results.params) - 2 * results.llf)
    assert results.bic == pytest.approx(np.log(results.nobs) * len(results.params) - 2 * results.llf)
    intervals = results.conf_int()
    assert list(results.bse.index) == list(intervals.index) == list(results.params.index)
    assert (intervals[0] < results.params).all()
    assert (results.params < intervals[1]).all()


@every
def test_constructor_and_formula_agree(case):
    one, other = case.fit(), case.from_arrays()
    assert_allclose(one.params, other.params, rtol=1e-6)
    assert_allclose(one.bse, other.bse, rtol=1e-5)
    assert one.llf == pytest.approx(other.llf, abs=1e-8)


@every
def test_score_and_hessian_agree_with_loglike(case):
    results = case.fit()
    model, se = results.model, results.bse.to_numpy()
    point = results.params.to_numpy() + 0.1 * se * np.cos(np.arange(len(se)))
    steps = np.diag(1e-4 * se)
    score = np.array([model.loglike(point + h) - model.loglike(point - h) for h in steps]) / 2e-4
    hessian = np.array([(model.score(point + h) - model.score(point - h)) * se for h in steps]) / 2e-4
    assert_allclose(model.score(point) * se, score, rtol=1e-5, atol=1e-5)
    assert_allclose(model.hessian(point) * np.outer(se, se), hessian, rtol=1e-4, atol=1e-4)


@every
def test_order_of_rows_and_columns_changes_nothing(case):
    shuffled = case.data.sample(frac=1, random_state=0).iloc[:, ::-1]
    one, other = case.fit(), case.fit(shuffled)
    assert_allclose(one.params, other.params, rtol=1e-6)
    assert_allclose(one.predict().sort_index(), other.predict().sort_index(), rtol=1e-6)
    assert_allclose(case.predict(one, case.data).sort_index(), case.predict(one, shuffled).sort_index(), rtol=1e-12)


@every
def test_inputs_are_neither_changed_nor_kept(case):
    data = case.data.copy()
    results = case.fit(data)
    before = results.predict()
    results.summary()
    case.predict(results, data)
    pd.testing.assert_frame_equal(data, case.data)
    data.iloc[:] = data.iloc[::-1].to_numpy()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(), before, rtol=1e-12)


@every
def test_summary_keeps_text_as_text_in_four_formats(case):
    data = case.data.rename(columns={case.response: HOSTILE})
    results = case.fit(data, case.formula.replace(case.response, f"Q({HOSTILE!r})", 1))
    summary = results.summary()
    assert all(name in summary.as_text() for name in [HOSTILE, *results.params.index])
    assert "=1+&lt;b&gt;&amp;_%^~{x},y" in summary.as_html()
    assert r"=1+\textless{}b\textgreater{}\&\_\%\textasciicircum{}\textasciitilde{}\{x\},y" in summary.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert "'" + HOSTILE in cells
    assert set(results.params.index) <= set(cells)
    assert summary.tables[-1 if case.by_rating else 1].data[1][0] == results.params.index[0]


@every
def test_summary_col(case):
    results = case.fit()
    table = summary_col([results, results], model_names=["one", "two"]).tables[0]
    assert table.loc[results.params.index[-1], "two"].startswith(f"{results.params.iloc[-1]:.4f}")


@every
def test_t_and_wald_tests(case):
    results = case.fit()
    name = results.params.index[-1]
    z = (results.params[name] - 0.01) / results.bse[name]
    assert np.ravel(results.t_test(f"{name} = 0.01").tvalue)[0] == pytest.approx(z)
    assert float(results.wald_test(f"{name} = 0.01").statistic) == pytest.approx(z * z)
    assert float(results.f_test(f"{name} = 0.01").statistic) == pytest.approx(z * z)


def test_saved_in_one_process_predicts_in_another(tmp_path):
    fits = {name: case.fit() for name, case in CASES.items()}
    for name, results in fits.items():
        results.save(tmp_path / f"{name}.fit")
        pd.to_pickle([] if CASES[name].by_rating else [CASES[name].data], tmp_path / f"{name}.data")
    script = (
        "import pathlib, sys, pandas, defaultcycle\n"
        "for path in pathlib.Path(sys.argv[1]).glob('*.fit'):\n"
        "    fit = defaultcycle.load(path)\n"
        "    out = fit.predict(*pandas.read_pickle(path.with_suffix('.data'))), str(fit.summary())\n"
        "    pandas.to_pickle(out, path.with_suffix('.out'))\n"
    )
    subprocess.run([sys.executable, "-c", script, str(tmp_path)], check=True)
    for name, results in fits.items():
        predicted, summary = pd.read_pickle(tmp_path / f"{name}.out")
        assert predicted.equals(CASES[name].predict(results, CASES[name].data))
        assert summary == str(results.summary())


@every
def test_a_saved_fit_names_one_function_and_no_class(case):
    for results in (case.fit(), case.from_arrays()):
        content = pickle.dumps(results, protocol=2)
        assert [arg for op, arg, _ in pickletools.genops(content) if op.name == "GLOBAL"] == ["defaultcycle _restore"]
        assert pickle.loads(content).llf == results.llf


@every
def test_a_misspelt_option_is_refused(case):
    with pytest.raises(TypeError, match="obligor"):
        case.build(obligor="obligors")


@every
def test_empty_and_short_tables(case):
    with pytest.raises(dc.DataError, match="empty"):
        case.fit(case.data.iloc[:0])
    with pytest.raises(dc.DataError, match="too few periods"):
        case.fit(case.data.iloc[:2])


@every
def test_a_missing_response_inside(case):
    data = case.data.copy()
    row = data.index[len(data) // 2]
    data[case.response] = data[case.response].mask(data.index == row)
    with pytest.raises(dc.DataError, match=rf"'{case.response}' is missing in row {row}"):
        case.fit(data)


@with_counts
@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("defaults", 1e6, "exceed"),
        ("defaults", -1, "negative"),
        ("defaults", 2.5, "whole"),
        ("defaults", "12", "text"),
        ("obligors", -5, "negative"),
        ("obligors", 1999.5, "whole"),
        ("obligors", np.nan, "missing"),
        ("obligors", np.inf, "finite"),
    ],
)
def test_bad_counts(case, name, value, cause):
    data, row = spoil(case, name, value)
    with pytest.raises(dc.DataError, match=rf"'{name}'.* row {row}") as error:
        case.fit(data)
    assert cause in str(error.value)


@where(lambda case: case.response == "rate")
@pytest.mark.parametrize(("value", "cause"), [(2.5, "percent"), (0, "obligors="), (-0.1, "negative")])
def test_bad_rates(case, value, cause):
    data, row = spoil(case, "rate", value)
    with pytest.raises(dc.DataError, match=rf"'rate'.* row {row}.*{cause}"):
        case.fit(data)


@with_macro
@pytest.mark.parametrize("value", [np.nan, np.inf, "n/a", "1.5"])
def test_bad_regressors(case, value):
    data, row = spoil(case, "macro", value)
    with pytest.raises(dc.DataError, match=rf"'macro'.* row {row}"):
        case.fit(data)


@with_macro
def test_collinear_regressors(case):
    with pytest.raises(dc.DataError, match=r"collinear.*'twice'.*'macro'"):
        case.fit(case.data.assign(twice=2 * case.data.macro), case.formula + " + twice")


@with_macro
def test_new_data_without_a_column(case):
    with pytest.raises(dc.DataError, match="'macro'"):
        case.fit().predict(case.data.drop(columns="macro"))


@where(lambda case: "rating" in case.regressors)
def test_a_rating_that_the_fit_never_saw(case):
    book = pd.DataFrame({"rating": ["A", "ZZ"], "macro": 0.0, "exposure": 1.0}, index=["x", "y"])
    results = case.fit()
    for use in (results.predict, results.loss_distribution):
        with pytest.raises(dc.DataError, match=r"'rating' is 'ZZ' in row y"):
            use(book)


@every
def test_plot_draws_on_the_given_axes(case):
    figure = Figure()
    ax = figure.subplots()
    assert case.fit().plot(ax=ax) is figure
    assert ax.has_data()
    figure.savefig(io.BytesIO(), format="png")
