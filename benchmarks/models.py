"""The benchmark families: seeded data, and each as a CVXPY model."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse, special, stats

LEVEL = 0.95


@dataclass
class Model:
    """min cost.x + curvature.x^2 + |factors @ x|^2, x >= 0, P(rows @ x >= demand) >= level.

    Optional limits are ``usage @ x <= capacity``, ``norm(x) <= radius``, and that the sum of
    ``x[j] * outer(directions[:, j], directions[:, j])`` be at least the identity. Demands are
    normal or logistic, and independent unless ``loadings`` ties them to one common factor.
    """

    cost: np.ndarray
    rows: sparse.csr_array
    mean: np.ndarray
    deviation: np.ndarray
    usage: sparse.csr_array | None = None
    capacity: np.ndarray | None = None
    curvature: np.ndarray | None = None
    radius: float | None = None
    loadings: np.ndarray | None = None
    level: float = LEVEL
    factors: np.ndarray | None = None
    directions: np.ndarray | None = None
    family: object = stats.norm

    @property
    def is_linear(self):
        return self.curvature is None and self.radius is None and self.directions is None

    @property
    def outer_products(self):
        return np.einsum("ik,jk->ijk", self.directions, self.directions).reshape(-1, self.cost.size)

    def build(self, capacity=None):
        """The variable, the objective and the deterministic constraints."""
        x = cp.Variable(self.cost.size, nonneg=True)
        objective, constraints = self.cost @ x, []
        if self.curvature is not None:
            objective += self.curvature @ cp.square(x)
        if self.factors is not None:
            objective += cp.sum_squares(self.factors @ x)
        if self.directions is not None:
            identity = np.eye(len(self.directions))
            constraints.append(cp.reshape(self.outer_products @ x, identity.shape, "C") >> identity)
        if self.usage is not None:
            constraints.append(self.usage @ x <= (self.capacity if capacity is None else capacity))
        if self.radius is not None:
            constraints.append(cp.norm2(x) <= self.radius)
        return x, cp.Minimize(objective), constraints

    def objective(self, x):
        risk = 0.0 if self.factors is None else np.sum((self.factors @ x) ** 2)
        return self.cost @ x + risk + (0.0 if self.curvature is None else self.curvature @ x**2)

    def correlation(self):
        matrix = np.outer(self.loadings, self.loadings)
        np.fill_diagonal(matrix, 1.0)
        return matrix

    def covariance(self):
        return self.correlation() * np.outer(self.deviation, self.deviation)

    def probability(self, x):
        """The true probability, from closed forms and quadrature only."""
        z = (self.rows @ x - self.mean) / self.deviation
        if self.loadings is None:
            return float(np.exp(self.family.logcdf(z).sum()))
        return one_factor(z, self.loadings)[0]


def one_factor(z, loadings):
    """P(standard normals <= z) and its gradient, as an integral over their common factor."""
    factor = np.linspace(-9, 9, 1201)
    weights = np.exp(-(factor**2) / 2)
    rest = np.sqrt(1 - loadings**2)
    t = (z - np.outer(factor, loadings)) / rest
    logs = special.log_ndtr(t)
    terms = weights / weights.sum() * np.exp(logs.sum(axis=1))
    return float(terms.sum()), terms @ np.exp(-(t**2) / 2 - logs) / (np.sqrt(2 * np.pi) * rest)


def _demands(rng, size):
    mean = rng.uniform(50, 150, size)
    return mean, mean * rng.uniform(0.05, 0.3, size)


def transport(size, seed=0, suppliers=None):
    rng = np.random.default_rng(seed)
    suppliers = suppliers or (40 if size < 5000 else 10)
    mean, deviation = _demands(rng, size)
    shares = rng.uniform(0.5, 1.5, suppliers)
    return Model(
        cost=rng.uniform(10, 100, suppliers * size),
        rows=sparse.csr_array(sparse.kron(np.ones((1, suppliers)), sparse.eye_array(size), "csr")),
        mean=mean,
        deviation=deviation,
        usage=sparse.csr_array(sparse.kron(sparse.eye_array(suppliers), np.ones((1, size)), "csr")),
        capacity=1.1 * (mean + 4 * deviation).sum() * shares / shares.sum(),
    )


def covering(size, seed=0):
    rng = np.random.default_rng(seed)
    mean, deviation = _demands(rng, size)
    each = min(8, size)
    where = np.concatenate([rng.choice(size, each, replace=False) for _ in range(2 * size)])
    entries = (rng.uniform(0.2, 1, where.size), (where, np.arange(2 * size).repeat(each)))
    rows = sparse.csr_array(entries, shape=(size, 2 * size)) + 0.5 * sparse.eye_array(
        size, 2 * size
    )
    cost = rows.sum(axis=0) * rng.uniform(0.8, 1.2, 2 * size) + 0.1
    return Model(cost, sparse.csr_array(rows), mean, deviation)


def quadratic(size, seed=0):
    """Covering, with marginal costs that rise."""
    model = covering(size, seed)
    model.curvature = model.cost / 100
    return model


def cone(size, seed=0):
    """Covering, within a ball that is too small for the linear optimum."""
    model = covering(size, seed)
    model.radius = 40.0 * np.sqrt(size)
    return model


def logistic(size, seed=0):
    """The quadratic model, with logistic demands of the same deviations."""
    model = quadratic(size, seed)
    model.family, model.deviation = stats.logistic, model.deviation * np.sqrt(3) / np.pi
    return model


def portfolio(size, seed=0):
    """Assets whose payments cover liabilities, at a cost for their risk in 20 dense factors."""
    model = covering(size, seed)
    exposures = np.random.default_rng(seed + 1).normal(0.3, 1.0, (20, 2 * size))
    model.curvature, model.factors = model.cost / 500, 0.05 * exposures / np.sqrt(size)
    return model


def semidefinite(size, seed=0):
    """Covering, with a 10 by 10 matrix inequality that the linear optimum breaks."""
    model = covering(size, seed)
    model.directions = np.random.default_rng(seed + 1).normal(size=(10, 2 * size))
    model.directions /= np.sqrt(45.0 * size)
    return model


def correlated(size, seed=0, level=LEVEL, least_loading=0.3):
    """Covering, with demands that load on one factor by U(least_loading, 0.9)."""
    model = covering(size, seed)
    model.loadings = np.random.default_rng(seed + 1).uniform(least_loading, 0.9, size)
    model.level = level
    return model
