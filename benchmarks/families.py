"""Every continuous SciPy family, on both sides, against a search over the split of the risk.

python -m benchmarks.families
"""

import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import optimize, stats
from scipy.stats._distr_params import distcont

import cvx_chance as cc

# SciPy itself takes from milliseconds to seconds for one value of these.
SLOW = {"levy_stable", "studentized_range", "kstwo", "ksone", "gausshyper", "geninvgauss"}
SLOW |= {"genhyperbolic", "norminvgauss", "recipinvgauss", "rel_breitwigner", "dpareto_lognorm"}


def quick():
    return [(name, shapes) for name, shapes in distcont if name not in SLOW]


def check(law, sign, level=0.9):
    """Solve min y0 + 2 y1 over two such rows. Returns "solved", "sampled", or what is wrong."""
    y = cp.Variable(2)
    holds = cc.prob(y >= sign * cc.Random([law, law])) >= level
    risk = law.sf if sign > 0 else lambda t: law.cdf(-t)
    quantile = law.isf if sign > 0 else lambda r: -law.ppf(r)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.ChanceWarning)
        result = cc.solve(
            cp.Problem(cp.Minimize([1, 2] @ y), [holds]), risk_tol=0.05, time_limit=30
        )
    if result.status != cp.OPTIMAL and not (result.scenarios and result.value is not None):
        return result.status
    if 1 - np.prod(1 - risk(y.value)) > (1 - level) * (1 + 1e-6):
        return "misses the level"

    def cost(share):
        return quantile(1 - level ** np.array([share, 1 - share])) @ [1, 2]

    best = optimize.minimize_scalar(cost, bounds=(1e-9, 1 - 1e-9), options={"xatol": 1e-9}).fun
    slack = 1e-7 * abs(best) + 1e-8
    if result.lower_bound > best + slack:
        return "wrong"
    if not result.scenarios:
        return "solved" if best <= result.value + slack else "wrong"
    # Sampling is right only if the slope of log F really rises somewhere above the floor.
    risks = (1 - level) * np.geomspace(1, 1e-5, 60)
    slope = law.pdf(sign * quantile(risks)) / (1 - risks)
    return "sampled" if (np.diff(slope) > 0).any() else "sampled for a finer fault"


def main():
    warnings.simplefilter("ignore")
    counts = {}
    for name, shapes in distcont:
        for sign in (1, -1):
            began = time.perf_counter()
            outcome = check(getattr(stats, name)(*shapes), sign)
            counts[outcome] = counts.get(outcome, 0) + 1
            if outcome != "solved" or time.perf_counter() - began > 1:
                side = "demand" if sign > 0 else "capacity"
                print(
                    f"{name} as {side}: {outcome}, {time.perf_counter() - began:.1f} s", flush=True
                )
    print(counts)


if __name__ == "__main__":
    main()
