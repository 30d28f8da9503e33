"""Provisions: the speed on a million loans, creditriskengine on the same curves, and the coverage of `interval`."""

import importlib.util
import itertools
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from speed import best, peak_megabytes, yardstick

import defaultcycle as dc

sys.path.insert(0, str(Path(__file__).parents[1]))
import oracles

LOAN_LEVEL = {"obligors": 1, "period": "quarter"}


def speed():
    data = dc.datasets.load("us_loan_performance").assign(rate=lambda table: table["card_chargeoff"] / 4)
    fit = dc.ProbitAR.from_formula("rate ~ dlog(unemployment)", data, exclude=slice("2020Q2", "2021Q4")).fit(
        method="ols"
    )
    quarters = pd.period_range(data.index[-1] + 1, periods=12)
    views = [fit.outlook(12, pd.DataFrame({"unemployment": np.linspace(4, top, 12)}, quarters)) for top in (4, 7, 10)]
    outlook, book = dc.Outlook.mixture(views, [0.6, 0.3, 0.1]), oracles.loan_tape(1_000_000)

    def work():
        return outlook.expected_credit_loss(book, pd="pd", pd_periods=4)

    print(f"1,000,000 loans: {best(work, 1)[0] / yardstick():.0f} Y, {peak_megabytes(work):.0f} MB")
    own, (spent, last) = {"pd": "pd", "pd_periods": 4}, best(work, 2)
    later = outlook.expected_credit_loss(
        book.assign(pd=1.1 * book["pd"]), as_of=quarters[0].asfreq("M", "start"), **own
    )
    others = {
        "stages": lambda: outlook.stages(book, origination="pd", ratio=2, **own),
        "a movement": lambda: later.movement(last),
        "with lgd_cycle": lambda: outlook.expected_credit_loss(book.assign(lgd_cycle=1.0), **own),
    }
    print(", ".join(f"{name}: {best(other, 2)[0] / spent:.1f}x the time" for name, other in others.items()))
    book = oracles.loan_tape(10_000_000)
    print(f"10,000,000 loans: {best(work, 1)[0] / spent:.1f}x the time, {peak_megabytes(work):.0f} MB beyond the table")


def lgd_cycle():
    history = (
        dc.datasets.load("us_loan_performance").loc[:"2019"].assign(rate=lambda table: table["card_chargeoff"] / 4)
    )
    outlook, y = dc.VasicekFit.from_formula("rate ~ 1", history.dropna(subset="rate")).fit().outlook(12), yardstick()
    engines = {
        "the copula": (lambda book: dc.loss.gaussian_copula(book, rho=0.15), (20, 1000, 10_000, 100_000)),
        "twelve steps": (lambda book: outlook.loss_distribution(book, pd="pd", pd_periods=4), (20, 1000)),
    }
    for name, (engine, sizes) in engines.items():
        for size in sizes:
            book = oracles.loan_tape(size)[["exposure", "pd", "lgd"]]
            constant, moving = (best(partial(engine, book.assign(lgd_cycle=c)), 2)[0] for c in (0.0, 1.0))
            print(f"lgd_cycle, {name}, {size:,} loans: {moving / constant:.1f}x the time, {moving / y:.0f} Y")


def peer():
    if importlib.util.find_spec("creditriskengine") is None:
        print("creditriskengine is not installed")
        return
    lifetime = importlib.import_module("creditriskengine.ecl.ifrs9.ecl_calc").ecl_lifetime
    book = oracles.loan_tape(100_000)[["exposure", "lgd", "eir", "pd"]].assign(stage=2, maturity=30)
    outlook = dc.Outlook.from_paths(pd.Series(np.linspace(0.03, 0.01, 30), range(2030, 2060)))
    curves = outlook.term_structure(book, kind="marginal", pd="pd").to_numpy().T.copy()
    ours, found = best(lambda: outlook.expected_credit_loss(book, pd="pd"), 3)
    theirs, same = best(lambda: [lifetime(c, x.lgd, x.exposure, x.eir) for c, x in zip(curves, book.itertuples())], 3)
    gap = np.abs(found.table["ecl"] / same - 1).max()
    compare_stages(outlook, book.iloc[:2000])
    print(f"creditriskengine, 100,000 loans, its curves given: {theirs / ours:.1f}x our time, differing by {gap:.0e}")


def compare_stages(outlook, book):
    """Its rule is a ratio or a gap, and ours a ratio and a gap. So they are alike with no gap in either."""
    staging, rng = importlib.import_module("creditriskengine.ecl.ifrs9"), np.random.default_rng(0)
    book = book.assign(
        stage=1,
        first=book["pd"] * rng.lognormal(-0.5, 0.6, len(book)),
        dpd=rng.choice([0, 31, 91], len(book), p=[0.8, 0.1, 0.1]),
    )
    ours = outlook.stages(book, origination="first", ratio=2, pd="pd")["stage"]
    yearly = 1 - (1 - outlook.term_structure(book, pd="pd").iloc[-1]) ** (1 / 30)
    sicr = importlib.import_module("creditriskengine.ecl.ifrs9.sicr").assess_sicr
    theirs = [
        int(
            staging.assign_stage(
                x.dpd,
                is_defaulted=x.dpd > 90,
                sicr_triggered=sicr(now, x.first, x.dpd, relative_threshold=2, absolute_threshold=9),
            )
        )
        for x, now in zip(book.itertuples(), yearly, strict=True)
    ]
    print(f"creditriskengine's stages agree on {np.sum(ours == theirs):,} of {len(book):,} loans")


def scored_loans():
    rng, quarters = np.random.default_rng(0), pd.period_range("2015Q1", periods=44, freq="Q")
    macro, factor = np.repeat(rng.normal(size=(2, 40)), 500, axis=1)
    panel = pd.DataFrame({"quarter": quarters[:40].repeat(500), "macro": macro, "score": rng.normal(size=20_000)})
    panel["default"] = rng.normal(size=20_000) < -2 - 0.4 * panel.score + 0.15 * macro - 0.25 * factor
    book, y = oracles.loan_tape(20_000).drop(columns="pd").assign(score=panel.score.to_numpy()), yardstick()
    fit = dc.VasicekFit.from_formula("default ~ score + macro", panel.astype({"default": int}), **LOAN_LEVEL).fit()
    drawing = best(fit.parameter_draws, 1)[0]
    outlook = fit.outlook(4, pd.DataFrame({"macro": 2.0}, quarters[40:]), uncertainty=True)
    spent = best(lambda: outlook.expected_credit_loss(book).interval(), 2)[0]
    print(f"20,000 scored loans, with the interval: {spent / y:.0f} Y; the fit's draws, once: {drawing / y:.0f} Y")


def coverage(samples=200):
    loan = pd.DataFrame({"exposure": [1], "maturity": 10, "stage": 2})
    for (size, freq, steps), persistence in itertools.product([(40, "Y", 1), (100, "Q", 4)], (0, 0.6, 0.85, 0.95)):
        periods = pd.period_range("1985", periods=size, freq=freq)
        process, covered = dc.ProbitARProcess.from_basel(0.02 / steps, 0.1, persistence), []
        for seed in range(samples):
            rates = pd.Series(np.asarray(process.simulate(size, seed=seed)), periods)
            outlook = dc.ProbitAR(rates).fit(method="ols").outlook(steps, uncertainty=True)
            low, high = outlook.expected_credit_loss(loan).interval()
            covered.append(low <= process.outlook(steps, rates).expected_credit_loss(loan).total <= high)
        print(f"{size} {freq}, autocorrelation {persistence}: the 95% interval covers {np.mean(covered):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    speed()
    scored_loans()
    peer()
    lgd_cycle()
    coverage()
