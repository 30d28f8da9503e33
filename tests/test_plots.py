import io

import matplotlib as mpl
import numpy as np
import pandas as pd
from cases import CASES, SERIES
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import defaultcycle as dc

mpl.use("Agg")
BOOK = pd.DataFrame({"exposure": [1, 2, 9], "count": [50, 20, 1]}, index=["_a", r"$\frac$", "c"])


def test_overlaid_losses_mark_their_measures():
    ax, laws = (
        Figure().subplots(),
        [dc.loss.gaussian_copula(BOOK, pd=0.05, rho=0.2), dc.loss.large_portfolio(BOOK, pd=0.05, rho=0.2)],
    )
    for law, label in zip(laws, BOOK.index):
        law.plot(ax, level=0.99, label=label).savefig(io.BytesIO(), format="png")
    marked = [line.get_xdata()[0] for line in ax.lines if line.get_marker() != "None"]
    assert_allclose(
        marked, np.ravel([[law.mean(), law.value_at_risk(0.99), law.expected_shortfall(0.99)] for law in laws])
    )
    assert ax.get_yscale() == "log"
    assert len(ax.get_legend().get_texts()) == 5


def test_contributions_are_drawn_largest_first():
    losses = dc.loss.gaussian_copula(BOOK, pd=0.05, rho=0.2)
    figure = losses.plot_contributions(top=2)
    figure.savefig(io.BytesIO(), format="png")
    assert_allclose([bar.get_width() for bar in figure.axes[0].patches], losses.contributions(0.999).nlargest(2))


def test_model_plots_show_the_fits_numbers():
    vasicek, autoregression, probit = (CASES[name].fit() for name in ("vasicek-counts", "ar-two-step", "probit"))
    assert_allclose([bar.get_height() for bar in vasicek.plot().axes[0].patches], vasicek.factor)
    assert_allclose(autoregression.plot(steps=3).axes[0].lines[1].get_ydata()[1:], autoregression.forecast(3))
    ax = probit.plot().axes[0]
    assert len(ax.patches) == np.sum(np.diff(SERIES.recession, prepend=0) == 1)
    assert_allclose(ax.lines[1].get_ydata()[1:], probit.forecast())
