"""How ProbitAR's forecasts fare on real histories, and what its options cost where the paper's model is true.

    python tests/benchmarks/real_histories.py

Seven quarterly series are shipped. Three more are read from the folder that DEFAULTCYCLE_REFERENCE_DATA names. Each is
forecast from its 37th quarter on, at every second quarter, by a fit on the past alone and with estimation error.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import defaultcycle as dc

OPTIONS = {"the paper's": {}, "lags='auto'": {"lags": "auto"}, "and dist='t'": {"lags": "auto", "dist": "t"}}
LOANS = 10**6
LEVELS = (np.arange(50) + 0.5) / 50


def histories():
    """Delinquencies and annualised charge-offs stand in for a year's default rate."""
    loans, folder = (
        dc.datasets.load("us_loan_performance"),
        Path(os.environ["DEFAULTCYCLE_REFERENCE_DATA"], "histories"),
    )
    found = [loans[name] / 4 for name in loans if name.endswith(("delinquency", "chargeoff"))]
    found.append(dc.datasets.load("us_credit_cycle")["nonperforming"].dropna() / 4)
    found += [pd.read_csv(folder / f"fred_{name}.csv")[name] / 400 for name in ("DRALACBS", "DRCLACBS")]
    months = pd.read_csv(folder / "canada_bankruptcy_monthly.csv")["Bankruptcy_Rate"].to_numpy() / 100
    return [np.asarray(rates) for rates in (*found, months.reshape(-1, 3).sum(axis=1))]


def losses(rates, options, steps):
    warnings.simplefilter("ignore")
    past = pd.Series(rates, pd.period_range("1985Q1", periods=len(rates), freq="Q"))
    return dc.ProbitAR(past, **options).fit(method="ols").loss_distribution(LOANS, steps, uncertainty=True)


def real_window(task):
    rates, origin, options, steps = task
    law, outcome = losses(rates[:origin], options, steps), LOANS * (1 - np.prod(1 - rates[origin : origin + steps]))
    low, median, high, var, far = law.ppf([0.025, 0.5, 0.975, 0.99, 0.999])
    errors = np.log(outcome / np.maximum(law.ppf(LEVELS), 1))
    crps = 2 * np.mean(errors * (LEVELS - (errors < 0)))
    return outcome > var, outcome > far, low <= outcome <= high, crps, far / median


def simulated_history(task):
    """The true probability that each model's 99% VaR is breached, and the ratio of the two VaRs."""
    seed, periods, ar, sd = task
    rng, y, alive = np.random.default_rng(seed), [0.0], 1
    for shock in sd * rng.standard_normal(periods + 50):
        y.append(ar * y[-1] + shock)
    rates, last = ndtr(np.array(y[-periods:]) - 2.4), y[-1]
    for _ in range(4):
        last = ar * last + sd * rng.standard_normal(200_000)
        alive = alive * ndtr(2.4 - last)
    paper, real = (losses(rates, OPTIONS[name], 4).ppf(0.99) for name in ("the paper's", "and dist='t'"))
    defaults = rng.binomial(LOANS, 1 - alive)
    return np.mean(defaults > paper), np.mean(defaults > real), real / paper


if __name__ == "__main__":
    print("| Options | Quarters | Windows | 99% VaR breached | 99.9% | Coverage | CRPS | 99.9% VaR / median |")
    with ProcessPoolExecutor(2) as pool:
        for name, steps in [*product(OPTIONS, [4]), *product(["the paper's", "and dist='t'"], [12])]:
            every = 2 if steps == 4 else 4
            tasks = [(r, at, OPTIONS[name], steps) for r in histories() for at in range(36, len(r) - steps + 1, every)]
            found = np.array(list(pool.map(real_window, tasks, chunksize=8)), dtype=float)
            above, far_above, covered, crps, _ = found.mean(axis=0)
            shares = f"{above:.1%} | {far_above:.1%} | {covered:.1%}"
            print(
                f"| {name} | {steps} | {len(found)} | {shares} | {crps:.3f} | {np.median(found[:, 4]):.2f} |",
                flush=True,
            )
        print("| Quarters, autocorrelation, sd | 99% VaR breached: the paper's | With both options | Median ratio |")
        for design in [(40, 0.9, 0.04), (80, 0.9, 0.04), (80, 0.5, 0.2)]:
            found = np.array(list(pool.map(simulated_history, [(seed, *design) for seed in range(150)], chunksize=8)))
            paper, real = (f"{p.mean():.2%} ± {p.std() / np.sqrt(len(p)):.2%}" for p in found[:, :2].T)
            print(f"| {design} | {paper} | {real} | {np.median(found[:, 2]):.2f} |", flush=True)
