"""Small, well-scaled models whose answer is known without this library.

A continuous model is built backwards: a point and its multipliers are drawn, and the costs follow
from the optimality conditions. An integer model has its quantiles written in, and is solved by
SciPy's `milp`. An infeasible one is asked to beat its own optimum; an unbounded one gets a column
that pays and hinders nothing.
"""

from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
from scipy import optimize, stats

KINDS = ("linear", "quadratic", "cone", "logarithm", "integer", "plants", "scenarios")
_SHAPES = (stats.norm, stats.logistic, stats.gumbel_r, stats.laplace)


@dataclass
class Model:
    """min cost.x + squares.x^2 - logs.log(1 + x), over x >= 0, with ``rows @ x <= limits``,
    ``equations @ x == totals``, ``norm(ball @ x) <= radius`` and ``x[i] <= M x[j]`` for each
    (i, j) of ``switches``. The rows of ``supply @ x >= demand`` hold together at the level."""

    kind: str
    cost: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    equations: np.ndarray
    totals: np.ndarray
    supply: np.ndarray
    level: float
    squares: np.ndarray
    logs: np.ndarray
    integer: np.ndarray
    ball: np.ndarray
    radius: float = 0.0
    switches: list = field(default_factory=list)
    #: The demand is a family with its locations and scales, or else scenarios.
    family: object = None
    loc: np.ndarray | None = None
    scale: np.ndarray | None = None
    scenarios: np.ndarray | None = None
    status: str = cp.OPTIMAL
    optimum: float = np.nan
    point: np.ndarray | None = None

    def objective(self, x):
        return self.cost @ x + self.squares @ x**2 - self.logs @ np.log1p(np.maximum(x, 0))

    def risk(self, x, forgiven):
        """The true risk, with each row's value raised by what round-off may have taken."""
        y = self.supply @ x + forgiven
        if self.scenarios is not None:
            return 1 - (self.scenarios <= y).all(axis=1).mean()
        return -np.expm1(self.family.logcdf(y, self.loc, self.scale).sum())

    def violation(self, x):
        """How far the deterministic constraints are broken, each beside its own terms."""
        sides = [
            (-x, 0 * x),
            (self.rows @ x, self.limits),
            (abs(self.equations @ x - self.totals), 0),
        ]
        terms = [0, abs(self.rows) @ abs(x), abs(self.equations) @ abs(x)]
        sides.append((np.linalg.norm(self.ball @ x), self.radius))
        terms.append(self.radius)
        broken = [
            np.max((a - b) / (1 + t), initial=0) for (a, b), t in zip(sides, terms, strict=True)
        ]
        broken += [x[i] for i, j in self.switches if x[j] < 0.5]
        return max(*broken, abs(x - np.round(x))[self.integer].max(initial=0))


def draw(rng, kind):
    model = _continuous(rng, kind) if kind in KINDS[:4] else _integer(rng, kind)
    verdict = rng.choice([cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED], p=[0.8, 0.12, 0.08])
    if verdict == cp.INFEASIBLE:
        x = model.point
        slope = model.cost + 2 * model.squares * x - model.logs / (1 + x)
        short = 10 ** rng.uniform(-4, -1) * (1 + abs(slope) @ x)
        rows, limits = np.vstack([model.rows, slope]), np.append(model.limits, slope @ x - short)
        return replace(model, rows=rows, limits=limits, status=verdict, optimum=np.inf)
    return _with_a_ray(rng, model) if verdict == cp.UNBOUNDED else model


def _sparse(rng, count, size, signed):
    """Entries near 1, about half of them zero, and at least one in each row."""
    matrix = rng.uniform(0.3, 3, (count, size)) * (rng.random((count, size)) < 0.5)
    matrix[np.arange(count), rng.integers(size, size=count)] = rng.uniform(0.3, 3, count)
    return matrix * rng.choice([-1, 1], matrix.shape, p=[0.3, 0.7]) if signed else matrix


def _plain(kind, size, level, **fields):
    none, zeros = np.zeros((0, size)), np.zeros(size)
    defaults = {"equations": none, "totals": np.zeros(0), "ball": none, "squares": zeros}
    defaults |= {"logs": zeros, "integer": zeros.astype(bool)}
    return Model(kind, level=level, **defaults | fields)


def _continuous(rng, kind):
    size, count, random = rng.integers(3, 12), rng.integers(1, 8), rng.integers(1, 6)
    x = rng.uniform(1, 20, size) * (rng.random(size) < 0.75)
    rows, equations = (
        _sparse(rng, count, size, True),
        _sparse(rng, rng.integers(size // 3), size, True),
    )
    binding = rng.random(count) < 0.4
    supply, family = _sparse(rng, random, size, False), _SHAPES[rng.integers(len(_SHAPES))]
    level = rng.choice([0.8, 0.9, 0.95, 0.99])
    z = family.ppf(level ** rng.dirichlet(np.full(random, 3)))
    scale = rng.uniform(0.5, 4, random)
    prices = family.pdf(z) / family.cdf(z) / scale
    prices *= rng.uniform(1, 4) / prices.max()
    model = _plain(
        kind, size, level, cost=None, rows=rows, supply=supply, point=x, family=family, scale=scale,
        limits=rows @ x + ~binding * rng.uniform(1, 20, count), loc=supply @ x - scale * z,
        equations=equations, totals=equations @ x,
    )  # fmt: skip
    slope = prices @ supply - (binding * rng.uniform(0.1, 1, count)) @ rows
    slope += rng.uniform(-1, 1, len(equations)) @ equations + (x == 0) * rng.uniform(0.2, 3, size)
    some = (rng.random(size) < 0.6) | (np.arange(size) == 0)
    if kind == "quadratic":
        model.squares = some * rng.uniform(0.02, 0.5, size)
    elif kind == "logarithm":
        model.logs = some * rng.uniform(1, 10, size)
    elif kind == "cone":
        model.ball = _sparse(rng, rng.integers(2, 5), size, True)
        length, binds = np.linalg.norm(model.ball @ x), rng.random() < 0.7
        model.radius = length if binds and length else length + 5
        if model.radius == length:
            slope -= rng.uniform(0.2, 2) * (model.ball @ x) @ model.ball / length
    model.cost = slope - 2 * model.squares * x + model.logs / (1 + x)
    model.optimum = model.objective(x)
    return model


def _integer(rng, kind):
    size, level = rng.integers(3, 9), rng.choice([0.8, 0.9, 0.95])
    random = rng.integers(2, 4) if kind == "scenarios" else 1
    supply, cover = _sparse(rng, random, size, False), _sparse(rng, rng.integers(1, 4), size, False)
    rows = np.vstack([-cover, _sparse(rng, 2, size, False)])
    limits = np.append(-rng.uniform(5, 30, len(cover)), rng.uniform(60, 200, 2))
    cost, integer = rng.uniform(1, 6, size), rng.random(size) < 0.6 * (kind != "plants")
    integer[0] |= kind == "integer"
    model = _plain(
        kind, size, level, cost=cost, rows=rows, limits=limits, supply=supply, integer=integer
    )
    if kind == "scenarios":
        model.scenarios = rng.uniform(5, 30, (20, random))
    else:
        model.family = _SHAPES[rng.integers(len(_SHAPES))]
        model.loc, model.scale = rng.uniform(10, 30, 1), rng.uniform(1, 4, 1)
    if kind == "plants":
        plants = rng.integers(1, size + 1)
        model = _widened(model, rng.uniform(3, 40, plants), integer=True)
        model.rows = np.vstack([model.rows, np.eye(size + plants)[size:]])
        model.limits = np.append(model.limits, np.ones(plants))
        model.switches = [(i, size + i) for i in range(plants)]
    model.point = _by_milp(model)
    if model.point is None:
        return _integer(rng, kind)
    model.optimum = model.objective(model.point)
    return model


def _by_milp(model):
    """With a binary for each scenario that is given up. No plant needs to make more than 200."""
    size, count = model.cost.size, 0 if model.scenarios is None else len(model.scenarios)
    rows, limits = [np.c_[model.rows, np.zeros((len(model.rows), count))]], [model.limits]
    unit = np.eye(size + count)
    rows += [[unit[i] - 200 * unit[j]] for i, j in model.switches]
    limits.append(np.zeros(len(model.switches)))
    if count:
        for given_up, demand in zip(np.eye(count), model.scenarios, strict=True):
            rows.append(-np.c_[model.supply, np.outer(demand, given_up)])
            limits.append(-demand)
        rows.append([unit[size:].sum(axis=0)])
        limits.append([round((1 - model.level) * count)])
    else:
        rows.append(-model.supply)
        limits.append(-model.family.ppf(model.level, model.loc, model.scale))
    cost, whole = np.append(model.cost, np.zeros(count)), np.append(model.integer, [True] * count)
    constraints = optimize.LinearConstraint(np.vstack(rows), ub=np.concatenate(limits))
    found = optimize.milp(
        cost, constraints=constraints, integrality=whole, options={"mip_rel_gap": 0}
    )
    if found.x is None:
        return None
    # Solving again at the rounded integers takes out what the tolerances let in.
    fixed = [(v, v) if w else (0, None) for v, w in zip(np.round(found.x), whole, strict=True)]
    exact = optimize.linprog(cost, constraints.A, constraints.ub, bounds=fixed).x
    return None if exact is None else exact[:size]


def _widened(model, cost, integer=False):
    """The model with more columns, which are in no row."""
    names = ("rows", "equations", "supply", "ball", "squares", "logs")
    wider = {
        name: np.concatenate(
            [old := getattr(model, name), np.zeros((*old.shape[:-1], cost.size))], -1
        )
        for name in names
    }
    whole = np.append(model.integer, np.full(cost.size, integer))
    return replace(model, cost=np.append(model.cost, cost), integer=whole, **wider)


def _with_a_ray(rng, model):
    """Buy one thing and sell another for more, as much as is bought."""
    price = rng.uniform(1, 5)
    model = _widened(model, np.array([price, -price * (1 + 10 ** rng.uniform(-3, 0))]))
    model.rows[:, -2] = -rng.uniform(0, 1, len(model.rows)) * (rng.random(len(model.rows)) < 0.3)
    trade = np.append(np.zeros(model.cost.size - 2), [-1.0, 1.0])
    rows, limits = np.vstack([model.rows, trade]), np.append(model.limits, rng.uniform(0, 5))
    point = np.append(model.point, [0, 0])
    return replace(
        model, rows=rows, limits=limits, point=point, status=cp.UNBOUNDED, optimum=-np.inf
    )
