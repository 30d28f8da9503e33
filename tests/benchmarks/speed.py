"""Times defaultcycle beside the peers that are installed, with each one's error. It installs nothing.

    python tests/benchmarks/speed.py [--financepy PYTHON] [--only NAME ...]

Each time is the best of several runs, and ours includes the input checks.
"""

import argparse
import importlib.util
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import fft, interpolate, optimize, special, stats

import defaultcycle as dc

sys.path.insert(0, str(Path(__file__).parents[1]))
import oracles


def best(work, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def yardstick():
    """Y, the unit of the speed targets."""
    values = np.random.default_rng(0).random(2**22)
    return best(lambda: np.fft.rfft(values), 5)[0]


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(work, ours, error, other="", ratio="", target=""):
    print(f"| {work} | {1e3 * ours:,.1f} ms | {error} | {other} | {ratio} | {target} |", flush=True)


def plain_cdf(book, rho, nodes):
    """By characteristic function on a uniform grid of the factor, one size of loan at a time: no series, no bounds."""
    total = int(book.exposure.sum())
    size, (z, weights) = fft.next_fast_len(total + 1), oracles.normal_grid(nodes, 8)
    mixed = np.zeros(size // 2 + 1, dtype=complex)
    for p, weight in zip(oracles.given_factor(book.pd, rho, z), weights):
        transform = np.ones(size // 2 + 1, dtype=complex)
        for units in np.unique(book.exposure):
            law, spread = np.ones(1), np.zeros(size)
            for q in p[book.exposure == units]:
                law = np.convolve(law, [1 - q, q])
            spread[: units * len(law) : units] = law
            transform *= fft.rfft(spread)
        mixed += weight * transform
    return fft.irfft(mixed, size)[: total + 1].cumsum()


def copula(options):
    for n, repeats, nodes, target in ((125, 100, 201, 2.5), (1000, 20, 401, 50), (10_000, 1, 901, 1000)):
        book = oracles.benchmark_book(n)
        exact = plain_cdf(book, 0.2, nodes)
        ours, losses = best(lambda book=book: dc.loss.gaussian_copula(book, rho=0.2), repeats + 4)
        error = f"cdf {np.abs(losses.cdf(np.arange(len(exact))) - exact).max():.0e}"
        job = json.dumps({"pd": book.pd.tolist(), "units": book.exposure.tolist(), "rho": 0.2, "repeats": repeats})
        worker = [options.financepy, str(Path(__file__).with_name("financepy_worker.py"))]
        done = subprocess.run(worker, input=job, capture_output=True, text=True)
        if done.returncode:
            row(f"Copula, {n:,} loans", ours, error, f"FinancePy did not run: {done.stderr.splitlines()[-1]}")
            continue
        peer = json.loads(done.stdout.splitlines()[-1])
        other = f"FinancePy {1e3 * peer['seconds']:,.1f} ms, cdf {np.abs(np.cumsum(peer['pmf']) - exact).max():.0e}"
        row(
            f"Copula, {n:,} loans",
            ours,
            error,
            other,
            f"{peer['seconds'] / ours:,.1f}x as fast",
            f"{target:,}x or more",
        )


def bank_book(n):
    book = oracles.benchmark_book(n).assign(exposure=np.random.default_rng(1).lognormal(11, 1.2, n), lgd=0.45)
    weight = np.expm1(-50 * book.pd) / np.expm1(-50)
    return book.assign(rho=0.12 * weight + 0.24 * (1 - weight))


def nearly_normal(book, level):
    """VaR and ES of the unbanded book from its first three cumulants given the factor, which suffices at this size."""
    coarse, (z, weights) = np.linspace(-8, 8, 65), oracles.normal_grid(40_001, 8)
    loss, cumulants = (book.exposure * book.lgd).to_numpy(), []
    for point in coarse:
        p = oracles.given_factor(book.pd, book.rho.to_numpy(), np.array([point]))[0]
        cumulants.append([p @ loss, (p * (1 - p)) @ loss**2, (p * (1 - p) * (1 - 2 * p)) @ loss**3])
    first, second, third = np.transpose(cumulants)
    mean, sd = (np.exp(interpolate.CubicSpline(coarse, np.log(v))(z)) for v in (first, np.sqrt(second)))
    skew = np.interp(z, coarse, third / second**1.5)

    def tail(x):
        u = (x - mean) / sd
        return weights @ (special.ndtr(-u) + stats.norm.pdf(u) * skew * (u * u - 1) / 6)

    var = optimize.brentq(lambda x: tail(x) - (1 - level), mean.min(), mean.max())
    u = (var - mean) / sd
    return var, var + weights @ (sd * (stats.norm.pdf(u) * (1 + skew * u / 6) - u * special.ndtr(-u))) / (1 - level)


def whole_bank(_options):
    times = {}
    for n in (100_000, 1_000_000):
        book = bank_book(n)
        times[n], losses = best(lambda book=book: dc.loss.gaussian_copula(book, rho="rho"), 2)
        var, es = nearly_normal(book, 0.999)
        error = f"VaR {losses.value_at_risk(0.999) / var - 1:.3%}, ES {losses.expected_shortfall(0.999) / es - 1:.3%}"
        if n == 100_000:
            row("Copula, 100,000 lognormal loans", times[n], error)
            spent = best(lambda losses=losses: losses.contributions(0.999), 2)[0]
            row(
                "Their ES contributions",
                spent,
                "",
                "their distribution",
                f"{spent / times[n]:.1f}x the time",
                "5x or less",
            )
    memory = peak_megabytes(lambda: dc.loss.gaussian_copula(book, rho="rho"))
    ratio = f"{times[n] / times[100_000]:.1f}x the time; {memory:,.0f} MB"
    row("Copula, 1,000,000 lognormal loans", times[n], error, "100,000 loans", ratio, "10x or less; 2 GB; 0.1%")


def creditrisk(_options):
    book = oracles.benchmark_book(100_000).assign(sector=np.arange(100_000) % 10)
    variances = dict(enumerate(np.linspace(0.5, 1.5, 10)))
    ours, losses = best(lambda: dc.loss.creditrisk_plus(book, sectors="sector", variance=variances), 10)
    size = fft.next_fast_len(int(losses.ppf(1)) + 1, real=True)
    pds, units, sector = (book[c].to_numpy() for c in book)

    def bare():
        log = 0
        for k, v in variances.items():
            rates = np.bincount(units[sector == k], pds[sector == k], size)
            log = log - np.log(1 - v * (np.fft.rfft(rates) - rates.sum())) / v
        return np.fft.irfft(np.exp(log), size)

    floor, pmf = best(bare, 10)
    error = f"cdf {np.abs(losses.cdf(np.arange(size)) - pmf.cumsum()).max():.0e}"
    other = f"bare FFT on {size:,} points {1e3 * floor:.1f} ms"
    row("CreditRisk+, 100,000 loans, 10 sectors", ours, error, other, f"{ours / floor:.1f}x the time", "3x or less")


def vasicek(_options):
    folder = os.environ.get("DEFAULTCYCLE_REFERENCE_DATA")
    name, data = "simulated counts", oracles.panel(periods=20, rho=0.05, obligors=400, pds=(0.05,))
    if folder:
        name, data = (
            "S&P's grade B",
            pd.read_csv(Path(folder) / "sp_default_counts_1981_2000.csv").query("rating == 'B'"),
        )
    d, n = data.defaults.to_numpy(), data.obligors.to_numpy()

    def fit():
        results = dc.VasicekFit(d, obligors=n).fit()
        return results, results.bse

    ours, (results, _) = best(fit, 500)
    brute = sum(oracles.count_loglike(*pair, results.predict().iloc[0], results.params["rho"]) for pair in zip(d, n))
    error = f"log-likelihood {abs(results.llf - brute):.0e}"
    if importlib.util.find_spec("pyassetcorr") is None:
        row(f"VasicekFit, {name}", ours, error, "pyassetcorr is not installed")
        return
    theirs, peer = best(lambda: importlib.import_module("pyassetcorr").intra_mle(d, n, pd="joint", ci=True), 100)
    other = f"pyassetcorr {1e3 * theirs:.1f} ms, log-likelihood {abs(peer.loglik - brute):.0e}"
    row(f"VasicekFit, {name}", ours, error, other, f"{theirs / ours:.1f}x as fast", "5x or more")


def latent(_options):
    banks = dc.datasets.load("us_bank_failures")
    ours, results = best(lambda: dc.VasicekFit(banks.defaults, obligors=banks.obligors, ar=1).fit(), 5)
    (rho, phi), pds = results.params.iloc[1:], results.predict().iloc[:1]
    brute = oracles.chain_loglike(banks.defaults, banks.obligors, pds, rho, phi)[0]
    row("VasicekFit(ar=1), bank failures", ours, f"log-likelihood {abs(results.llf - brute):.0e}", target="about 1 s")


def files(_options):
    book = bank_book(1_000_000).round(6).assign(rating=np.resize(["A", "BB", "NR"], 1_000_000))
    numbered = {
        "numbers and ratings": book,
        "with text ids": book.assign(id="L" + book.index.astype(str)),
        "with numeric ids": book.assign(id=book.index),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, table in numbered.items():
            path = Path(folder, "book.csv")
            table.to_csv(path, index=False)
            (ours, read), (theirs, same) = (best(lambda f=f, p=path: f(p), 3) for f in (dc.read_table, pd.read_csv))
            error, other = "none" if read.equals(same) else "differs", f"pandas.read_csv {1e3 * theirs:.0f} ms"
            row(
                f"read_table, 1,000,000 rows, {name}",
                ours,
                error,
                other,
                f"{ours / theirs:.1f}x the time",
                "3x or less",
            )


def command(_options):
    def seconds(*arguments, repeats):
        return best(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True), repeats)[0]

    base = seconds("-c", "import statsmodels.api", repeats=5)
    other = f"`import statsmodels.api` {1e3 * base:,.0f} ms"
    for flag in ("--help", "--version"):
        ours = seconds("-m", "defaultcycle", flag, repeats=5)
        row(f"`defaultcycle {flag}`", ours, "", other, f"{ours / base:.2f}x the time", "0.1x or less")
    with tempfile.TemporaryDirectory() as folder:
        for example in ("lending", "banks", "ratings"):
            output = str(Path(folder, "report.html"))
            ours = seconds("-m", "defaultcycle", "report", "--example", example, "--output", output, repeats=2)
            row(
                f"The report's page, `--example {example}`",
                ours,
                "",
                other,
                f"{ours / base:.1f}x the time",
                "6x or less",
            )


BENCHMARKS = {work.__name__: work for work in (copula, whole_bank, creditrisk, vasicek, latent, files, command)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--financepy", default=sys.executable, metavar="PYTHON", help="a Python that has financepy")
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    arguments = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {np.__version__}\n")
    print("| Work | Our time | Our error | Compared with | Ratio | Target |\n|---|---|---|---|---|---|")
    for chosen in arguments.only:
        BENCHMARKS[chosen](arguments)
