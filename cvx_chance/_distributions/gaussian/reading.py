"""The source of jointly normal entries, read from a multivariate or a matrix normal of SciPy's."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, stats

from ..._arrays import covariance_root
from ..._sizes import check_entries
from ..._types import Floats
from ..source import Source

_MULTIVARIATE_NORMAL = type(stats.multivariate_normal([0.0]))
_MATRIX_NORMAL = type(stats.matrix_normal([[0.0]]))
#: An estimated correlation matrix may be this far from symmetric, or from semidefinite.
_CORRELATION_ROUNDING = 1e-8


@dataclass(frozen=True)
class KroneckerCovariance:
    """The covariance ``kron(columns, rows)`` of a matrix's entries. A vector has one column.

    Only `matrix` forms the product, which may be very large.
    """

    #: The covariance among the rows, and that among the columns.
    rows: Floats
    columns: Floats

    def diagonal(self) -> Floats:
        return abs(np.outer(self.columns.diagonal(), self.rows.diagonal())).ravel()

    def matrix(self) -> sparse.coo_array:
        count = np.count_nonzero(self.columns) * np.count_nonzero(self.rows)
        check_entries(int(count), "The covariance of the draws")
        return sparse.kron(sparse.coo_array(self.columns), sparse.coo_array(self.rows), "coo")

    def times(self, vector: Floats) -> Floats:
        return (self.columns @ vector.reshape(len(self.columns), -1) @ self.rows).ravel()

    def correlate(self, normals: Floats) -> Floats:
        """Turn rows of standard normals into draws with this covariance and a mean of zero."""
        row_root, column_root = self._roots
        count = len(normals)
        height = len(self.rows)
        width = len(self.columns)
        if width == 1:
            return normals @ (row_root * column_root)
        draws = normals.reshape(count * width, height) @ row_root
        draws = column_root.T @ draws.reshape(count, width, height)
        return draws.reshape(count, width * height)

    @cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        return covariance_root(self.rows), covariance_root(self.columns)


class Gaussian(Source):
    """Jointly normal entries. They have no labels, since SciPy keeps none."""

    covariance: KroneckerCovariance

    def __init__(self, mean: Floats, covariance: KroneckerCovariance):
        self.shape = mean.shape
        self.covariance = covariance
        self._flat_mean = mean.ravel("F")

    @classmethod
    def accepts(cls, distribution: Any) -> bool:
        return isinstance(distribution, _MULTIVARIATE_NORMAL | _MATRIX_NORMAL)

    @classmethod
    def read(cls, distribution: Any) -> "Gaussian":
        mean = np.array(distribution.mean, float)
        if isinstance(distribution, _MATRIX_NORMAL):
            rows = distribution.rowcov
            columns = distribution.colcov
        else:
            rows = distribution.cov
            columns = np.ones((1, 1))
        if not all(np.isfinite(numbers).all() for numbers in (mean, rows, columns)):
            raise ValueError("The mean and covariance must be finite; they hold NaN or infinity.")
        covariance = KroneckerCovariance(_checked_covariance(rows), _checked_covariance(columns))
        return cls(mean, covariance)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        return self.from_normals(rng.standard_normal((count, self.size)))

    @property
    def normal_count(self) -> int:
        return self.size

    def from_normals(self, normals: Floats) -> Floats:
        return self.mean + self.covariance.correlate(normals)

    @property
    def mean(self) -> Floats:
        return self._flat_mean


def _checked_covariance(covariance: Floats) -> Floats:
    """Symmetrise a covariance, or refuse it if it is far from symmetric or from semidefinite."""
    covariance = np.asarray(covariance, float)
    deviation = np.sqrt(abs(np.diag(covariance)))
    deviation[deviation == 0] = deviation.max() or 1.0
    correlation = covariance / np.outer(deviation, deviation)
    asymmetry = abs(correlation - correlation.T)
    i, j = np.unravel_index(np.argmax(asymmetry), asymmetry.shape)
    if asymmetry[i, j] > _CORRELATION_ROUNDING:
        raise ValueError(
            f"The covariance is not symmetric: entry [{i}, {j}] is {covariance[i, j]:g} but "
            f"[{j}, {i}] is {covariance[j, i]:g}. Pass the full matrix, not a factor or a triangle."
        )
    least = np.linalg.eigvalsh(correlation)[0]
    if least < -_CORRELATION_ROUNDING * len(covariance):
        raise ValueError(
            f"The covariance is not positive semidefinite: as a correlation matrix its least "
            f"eigenvalue is {least:.3g}. Correct it, for instance by clipping its eigenvalues at 0."
        )
    return (covariance + covariance.T) / 2
