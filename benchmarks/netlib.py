"""Netlib LPs with random limits, against known optima.

python -m benchmarks.netlib FOLDER [--variants]

FOLDER holds .mps or .mps.gz files. Each one-sided row whose limit b is not zero gets an independent
normal limit with mean b and deviation 0.01 |b|, and those rows hold together with probability 0.9.
--variants tries other distributions and levels, on HiGHS and Clarabel, whose bounds must overlap.
"""

import argparse
import gzip
import sys
import tempfile
import warnings
from pathlib import Path

import cvxpy as cp
import highspy
import numpy as np
from scipy import sparse, stats

import cvx_chance as cc

OPTIMA = {
    "afiro": -458.327819,
    "adlittle": 228657.608,
    "sc105": -51.0651075,
    "share2b": -406.907445,
    "israel": -870555.171,
    "scagr7": -2327572.2,
    "e226": -18.067901,
    "boeing2": np.inf,
    "ship04s": 1799855.4,
    "25fv47": 5791.22656,
    "scagr25": -14735382.5,
}
VARIANTS = [
    (stats.norm, (), 0.5),
    (stats.norm, (), 1 - 1e-6),
    (stats.logistic, (), 0.99),
    (stats.t, (3,), 0.8),
    (stats.uniform, (), 0.95),
    (stats.gumbel_r, (), 0.9),
]


def read(path):
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "model.mps")
        data = path.read_bytes()
        plain.write_bytes(gzip.decompress(data) if path.suffix == ".gz" else data)
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        if highs.readModel(str(plain)) == highspy.HighsStatus.kError:
            sys.exit(f"{path} is not an MPS file that HiGHS can read.")
    return highs.getLp()


def solve(lp, family=stats.norm, shapes=(), level=0.9, **options):
    """The result, the number of random rows, and the point's true risk over its allowance."""
    entries = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    matrix = sparse.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).tocsr()
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    x = cp.Variable(lp.num_col_, bounds=[np.array(lp.col_lower_), np.array(lp.col_upper_)])
    limit, sign = np.where(np.isfinite(low), low, high), np.where(np.isfinite(low), 1.0, -1.0)
    random = (np.isfinite(low) != np.isfinite(high)) & (limit != 0)
    equal = low == high
    above, below = np.isfinite(low) & ~random & ~equal, np.isfinite(high) & ~random & ~equal
    constraints = [matrix[equal] @ x == low[equal]] if equal.any() else []
    constraints += [matrix[above] @ x >= low[above]] if above.any() else []
    constraints += [matrix[below] @ x <= high[below]] if below.any() else []
    law, sign = family(*shapes, limit[random], 0.01 * abs(limit[random])), sign[random]
    holds = cc.prob(cp.multiply(sign, matrix[random] @ x - cc.Random(law)) >= 0) >= level
    result = cc.solve(
        cp.Problem(cp.Minimize(np.array(lp.col_cost_) @ x), constraints), holds, **options
    )
    if x.value is None:
        return result, sign.size, 0.0
    y = matrix[random] @ x.value
    risk = -np.expm1(np.where(sign > 0, law.logcdf(y), law.logsf(y)).sum())
    return result, sign.size, risk / (1 - level)


def check_variants(lp):
    faults = 0
    for family, shapes, level in VARIANTS:
        ours, _, used = solve(lp, family, shapes, level)
        theirs, _, also_used = solve(lp, family, shapes, level, solver=cp.CLARABEL)
        slack = 1e-7 * abs(ours.value) if ours.status == cp.OPTIMAL else 0.0
        overlap = (
            max(ours.lower_bound, theirs.lower_bound)
            <= min(ours.upper_bound, theirs.upper_bound) + slack
        )
        good = (
            overlap
            and max(used, also_used) <= 1 + 1e-6
            and ours.status in (cp.OPTIMAL, cp.INFEASIBLE)
        )
        faults += not good
        print(
            f"    {family.name:9} {level:<9g} {ours.status:11} {ours.rounds:3} rounds; Clarabel "
            f"{theirs.status:19} {'ok' if good else 'FAULT'}"
        )
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--variants", action="store_true")
    arguments = parser.parse_args()
    paths = sorted([*arguments.folder.glob("*.mps"), *arguments.folder.glob("*.mps.gz")])
    if not paths:
        parser.error(f"{arguments.folder} holds no .mps or .mps.gz file")
    warnings.simplefilter("ignore")
    faults = 0
    for path in paths:
        name, lp = path.name.split(".")[0], read(path)
        result, rows, used = solve(lp)
        known = OPTIMA.get(name, result.value)
        error = 0.0 if result.value == known else abs((result.value or np.nan) / known - 1)
        good = error <= 2e-6 and used <= 1 + 1e-6 and result.status in (cp.OPTIMAL, cp.INFEASIBLE)
        faults += not good
        print(
            f"{name:9} {rows:4} rows  {result.status:11} {result.value or np.nan:17.9g}  error "
            f"{f'{error:.1e}' if name in OPTIMA else 'unknown'}  {result.rounds:2} rounds  "
            f"{result.seconds:5.2f} s  {'ok' if good else 'FAULT'}"
        )
        faults += check_variants(lp) if arguments.variants else 0
    sys.exit(f"{faults} faults" if faults else 0)


if __name__ == "__main__":
    main()
