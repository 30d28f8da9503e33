"""A seeded study of how often intervals cover and VaR is breached. All samples are simulated.

    python tests/benchmarks/calibration.py [--workers N] [--only NAME ...]

Each sample is fitted, and the probability that the next period breaches its VaR, or falls in its interval, is computed
from the true law. The tables give the mean of that probability over samples, with its standard error.
"""

import argparse
import sys
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import defaultcycle as dc

sys.path.insert(0, str(Path(__file__).parents[1]))
import graded
import oracles

PERIODS = 20
warnings.simplefilter("ignore", dc.FitWarning)


def breaches(results, portfolio, truth, **options):
    laws = (results.loss_distribution(portfolio, uncertainty=flag, **options) for flag in (False, True))
    return [truth.sf(law.value_at_risk(0.99)) for law in laws]


def covers(results, truth):
    ends = (results.get_forecast(uncertainty=flag).conf_int().iloc[0] for flag in (False, True))
    return [truth.cdf(upper) - truth.cdf(lower) for lower, upper in ends]


def vasicek_fit(rng, pd_, rho, obligors):
    if obligors is None:
        return dc.VasicekFit(dc.Vasicek(pd_, rho).rvs(PERIODS, seed=rng)).fit()
    return dc.VasicekFit(dc.VasicekBinomial(obligors, pd_, rho).rvs(PERIODS, seed=rng), obligors=obligors).fit()


def vasicek(pd_, rho, obligors, rng):
    return breaches(vasicek_fit(rng, pd_, rho, obligors), 5000, dc.VasicekBinomial(5000, pd_, rho))


def rho_interval(pd_, rho, obligors, rng):
    low, high = vasicek_fit(rng, pd_, rho, obligors).conf_int().loc["rho"]
    return [low <= rho <= high]


def autoregression(phi, method, macro, rng):
    process, x = dc.ProbitARProcess.from_basel(0.02, 0.1, phi), rng.normal(size=PERIODS + 1)
    rates = process.simulate(PERIODS, macro=0.15 * macro * x[:-1], seed=rng)
    results = dc.ProbitAR(rates, x[1:] if macro else None).fit(method=method)
    return covers(results, process.conditional(rates, 0.15 * macro * x[-1]))


def latent(model, rng):
    process = dc.ProbitARProcess.from_basel(0.02, 0.12, 0.6)
    rates = process.simulate(PERIODS, seed=rng)
    counts, law = rng.binomial(1000, rates), process.conditional(rates)
    if model == "ProbitAR":
        results = dc.ProbitAR(counts, obligors=1000).fit(method="mle")
    else:
        results = dc.VasicekFit(counts, obligors=1000, ar=1).fit()
    return breaches(results, 5000, dc.VasicekBinomial(5000, law.pd, law.rho))


def gamma(rng):
    results = dc.GammaPoissonMixture(dc.GammaPoisson(20, 0.5).rvs(PERIODS, seed=rng), obligors=1000).fit()
    return breaches(results, 5000, dc.GammaPoisson(100, 0.5))


def regimes(rng):
    flags = rng.random(PERIODS) < 0.25
    results = dc.ERPoissonMixture(rng.poisson(np.where(flags, 40, 10)), obligors=1000, recession=flags).fit()
    return breaches(results, 5000, dc.ERPoisson(50, 200, 0.25))


def implied(rng):
    columns = {"period": "quarter", "recession": "recession", "count": "count"}
    model = dc.RegimeImpliedCorrelation.from_formula(
        "rating_to ~ rating_from", oracles.migrations(rng, PERIODS), **columns
    )
    truth = dc.RegimeImpliedCorrelation.from_matrices(oracles.CALM, oracles.BAD, oracles.SWITCHING).fit()
    book = pd.DataFrame({"exposure": [1], "count": 1000, "rating": "B"})
    return breaches(model.fit(), book, truth.loss_distribution(book.assign(rating=1)))


def panel(steps, rho_by, rng):
    rhos = graded.RHOS if rho_by else 0.15
    fit = dc.VasicekFit.from_formula(
        "defaults ~ 0 + rating", graded.history(rng, rhos=rhos), **graded.OPTIONS, rho_by=rho_by
    ).fit()
    laws = [fit.loss_distribution(graded.BOOK, steps, uncertainty=flag) for flag in (False, True)]
    true = true_panel_losses(steps, rho_by)
    return [np.mean(true > law.value_at_risk(0.99)) for law in laws]


@cache
def true_panel_losses(steps, rho_by):
    rng, rhos = np.random.default_rng(0), graded.RHOS if rho_by else 0.15
    alive = np.prod([1 - oracles.given_factor(graded.PDS, rhos, rng.normal(size=10**6)) for _ in range(steps)], axis=0)
    return rng.binomial(graded.BOOK["count"], 1 - alive) @ graded.BOOK["exposure"].to_numpy()


def four_steps(rng):
    process = dc.ProbitARProcess.from_basel(0.02, 0.1, 0.6)
    rates = process.simulate(2 * PERIODS, seed=rng)
    return breaches(dc.ProbitAR(rates).fit(), 5000, process.outlook(4, rates).loss_distribution(5000), steps=4)


SETTINGS = [(0.02, 0.12, None), (0.02, 0.12, 1000), (0.005, 0.2, 1000), (0.05, 0.05, 400)]
NAMES = [f"{f'{n:,} obligors' if n else 'rates'}, PD {p:.1%}, rho {rho}" for p, rho, n in SETTINGS]
STUDIES = {
    "99% VaR breached": {
        "VasicekFit, AAA to CCC, `rho_by`": (partial(panel, 1, "rating"), 300),
        "The same, four steps": (partial(panel, 4, "rating"), 100),
        "VasicekFit, AAA to CCC, one rho, four steps": (partial(panel, 4, None), 100),
        "ProbitAR, 40 periods, autocorrelation 0.6, four steps": (four_steps, 200),
        **{f"VasicekFit, {name}": (partial(vasicek, *s), 500) for name, s in zip(NAMES, SETTINGS)},
        "VasicekFit(ar=1), 1,000 obligors, autocorrelation 0.6": (partial(latent, "VasicekFit"), 100),
        'ProbitAR("mle"), the same': (partial(latent, "ProbitAR"), 100),
        "GammaPoissonMixture, variance 0.5": (gamma, 150),
        "ERPoissonMixture, observed regimes": (regimes, 150),
        "RegimeImpliedCorrelation": (implied, 100),
    },
    "95% forecast interval covers": {
        "ProbitAR, two-step, autocorrelation 0.74": (partial(autoregression, 0.74, "two-step", False), 2000),
        "ProbitAR, two-step, autocorrelation 0.3": (partial(autoregression, 0.3, "two-step", False), 2000),
        "ProbitAR, two-step, 0.74, one regressor": (partial(autoregression, 0.74, "two-step", True), 2000),
        "ProbitAR, OLS, autocorrelation 0.74": (partial(autoregression, 0.74, "ols", False), 2000),
    },
    "95% interval for rho covers": {
        f"VasicekFit, {n}": (partial(rho_interval, *s), 4000) for n, s in zip(NAMES, SETTINGS)
    },
}


def one(study, seed):
    try:
        return study(np.random.default_rng(seed))
    except dc.DataError:  # such as a sample without a recession
        return None


def coverage(pool):
    for title, studies in STUDIES.items():
        columns = ["Share"] if "rho" in title else ["Plug-in", "With estimation error"]
        print(f"\n| {title} | Samples | {' | '.join(columns)} |\n|---|---|{'---|' * len(columns)}")
        for name, (study, samples) in studies.items():
            found = np.array([r for r in pool.map(partial(one, study), range(samples), chunksize=10) if r], dtype=float)
            cells = [f"{v.mean():.2%} ± {v.std() / len(v) ** 0.5:.2%}" for v in found.T]
            print(f"| {name} | {len(found):,} | {' | '.join(cells)} |", flush=True)


def robust_interval(periods, persistence, rng):
    """Whether each kind of interval covers the expansion's log rate, with a lognormal factor inside the regimes."""
    factor, deviation = rng.normal(size=periods), 0.4
    for t in range(1, periods):
        factor[t] = persistence * factor[t - 1] + (1 - persistence**2) ** 0.5 * factor[t]
    recession = np.arange(periods) // 2 % 4 == 0
    defaults = rng.poisson(np.where(recession, 120, 50) * np.exp(deviation * factor - deviation**2 / 2))
    model = dc.ERPoissonMixture(defaults, obligors=10_000, recession=recession)
    options = ({}, {"cov_type": "HC1"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}})
    ends = (model.fit(**chosen, use_t=bool(chosen)).conf_int().loc["expansion.Intercept"] for chosen in options)
    return [low < np.log(50 / 10_000) < high for low, high in ends]


def robust_errors(pool):
    print("\n| Periods | The factor's autocorrelation | Default | HC1 | HAC, 4 lags |\n|---|---|---|---|---|")
    for periods, persistence in ((20, 0), (80, 0), (80, 0.6), (320, 0.6)):
        study = partial(one, partial(robust_interval, periods, persistence))
        shares = np.mean(list(pool.map(study, range(1000), chunksize=10)), axis=0)
        print(f"| {periods} | {persistence} | {' | '.join(f'{share:.0%}' for share in shares)} |")


def log_scores(_pool):
    data = dc.datasets.load("us_credit_cycle").loc[:"2019Q4"]
    model = dc.ProbitAR.from_formula("card_chargeoff ~ dlog(income) + dlog(unemployment)", data)
    fits = {"ProbitAR, two-step": model.fit(), "ProbitAR, OLS": model.fit(method="ols")}
    fits["VasicekFit"] = dc.VasicekFit(data["card_chargeoff"]).fit()
    print("\n| Card charge-offs, 2000Q1 to 2019Q4 | Log score | 95% coverage | 99% VaR breaches |\n|---|---|---|---|")
    for name, results in fits.items():
        scores = dc.validation.backtest(results, start="2000Q1").scores
        breached = f"{scores.breaches:.0f} of {scores.forecasts:.0f}"
        print(f"| {name} | {scores.log_score:.2f} | {scores.coverage:.1%} | {breached} |")


def second_order(_pool):
    print("\n| Obligors | Largest error in the order-2 log-likelihood |\n|---|---|")
    for obligors in (50, 300, 3000):
        errors = []
        for ar, sigma2, mean in (([0.9, -0.3], 0.05, -2.25), ([0.6, 0.25], 0.08, -2.7)):
            process = dc.ProbitARProcess(mean * (1 - sum(ar)), ar, sigma2)
            for seed in range(8):
                counts = np.random.default_rng(seed).binomial(obligors, process.simulate(25, seed=seed))
                if counts.any():
                    exact = oracles.second_order_loglike(counts, [obligors] * 25, process.intercept, ar, sigma2, 221)
                    errors.append(
                        dc.ProbitAR(counts, obligors=obligors, lags=2).loglike([process.intercept, *ar, sigma2]) - exact
                    )
        print(f"| {obligors:,} | {np.abs(errors).max():.3f} |")


def sampling(pool):
    book, exact, errors = oracles.benchmark_book(1000), np.array([1781, 2112.705142]), {"simulate": [], "plain": []}
    for seed in range(20):
        losses, rng = dc.loss.simulate(book, loadings=0.2**0.5, seed=seed, executor=pool), np.random.default_rng(seed)
        errors["simulate"].append([losses.value_at_risk(0.999), losses.expected_shortfall(0.999)] / exact - 1)
        pds = (oracles.given_factor(book.pd, 0.2, rng.normal(size=5000)) for _ in range(20))
        plain = np.concatenate([(rng.random(p.shape) < p) @ book.exposure.to_numpy() for p in pds])
        errors["plain"].append(oracles.var_es(plain, np.full(len(plain), 1 / len(plain)), 0.999) / exact - 1)
    print("\n| 100,000 draws, 20 seeds | VaR error: typical, largest | ES error: typical, largest |\n|---|---|---|")
    for name, found in errors.items():
        print(
            f"| {name} | "
            + " | ".join(f"{np.mean(e**2) ** 0.5:.2%}, {np.abs(e).max():.2%}" for e in np.transpose(found))
            + " |"
        )
    book = oracles.benchmark_book(100_000)
    tracemalloc.start()
    dc.loss.simulate(book, loadings=0.2**0.5, seed=0)
    print(f"\n100,000 loans, 100,000 draws: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at the peak")


def _covered_in_migrations(seed):
    table = oracles.migrations_with_macro(seed)
    model = dc.VasicekMigration.from_formula("rating_to ~ rating_from + macro", table, period="year", count="count")
    low, high = model.fit().conf_int().loc[["macro", "rho"]].to_numpy().T
    return (low < [0.15, 0.05]) & (high > [0.15, 0.05])


def macro_migrations(executor):
    macro, rho = np.mean(list(executor.map(_covered_in_migrations, range(1000))), axis=0)
    print(f"VasicekMigration, 30 periods: 95% intervals cover the macro term {macro:.1%}, and rho {rho:.1%}")


PARTS = {p.__name__: p for p in (coverage, robust_errors, log_scores, second_order, sampling, macro_migrations)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as executor:
        for chosen in arguments.only:
            PARTS[chosen](executor)
