"""Slow, plain versions of what the package computes, and simulated data. Nothing here uses the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


def benchmark_book(n):
    rng = np.random.default_rng(0)
    pds = np.exp(rng.uniform(np.log(3e-4), np.log(0.1), n))
    return pd.DataFrame({"pd": pds, "exposure": rng.integers(1, 21, n)})


def normal_grid(size=2001, reach=9):
    z = np.linspace(-reach, reach, size)
    weights = np.exp(-z * z / 2)
    return z, weights / weights.sum()


def given_factor(pds, rho, z):
    """Conditional PDs, factors by loans."""
    return special.ndtr((special.ndtri(np.asarray(pds)) - np.sqrt(rho) * z[:, None]) / np.sqrt(1 - rho))


def recursion(pds, units, rho, size=801):
    """The copula's pmf, adding one loan at a time. `units` holds whole sizes, or each loan's pmf given default."""
    z, weights = normal_grid(size)
    kernels = [np.eye(unit + 1)[unit] if np.ndim(unit) == 0 else unit for unit in units]
    law, top = np.zeros((size, sum(len(k) - 1 for k in kernels) + 1)), 1
    law[:, 0] = 1
    for p, kernel in zip(given_factor(pds, rho, z).T, kernels):
        moved = law[:, :top] * p[:, None]
        law[:, :top] -= moved
        for shift in np.flatnonzero(kernel):
            law[:, shift : shift + top] += kernel[shift] * moved
        top += len(kernel) - 1
    return weights @ law


def enumeration(pds, losses, rho):
    """Every outcome's loss by loan, and its probability."""
    z, weights = normal_grid()
    p = given_factor(pds, rho, z)
    outcomes = np.array(list(itertools.product([0, 1], repeat=len(losses))))
    chances = np.array([weights @ np.where(outcome, p, 1 - p).prod(axis=1) for outcome in outcomes])
    return outcomes * np.asarray(losses), chances


def var_es(values, chances, level):
    order = np.argsort(values)
    var = values[order][np.searchsorted(np.cumsum(chances[order]), level)]
    return var, var + chances @ np.maximum(values - var, 0) / (1 - level)


def count_loglike(defaults, obligors, pds, rho, size=400_001):
    """The log probability of one period's counts, by a very fine grid."""
    z, weights = normal_grid(size, 12)
    log = stats.binom.logpmf(defaults, obligors, given_factor(np.atleast_1d(pds), rho, z)).sum(axis=1)
    return special.logsumexp(log, b=weights)


def loan_panel(rows, periods=20, slope=0.0, pds=(0.003, 0.2), grades=7, seed=0):
    """One row a loan and period, in no order, with a 0/1 default `d`, a score `x`, a sector and a recession flag."""
    rng = np.random.default_rng(seed)
    z, t, grade = rng.standard_normal(periods), rng.integers(0, periods, rows), rng.integers(0, grades, rows)
    x, probit = rng.standard_normal(rows), special.ndtri(np.geomspace(*pds, grades))[grade]
    d = 1 * (rng.random(rows) < special.ndtr((probit + slope * x - 0.35 * z[t]) / 0.937))
    labels = {"rating": np.array(list("ABCDEFGHIJ"))[grade], "sector": rng.choice(["u", "v", "w"], rows)}
    return pd.DataFrame({"t": t, **labels, "x": x, "d": d, "recession": 1 * (z[t] < -0.5)})


def loan_loglike(probits, rho, d, t, reach=9, nodes=361):
    """Of 0/1 defaults with these long-run probits, by the trapezoid rule about each period's mode."""
    total, a, sigma = 0.0, probits / np.sqrt(1 - rho), np.broadcast_to(np.sqrt(rho / (1 - rho)), len(d))
    for rows in (t == period for period in np.unique(t)):

        def log(z, a=a[rows], sigma=sigma[rows], sign=2 * d[rows] - 1):
            return special.log_ndtr(sign * (a - sigma * z)).sum() + stats.norm.logpdf(z)

        centre = optimize.minimize_scalar(lambda z, log=log: -log(z), (-1, 1)).x
        sd = 0.01 / np.sqrt(2 * log(centre) - log(centre + 0.01) - log(centre - 0.01))
        grid = centre + sd * np.linspace(-reach, reach, nodes)
        total += special.logsumexp([log(z) for z in grid]) + np.log(grid[1] - grid[0])
    return total


def panel(seed=0, periods=24, rho=0.1, ar=0.0, obligors=2000, pds=(0.005, 0.02, 0.08), start=1995):
    """A simulated history of grades A, B and C under one factor, with a macro variable and a recession flag."""
    rng = np.random.default_rng(seed)
    z = np.zeros(periods)
    for t in range(periods):
        z[t] = rng.normal() if t == 0 else ar * z[t - 1] + np.sqrt(1 - ar * ar) * rng.normal()
    rates = given_factor(pds, np.asarray(rho), z)
    return pd.DataFrame(
        {
            "year": np.repeat(start + np.arange(periods), len(pds)),
            "rating": np.tile(list("ABC")[: len(pds)], periods),
            "obligors": obligors,
            "defaults": rng.binomial(obligors, rates.ravel()),
            "rate": rates.ravel(),
            "z": np.repeat(z, len(pds)),
            "macro": np.repeat(rng.normal(size=periods) - 0.5 * z, len(pds)),
            "recession": np.repeat(z < -0.6, len(pds)).astype(int),
        }
    )


def panjer(rates, units, variance, size):
    """One CreditRisk+ sector's pmf by the papers' recursion."""
    rates, units, law = np.asarray(rates), np.asarray(units), np.zeros(size)
    total = rates.sum()
    law[0] = np.exp(-total) if variance == 0 else (1 + variance * total) ** (-1 / variance)
    for n in range(1, size):
        fits = units <= n
        weights = rates[fits] * (units[fits] + variance * (n - units[fits]))
        law[n] = weights @ law[n - units[fits]] / (n * (1 + variance * total))
    return law


def chain_loglike(defaults, obligors, pds, rho, phi, size=1501):
    """Counts (periods by grades) over an AR(1) factor, filtered on one fine grid; and the last factor's law."""
    z, law = normal_grid(size, 8)
    step = stats.norm.pdf(z[:, None], phi * z, np.sqrt(1 - phi**2)) * (z[1] - z[0])
    rates, total = given_factor(pds, rho, z), 0
    for t, (d, n) in enumerate(zip(defaults, obligors)):
        law = (step @ law if t else law) * stats.binom.pmf(d, n, rates).prod(axis=1)
        total, law = total + np.log(law.sum()), law / law.sum()
    return total, z, law


def second_order_loglike(defaults, obligors, intercept, ar, sigma2, size=161):
    """Counts over a latent AR(2) probit, filtered on a grid of pairs."""
    first = ar[0] / (1 - ar[1])
    mean, variance = intercept / (1 - sum(ar)), sigma2 / (1 - ar[0] * first - ar[1] * (ar[0] * first + ar[1]))
    y = mean + np.sqrt(variance) * np.linspace(-6.5, 6.5, size)
    evidence = stats.binom.pmf(np.c_[defaults], np.c_[obligors], special.ndtr(y)) * (y[1] - y[0])
    law = stats.norm.pdf(y, mean, variance**0.5)[:, None] * np.outer(*evidence[:2])
    law *= stats.norm.pdf(y, mean + first * (y[:, None] - mean), np.sqrt(variance * (1 - first**2)))
    step, total = stats.norm.pdf(y, intercept + ar[0] * y[:, None] + ar[1] * y[:, None, None], sigma2**0.5), 0
    for weights in evidence[2:]:
        law = np.einsum("ij,ijk->jk", law, step) * weights
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


CALM = np.array([[0.93, 0.06, 0.01], [0.1, 0.84, 0.06]])
BAD = np.array([[0.85, 0.12, 0.03], [0.04, 0.82, 0.14]])
SWITCHING = np.array([[0.8, 0.2], [0.5, 0.5]])


def migrations(seed=0, periods=40, obligors=500):
    """Simulated counts of moves among A, B and D."""
    rng, rows = np.random.default_rng(seed), []
    regime = int(rng.random() < 2 / 7)
    for period in pd.period_range("1990Q1", periods=periods, freq="Q"):
        for start, chances in zip("AB", (CALM, BAD)[regime]):
            rows += [(period, start, end, n, regime) for end, n in zip("ABD", rng.multinomial(obligors, chances))]
        regime = int(rng.random() < SWITCHING[regime, 1])
    return pd.DataFrame(rows, columns=["quarter", "rating_from", "rating_to", "count", "recession"])


def sectors(seed, corr, count=4, periods=40, obligors=2000, rho=0.15, pd_=0.02, ar=0.0):
    """Simulated defaults of sectors whose factors have equally correlated shocks."""
    rng = np.random.default_rng(seed)
    z = np.sqrt(corr) * rng.normal(size=(periods, 1)) + np.sqrt(1 - corr) * rng.normal(size=(periods, count))
    for t in range(1, periods):
        z[t] = ar * z[t - 1] + np.sqrt(1 - ar**2) * z[t]
    rate = special.ndtr((special.ndtri(pd_) - np.sqrt(rho) * z.ravel()) / np.sqrt(1 - rho))
    labels = {
        "year": np.repeat(2024 - np.arange(periods)[::-1], count),
        "sector": [f"s{k}" for k in range(count)] * periods,
    }
    macro = np.repeat(rng.normal(size=periods), count)
    return pd.DataFrame(labels).assign(rate=rate, obligors=obligors, defaults=rng.binomial(obligors, rate), macro=macro)


def loan_tape(size, years=30):
    """Simulated loans with every column that a provision reads."""
    rng = np.random.default_rng(size)
    return benchmark_book(size).assign(
        lgd=rng.uniform(0.1, 0.9, size),
        maturity=rng.uniform(0.1, years, size),
        eir=rng.uniform(0, 0.1, size).round(2),
        stage=rng.choice([1, 2, 3], size, p=[0.6, 0.35, 0.05]),
        amortisation=rng.choice(["bullet", "linear", "annuity"], size),
        prepayment=rng.uniform(0, 0.2, size),
        undrawn=rng.uniform(0, 5, size),
        ccf=rng.uniform(0, 1, size),
    )


def provision(loan, hazards, usual, m, reversion):
    """One loan's ECL over twelve months and over its lifetime, period by period."""
    if loan.stage == 3:
        return [loan.lgd * (loan.exposure + loan.undrawn * loan.ccf)] * 2
    n, i, alive, losses = loan.maturity * m, (1 + loan.eir) ** (1 / m) - 1, 1.0, []
    for t in range(1, int(np.ceil(n)) + 1):
        back = min((t - len(hazards)) / reversion, 1) if reversion else 1
        hazard = hazards[t - 1] if t <= len(hazards) else hazards[-1] + back * (usual - hazards[-1])
        left = 1 if loan.amortisation == "bullet" else 1 - (t - 1) / n
        if loan.amortisation == "annuity" and i > 0:
            left = (1 - (1 + i) ** (t - 1 - n)) / (1 - (1 + i) ** -n)
        ead = (loan.exposure * left + loan.undrawn * loan.ccf) * (1 - loan.prepayment) ** ((t - 1) / m)
        losses.append(min(n - t + 1, 1) * alive * hazard * loan.lgd * ead / (1 + i) ** min(t, n))
        alive *= 1 - hazard
    return sum(losses[:m]), sum(losses)


LONG_RUN = np.array([[0.9, 0.09, 0.01], [0.06, 0.87, 0.07]])


def shifted(matrix, rho, z):
    """The rows of a matrix given each value of the factor."""
    worse = np.minimum(np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1], 1)
    worse[:, 0] = 1
    moved = special.ndtr((special.ndtri(worse) - np.sqrt(rho) * np.asarray(z)[:, None, None]) / np.sqrt(1 - rho))
    return -np.diff(moved, axis=2, append=0)


def shifted_migrations(seed=0, periods=24, obligors=400, rho=0.08, ar=0.0):
    """Simulated counts of moves among A, B and D under one factor, and that factor."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=periods)
    for t in range(1, periods):
        z[t] = ar * z[t - 1] + np.sqrt(1 - ar**2) * z[t]
    cells = [range(2019 - periods, 2019), list("AB"), list("ABD")]
    table = pd.MultiIndex.from_product(cells, names=["year", "rating_from", "rating_to"]).to_frame(index=False)
    return table.assign(count=rng.multinomial(obligors, shifted(LONG_RUN, rho, z)).ravel()), z


def migrations_with_macro(seed, periods=30, rho=0.05, slope=0.15):
    """Simulated counts of moves among A, B and D, whose thresholds rise by `slope` for each unit of ``macro``."""
    rng = np.random.default_rng(seed)
    macro, z = 5 + rng.normal(size=periods), rng.normal(size=periods)
    moves = shifted(LONG_RUN, rho, z - slope * (macro - 5) / np.sqrt(rho))
    cells = [range(2020 - periods, 2020), list("AB"), list("ABD")]
    table = pd.MultiIndex.from_product(cells, names=["year", "rating_from", "rating_to"]).to_frame(index=False)
    return table.assign(count=rng.multinomial(500, np.abs(moves)).ravel(), macro=macro.repeat(6))
