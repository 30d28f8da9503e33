"""The package's figures. Nothing is estimated here: each function draws the arrays that it is given.

Each draws on `ax`, or on a new figure if that is None, and returns the figure. matplotlib is imported on first use.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas

from defaultcycle._typing import Array
from defaultcycle.errors import require
from defaultcycle.numerics.normal import density, ndtri
from defaultcycle.tables.summary import brief

INK, BLUE, RED, GREY = "#222b38", "#2563a8", "#c2452d", "#8a94a3"
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
_SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
#: The bands of a fan chart, from the widest in.
_FAN = ("#dbe7f4", "#b3cbe6", "#86abd6")
#: More labels than this run into each other on a figure of half a page.
_MOST_TICKS = 7
#: A line of fewer points than this gets markers, as it would be hard to see.
_FEWEST_UNMARKED = 4
#: The axis of a probability reaches up to this, which leaves room for the legend above 100%.
_PROBABILITY_TOP = 1.15
#: A legend of many series takes a further column for each so many.
_LEGEND_ROWS = 6
#: A cell of a correlation map is dark beyond this absolute value, and its number is then written in white.
_DARK_CORRELATION = 0.6
#: A cdf is drawn through at most so many points, which is finer than a figure resolves.
_MOST_POINTS = 2000
#: The axis of a loss's tail goes down to the VaR's tail probability divided by this, so that the mark of ES shows.
_TAIL_MARGIN = 30
#: A bar's label is cut to so many characters, to leave room for the bars.
_LONGEST_LABEL = 30
#: The bars of a track record share so many points of width, and none is wider than the second.
_BARS_WIDTH, _WIDEST_BAR = 180, 8
#: Its axis stops at this multiple of the highest outcome or interval, lest one extreme VaR flatten all else.
_MOST_ABOVE = 2
#: The axis is then lengthened by this factor, for the legend.
_LEGEND_ROOM = 1.2


def _axes(ax: Any, title: str, xlabel: str = "", ylabel: str = "") -> Any:
    """Return `ax`, or the axes of a new figure, with the title, labels and style that all figures share."""
    if ax is None:
        ax = require("matplotlib.pyplot", "Plotting").subplots(figsize=(7.5, 4), layout="constrained")[1]
    ax.set_title(_plain(title), loc="left", fontsize="medium", fontweight="bold")
    ax.set(xlabel=_plain(xlabel), ylabel=_plain(ylabel), axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e4e7ec", linewidth=0.7)
    return ax


def _plain(label: Any) -> str:
    """A label that matplotlib shows as it is: not as mathematics, and not hidden for its leading underscore."""
    text = "".join(char if char.isprintable() else " " for char in str(label)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _percent(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{100 * value:.6g}%")


def _money(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: brief(value, 6))


def _time(ax: Any, periods: pandas.Index) -> Array:
    """Positions on the time axis: dates for periods, else the labels or their order."""
    if len(periods) == 1 and not ax.has_data():
        ax.set(xticks=[0], xticklabels=[_plain(periods[0])], xlim=(-1, 1))
        return np.zeros(1)
    if isinstance(periods, pandas.PeriodIndex):
        _mark_periods(ax, periods)
        return np.asarray(periods.start_time)
    ax.xaxis.get_major_locator().set_params(integer=True)
    return np.asarray(periods) if periods.dtype.kind in "iuf" else np.arange(len(periods))


def _mark_periods(ax: Any, periods: pandas.PeriodIndex) -> None:
    """A few ticks, named as years, or as periods where the axis spans too few years."""
    dates, annual = require("matplotlib.dates", "Plotting"), periods.freqstr[0] == "Y"
    ticks = dates.AutoDateLocator(minticks=1 if annual else 2, maxticks=_MOST_TICKS)
    if periods.freqstr[0] not in "MD":
        ticks.intervald[dates.MONTHLY] = [3, 6]

    def name(position: float, _number: int) -> str:
        day, by_year = dates.num2date(position), all(dates.num2date(tick).month == 1 for tick in ticks())
        return str(day.year if by_year and day.day == 1 else pandas.Period(day.date(), periods.freq))

    ax.xaxis.set(major_locator=ticks, major_formatter=name)


def _legend(ax: Any, **options: Any) -> Any:
    """Add the legend, on white so that it can be read over lines and hatching, and return the figure."""
    ax.legend(edgecolor="none", framealpha=0.9, fontsize="small", **options)
    return ax.figure


def _shade(ax: Any, periods: pandas.Index, flags: Array, label: str, **style: Any) -> None:
    """Shade each run of flagged periods, with one entry for the legend."""
    x = _time(ax, periods)
    gap = np.diff(x).min() if len(x) > 1 else 0 * x[0]
    changes = np.diff(np.concatenate([[0], flags, [0]]).astype(int))
    for number, (first, after) in enumerate(zip(np.flatnonzero(changes > 0), np.flatnonzero(changes < 0))):
        ax.axvspan(x[first] - gap / 2, x[after - 1] + gap / 2, linewidth=0, label=None if number else label, **style)


def mark_excluded(ax: Any, periods: pandas.Index, flags: Array) -> None:
    """Hatch the periods that a fit leaves out."""
    _shade(ax, periods, flags, "excluded", facecolor="none", edgecolor=GREY, hatch="////", zorder=0)
    _legend(ax)


def recession_probability(ax: Any, title: str, lines: dict[str, pandas.Series], flags: pandas.Series | None) -> Any:
    """Probabilities by period, with the periods that `flags` marks shaded."""
    ax = _axes(ax, title, ylabel="probability of recession")
    if flags is not None:
        _shade(ax, flags.index, flags.to_numpy() == 1, "recession", ymax=1 / _PROBABILITY_TOP, color=GREY, alpha=0.25)
    for (label, series), colour in zip(lines.items(), (BLUE, RED)):
        marker = "o" if len(series) < _FEWEST_UNMARKED else None
        ax.plot(_time(ax, series.index), series.to_numpy(), color=colour, linewidth=1.4, marker=marker, label=label)
    ax.set_ylim(0, _PROBABILITY_TOP)
    ax.set_yticks(np.linspace(0, 1, 5))
    _percent(ax.yaxis)
    return _legend(ax, ncols=3, loc="upper left")


def forecast_fan(
    ax: Any, observed: pandas.Series | None, mean: pandas.Series, bands: dict[str, pandas.DataFrame]
) -> Any:
    """Any past default rates, then their forecast with prediction intervals, the widest first."""
    title = "Forecast of the default rate" if observed is None else "Default rate and its forecast"
    ax = _axes(ax, title, ylabel="default rate per period")
    periods, last = mean.index, np.zeros(0)
    if observed is not None:
        ax.plot(_time(ax, observed.index), observed.to_numpy(), color=INK, linewidth=1.4, label="observed")
        periods, last = observed.index[-1:].append(periods), observed.to_numpy()[-1:]
    x = _time(ax, periods)
    for (label, band), colour in zip(bands.items(), _FAN):
        _band(ax, x, np.append(last, band["lower"]), np.append(last, band["upper"]), color=colour, label=label)
    ax.plot(x, np.append(last, mean), color=BLUE, linewidth=1.6, marker=_marker(x), label="mean forecast")
    ax.set_ylim(bottom=0)
    _percent(ax.yaxis)
    return _legend(ax)


def grade_fans(ax: Any, mean: pandas.DataFrame, lower: pandas.DataFrame, upper: pandas.DataFrame, band: str) -> Any:
    """Each grade's mean default rate with one prediction interval, on a log scale."""
    ax = _axes(ax, f"Forecast of the default rate: mean and {band}", ylabel="default rate per period")
    x = _time(ax, mean.index)
    for at in np.argsort(-mean.mean().to_numpy()):
        colour = _SERIES[at % len(_SERIES)]
        _band(ax, x, lower.iloc[:, at].to_numpy(), upper.iloc[:, at].to_numpy(), color=colour, alpha=0.18)
        ax.plot(x, mean.iloc[:, at], color=colour, linewidth=1.6, marker=_marker(x), label=_plain(mean.columns[at]))
    ax.set_yscale("log")
    _percent(ax.yaxis)
    return _legend(ax, loc="upper left", bbox_to_anchor=(1, 1))


def track_record(
    ax: Any, by_series: dict[str, pandas.DataFrame], unit: str, is_rate: bool, band: str, limit: str
) -> Any:
    """Each window's outcome, with the interval and the VaR that were forecast for it, from a backtest's tables."""
    ax = _axes(ax, "Outcomes against their forecasts", "first period of the forecast", unit)
    for number, (name, table) in enumerate(by_series.items()):
        x, colour = _time(ax, table.index), BLUE if len(by_series) == 1 else _SERIES[number % len(_SERIES)]
        labels = [band, limit, "above VaR"] if number == 0 else [None] * 3
        width = float(np.clip(_BARS_WIDTH / len(table), 1, _WIDEST_BAR))
        ax.vlines(x, table["lower"], table["upper"], color=colour, alpha=0.3, linewidth=width, label=labels[0])
        ax.plot(x, table["value_at_risk"], "_", color=colour, markersize=width + 1, label=labels[1])
        dot = INK if len(by_series) == 1 else colour
        ax.plot(x, table["observed"], "o", color=dot, markersize=3, label=_plain(name or "outcome"))
        above = table["breach"].to_numpy()
        ax.plot(x[above], table["observed"][above], "o", mfc="none", mec=RED, mew=1.5, markersize=8, label=labels[2])
    highest = max(table[["observed", "upper"]].to_numpy().max() for table in by_series.values())
    ax.set_ylim(0, min(ax.get_ylim()[1], _MOST_ABOVE * highest) * _LEGEND_ROOM)
    if is_rate:
        _percent(ax.yaxis)
    return _legend(ax, ncols=3, loc="upper left")


def _marker(x: Array) -> str | None:
    """Return a marker for a line through one point, which would not show without one."""
    return "o" if len(x) == 1 else None


def _band(ax: Any, x: Array, lower: Array, upper: Array, **style: Any) -> None:
    """Fill an interval over time, or draw it as a bar if there is only one period."""
    if len(x) == 1:
        ax.bar(x, upper - lower, 0.15, bottom=lower, **style)
    else:
        ax.fill_between(x, lower, upper, linewidth=0, **style)


def factor(ax: Any, title: str, ylabel: str, values: pandas.Series, baseline: float, bad: Array) -> Any:
    """A factor by period, as bars from its `baseline`. Those of the periods flagged as `bad` are red."""
    ax = _axes(ax, title, ylabel=ylabel)
    x = _time(ax, values.index)
    gaps = np.diff(np.unique(x))
    width = 0.8 * gaps.min() if len(gaps) else 0.8
    ax.bar(x, values.to_numpy() - baseline, width, bottom=baseline, color=np.where(bad, RED, BLUE), linewidth=0)
    ax.axhline(baseline, color=INK, linewidth=0.8)
    return ax.figure


def cycles(ax: Any, factors: pandas.DataFrame, corr: pandas.DataFrame, ylabel: str = "standard deviations") -> Any:
    """Several factors by period. A new figure also gets a map of their correlations."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "Plotting")
        ax, beside = pyplot.subplots(1, 2, figsize=(11, 4), width_ratios=[5, 3], layout="constrained")[1]
        _correlation_map(beside, corr)
    ax = _axes(ax, "Each level's cycle", ylabel=ylabel)
    for number, (label, values) in enumerate(factors.items()):
        style = ("-", "--", ":")[number // len(_SERIES) % 3]
        colour = _SERIES[number % len(_SERIES)]
        ax.plot(_time(ax, factors.index), values, style, color=colour, linewidth=1.3, label=_plain(label))
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.25 * (high - low), high)  # room for the legend
    return _legend(ax, ncols=1 + factors.shape[1] // _LEGEND_ROWS)


def _correlation_map(ax: Any, corr: pandas.DataFrame) -> None:
    _axes(ax, "Correlations of the shocks").grid(visible=False)
    image, at = ax.imshow(corr, cmap="RdBu_r", vmin=-1, vmax=1), np.arange(len(corr))
    ax.set_xticks(at, list(map(_plain, corr.columns)), rotation=45, ha="right", fontsize="small")
    ax.set_yticks(at, list(map(_plain, corr.index)), fontsize="small")
    if len(corr) > len(_SERIES):  # no room for numbers
        ax.figure.colorbar(image, ax=ax, shrink=0.8)
        return
    for (row, column), value in np.ndenumerate(corr):
        colour = "white" if abs(value) > _DARK_CORRELATION else INK
        ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)


def scenario_losses(ax: Any, losses: pandas.DataFrame, forecast: int) -> Any:
    """Expected losses by period, a line for each scenario. The periods after the first `forecast` are shaded."""
    ax = _axes(ax, "Expected losses of performing loans, undiscounted", ylabel="loss per period")
    x = _time(ax, losses.index)
    for number, (label, values) in enumerate(losses.items()):
        ax.plot(x, values, color=_SERIES[number % len(_SERIES)], linewidth=1.6, marker=_marker(x), label=_plain(label))
    if len(x) > forecast:
        _shade(ax, losses.index, np.arange(len(x)) >= forecast, "reverting to the long run", color=GREY, alpha=0.12)
    ax.set_ylim(bottom=0)
    _money(ax.yaxis)
    return _legend(ax)


def lgd_curve(ax: Any, points: tuple[Array, Array], curve: tuple[Array, Array], long_run: float) -> Any:
    """LGDs against default rates, with a fitted curve and the long-run LGD."""
    ax = _axes(ax, "LGD in the cycle", "default rate", "LGD")
    ax.scatter(*points, s=18, color=INK, label="observed", zorder=3)
    ax.plot(*curve, color=BLUE, label="fitted")
    ax.axhline(long_run, color=GREY, linestyle="--", linewidth=1, label="long run")
    _percent(ax.xaxis)
    _percent(ax.yaxis)
    return _legend(ax, loc="lower right")


def waterfall(ax: Any, title: str, amounts: pandas.Series) -> Any:
    """The first and the last amount as bars from 0, and each one between as a step from the sum before it."""
    ax = _axes(ax, title)
    values, x = amounts.to_numpy(), np.arange(len(amounts))
    reached = np.cumsum(values[:-1])
    colours = [BLUE, *(RED if value > 0 else _SERIES[2] for value in values[1:-1]), BLUE]
    bottom = np.array([0, *reached[:-1], 0])
    ax.bar(x, values, bottom=bottom, color=colours, width=0.6)
    ax.hlines(reached, x[:-1] + 0.3, x[1:] - 0.3, color=GREY, linewidth=0.8)
    for at, value, top in zip(x, values, bottom + np.maximum(values, 0)):
        text = "+" * int(0 < at < x[-1] and value > 0) + brief(value)
        ax.annotate(text, (at, top), (0, 3), textcoords="offset points", ha="center", fontsize="small")
    ax.set_xticks(x, amounts.index, fontsize="small")
    ax.set_ylim(0, 1.12 * max(reached.max(), values[-1]) or 1)
    ax.grid(axis="x", visible=False)
    _money(ax.yaxis)
    return ax.figure


def residual_panels(figure: Any, residuals: pandas.Series, correlations: Array) -> Any:
    """Four views of residuals that should be independent and standard normal, on `figure` or on a new one."""
    if figure is None:
        figure = require("matplotlib.pyplot", "Plotting").figure(figsize=(9, 6), layout="constrained")
    (over_time, histogram), (quantiles, correlogram) = figure.subplots(2, 2)
    values = residuals.to_numpy()
    factor(over_time, "Quantile residuals", "standard deviations", residuals, 0, values > 0)

    _axes(histogram, "Histogram", "residual", "density")
    histogram.hist(values, bins="sturges", density=True, color=_FAN[1], edgecolor="white")
    grid = np.linspace(min(values.min(), -3), max(values.max(), 3), 200)
    histogram.plot(grid, density(grid), color=INK, linewidth=1.4, label="standard normal")
    _legend(histogram)

    _axes(quantiles, "Normal Q-Q", "normal quantile", "residual")
    normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
    quantiles.plot(normal, np.sort(values), "o", color=BLUE, markersize=3.5)
    quantiles.axline((0, 0), slope=1, color=INK, linewidth=0.8)

    lags = pandas.Series(correlations, np.arange(1, len(correlations) + 1))
    band = float(ndtri(0.975)) / np.sqrt(len(values))
    factor(correlogram, "Correlogram, with a 95% band", "autocorrelation", lags, 0, np.abs(correlations) > band)
    correlogram.axhspan(-band, band, color=GREY, alpha=0.2, linewidth=0, zorder=0)
    correlogram.set(xlabel="lag", ylim=(-1, 1))
    return figure


def regime_paths(ax: Any, grade: Any, pds: Array, probabilities: Array, match: tuple[Array, Array] | None) -> Any:
    """The cdf of a grade's PD over regime paths, and the PDs and cdf of its Vasicek match."""
    ax = _axes(
        ax, f"Regime paths and their Vasicek match, rating {grade}", "PD over the horizon", "cumulative probability"
    )
    order = np.argsort(pds)
    shown = np.unique(np.linspace(0, len(pds) - 1, _MOST_POINTS).astype(int))
    x, y = pds[order][shown], np.cumsum(probabilities[order])[shown]
    ax.step(np.append(x[0], x), np.append(0, y), where="post", color=INK, linewidth=1.4, label="regime paths")
    if match is not None:
        ax.plot(*match, color=RED, linewidth=1.4, linestyle="--", label="Vasicek match")
    _percent(ax.xaxis)
    _percent(ax.yaxis)
    return _legend(ax)


def loss_tail(ax: Any, label: str, level: float, curve: tuple[Array, Array], marks: tuple[Array, Array]) -> Any:
    """P(L > x) on a log scale, with EL, VaR and ES marked. A second call on the same axes adds a curve."""
    ax = _axes(ax, "Loss distribution", "loss", "probability of a larger loss")
    drawn = sum(line.get_gid() == "loss" for line in ax.lines)
    colour, markers = _SERIES[drawn % len(_SERIES)], "osD"
    ax.step(*curve, where="post", color=colour, linewidth=1.4, label=_plain(label), gid="loss")
    for x, y, marker in zip(*marks, markers):
        ax.plot(x, y, marker=marker, color=colour, markeredgecolor="white", markersize=7, linestyle="", clip_on=False)
    ax.set_yscale("log")
    losses = np.concatenate([[0], *(line.get_xdata() for line in ax.lines)])
    ax.set_xlim(losses.min(), losses.max() + 0.02 * np.ptp(losses) if losses.any() else 1)
    ax.set_ylim((1 - level) / _TAIL_MARGIN, 1.2)
    _percent(ax.yaxis)
    _money(ax.xaxis)
    names = ("expected loss", f"VaR {100 * level:.10g}%", f"ES {100 * level:.10g}%")
    handle = require("matplotlib.lines", "Plotting").Line2D
    keys = [handle([], [], marker=m, color=GREY, linestyle="", label=name) for m, name in zip(markers, names)]
    return _legend(ax, handles=[*ax.get_legend_handles_labels()[0], *keys], loc="upper right")


def contributions(ax: Any, title: str, labels: Sequence[Any], values: Array, total: float) -> Any:
    """The largest contributions as bars, each with its share of the `total`."""
    ax = _axes(ax, title, "contribution")
    bars = ax.barh(np.arange(len(values)), values, color=BLUE)
    names = [name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…" for name in map(str, labels)]
    ax.set_yticks(np.arange(len(values)), list(map(_plain, names)))
    ax.bar_label(bars, [f"{value / total:.1%}" if total else "" for value in values], padding=3, fontsize="small")
    ax.set_ylim(len(values) - 0.4, -0.6)
    ax.margins(x=0.2 if np.any(values < 0) else 0.1)
    ax.grid(axis="y", visible=False)
    _money(ax.xaxis)
    return ax.figure
