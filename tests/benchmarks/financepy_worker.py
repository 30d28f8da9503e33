"""Times FinancePy's copula, in whatever Python has it. Reads a JSON job on standard input and prints a JSON answer."""

import json
import sys
import time

import numpy as np
from financepy.models.gauss_copula_onefactor import loss_dbn_recursion_gcd

job = json.load(sys.stdin)
pds, units = np.array(job["pd"]), np.array(job["units"], dtype=float)
loadings = np.full(len(pds), np.sqrt(job["rho"]))
loss_dbn_recursion_gcd(5, pds[:5].copy(), units[:5].copy(), loadings[:5].copy(), 50)  # compiled from here on
times = []
for _ in range(job["repeats"]):
    start = time.perf_counter()
    pmf = loss_dbn_recursion_gcd(len(pds), pds, units, loadings, 50)
    times.append(time.perf_counter() - start)
print("\n" + json.dumps({"seconds": min(times), "pmf": pmf.tolist()}))
