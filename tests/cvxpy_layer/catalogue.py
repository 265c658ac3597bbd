"""One use of every atom, constraint class and variable attribute of CVXPY.

Each atom is a function of a positive vector v of 3 entries and a positive definite 4 by 4 matrix M.
"""

import cvxpy as cp
import numpy as np
from cvxpy.constraints.psd import SvecPSD
from cvxpy.transforms import indicator, scalarize, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize

W = np.array([0.5, -1.0, 2.0])
B = np.arange(12.0).reshape(4, 3) / 7 - 0.6
S = np.array([[2.0, 0.3, 0.1], [0.3, 1.0, -0.2], [0.1, -0.2, 1.5]])


def cube(M):
    return cp.reshape(M, (2, 4, 2), order="C")


LINEAR = {
    "AddExpression": lambda v, M: M[:, :3] + v + M[0, 0],
    "MulExpression": lambda v, M: B.T @ M @ B + v @ S @ W,
    "matmul": lambda v, M: np.stack([B.T, -2 * B.T]) @ cube(M) @ np.array([1.0, -3.0]),
    "multiply": lambda v, M: cp.multiply(B, v) / (B + 2),
    "vdot": lambda v, M: cp.vdot(W, v),
    "scalar_product": lambda v, M: cp.scalar_product(B, M[:, 1:]),
    "outer": lambda v, M: cp.outer(v, W) - 2 * cp.outer(W, v),
    "bmat": lambda v, M: cp.bmat([[M, B], [B.T, M[1:, 1:]]]),
    "broadcast_to": lambda v, M: cp.broadcast_to(v, (2, 2, 3)),
    "conj": lambda v, M: cp.imag(cp.conj((1 + 2j) * v)),
    "real": lambda v, M: cp.real((1 + 2j) * v),
    "imag": lambda v, M: cp.imag((1 + 2j) * v),
    "conv": lambda v, M: cp.conv(W, v),
    "convolve": lambda v, M: cp.convolve(W, v),
    "cumsum": lambda v, M: cp.cumsum(cp.cumsum(cube(M), axis=1), axis=2),
    "diag": lambda v, M: cp.diag(v, k=1) + cp.diag(cp.diag(M)),
    "diff": lambda v, M: cp.diff(M, 2, axis=1),
    "einsum": lambda v, M: cp.einsum("ij,jk->ki", M, B),
    "hstack": lambda v, M: cp.hstack([v, W, M[0]]),
    "vstack": lambda v, M: cp.vstack([v, W, M[:, :3]]),
    "concatenate": lambda v, M: cp.concatenate([cube(M), np.ones((2, 4, 1))], axis=2),
    "stack": lambda v, M: cp.stack([v, W, 2 * v], axis=1),
    "kron": lambda v, M: cp.kron(B[:2], M) + cp.kron(M, B[2:]),
    "partial_trace": lambda v, M: cp.partial_trace(M, (2, 2), 1),
    "partial_transpose": lambda v, M: cp.partial_transpose(M, (2, 2), 0),
    "promote": lambda v, M: cp.promote(v[1], (2, 2)),
    "deep_flatten": lambda v, M: cp.deep_flatten([v, [M]]),
    "reshape": lambda v, M: (
        cp.reshape(M[:, 1:], (2, 6), order="C") + cp.reshape(M[1:], (2, 6), order="F")
    ),
    "squeeze": lambda v, M: cp.squeeze(M[:1]),
    "sum": lambda v, M: cp.sum(cube(M), axis=(0, 2)) + cp.sum(M, axis=0, keepdims=True) + cp.sum(v),
    "mean": lambda v, M: cp.mean(M, axis=1),
    "trace": lambda v, M: cp.trace(M) + cp.trace(B.T @ M[:, 1:]),
    "transpose": lambda v, M: M[[0, 2, 2], 1:].T + M[::-1, ::2][1:, :1],
    "permute_dims": lambda v, M: cp.permute_dims(cube(M), (1, 2, 0)),
    "swapaxes": lambda v, M: cp.swapaxes(cube(M), 0, 1),
    "moveaxis": lambda v, M: cp.moveaxis(cube(M), [0], [2]),
    "upper_tri": lambda v, M: cp.upper_tri(M),
    "vec_to_upper_tri": lambda v, M: cp.vec_to_upper_tri(v),
    "vec": lambda v, M: cp.vec(M[1:], order="C"),
    **{
        name: lambda v, M, name=name: getattr(cp, name)(M)
        for name in ("hermitian_wrap", "psd_wrap", "symmetric_wrap")
    },
    "skew_symmetric_wrap": lambda v, M: cp.skew_symmetric_wrap(cp.outer(v, W) - cp.outer(W, v)),
}

CURVED = {
    **{
        name: lambda v, M, name=name: getattr(cp, name)(v)
        for name in (
            *("entr", "exp", "inv_pos", "log", "log1p", "log_normcdf", "loggamma", "logistic"),
            *("sqrt", "square", "xexp", "cummax", "harmonic_mean", "inv_prod", "log_sum_exp"),
            *("max", "min", "norm1", "norm2", "norm_inf", "sum_squares", "tv", "std", "var", "ptp"),
        )
    },
    **{
        name: lambda v, M, name=name: getattr(cp, name)(M)
        for name in (
            *("lambda_max", "lambda_min", "log_det", "sigma_max", "normNuc", "tr_inv"),
            "von_neumann_entr",
        )
    },
    **{name: lambda v, M, name=name: getattr(cp, name)(v - 1.5) for name in ("abs", "pos", "neg")},
    "huber": lambda v, M: cp.huber(v - 1.5, 0.2),
    "scalene": lambda v, M: cp.scalene(v - 1.5, 2, 3),
    "maximum": lambda v, M: cp.maximum(v, 1.5, M[0, 0]),
    "minimum": lambda v, M: cp.minimum(v, 1.5),
    "kl_div": lambda v, M: cp.kl_div(v, v[::-1] + 1),
    "rel_entr": lambda v, M: cp.rel_entr(v, v[::-1] + 1),
    "sum_largest": lambda v, M: cp.sum_largest(v, 2),
    "sum_smallest": lambda v, M: cp.sum_smallest(v, 2),
    "cvar": lambda v, M: cp.cvar(v, 0.5),
    "dotsort": lambda v, M: cp.dotsort(v, W),
    "power": lambda v, M: cp.power(v, 1.7) + cp.power(v, -2) + cp.power(v - 2, 4),
    "Power": lambda v, M: cp.power(v, 0.3, approx=False),
    "PowerApprox": lambda v, M: cp.power(v, np.pi, max_denom=10),
    "geo_mean": lambda v, M: cp.geo_mean(v, [1, 2, 4]),
    "GeoMean": lambda v, M: cp.geo_mean(v, approx=False),
    "GeoMeanApprox": lambda v, M: cp.geo_mean(v, [1, np.e, np.pi], max_denom=16),
    "pnorm": lambda v, M: cp.pnorm(v, 0.5),
    "Pnorm": lambda v, M: cp.pnorm(v, 3, approx=False),
    "PnormApprox": lambda v, M: cp.pnorm(v, np.pi, max_denom=10),
    "norm": lambda v, M: cp.norm(M, 2, axis=1) + cp.norm(M, "fro") + cp.norm(M, 1),
    "mixed_norm": lambda v, M: cp.mixed_norm(M, 2, 1),
    "lambda_sum_largest": lambda v, M: cp.lambda_sum_largest(M, 2),
    "lambda_sum_smallest": lambda v, M: cp.lambda_sum_smallest(M, 2),
    "quantum_rel_entr": lambda v, M: cp.quantum_rel_entr(
        cp.symmetric_wrap(M[:2, :2]), cp.symmetric_wrap(M[2:, 2:] + np.eye(2)), (2, 2)
    ),
    "quantum_cond_entr": lambda v, M: cp.quantum_cond_entr(
        cp.symmetric_wrap(M[:2, :2]), (2, 1), quad_approx=(2, 2)
    ),
    "quad_form": lambda v, M: cp.quad_form(v, S),
    "matrix_frac": lambda v, M: cp.matrix_frac(v, M[1:, 1:]),
    "quad_over_lin": lambda v, M: cp.quad_over_lin(v, M[0, 0]),
    "perspective": lambda v, M: _perspective(v),
    "suppfunc": lambda v, M: suppfunc(x := cp.Variable(3), [cp.norm(x - W) <= 1])(v),
    "indicator": lambda v, M: indicator([v <= 1.4]),
    "partial_optimize": lambda v, M: _partial(v),
    "scalarize": lambda v, M: (
        scalarize.log_sum_exp([cp.Minimize(v[0]), cp.Minimize(v[1])], [1, 2]).expr
    ),
}
#: Classes that one of the functions above builds.
ALIASES = {"Sum", "Trace", "MatrixFrac", "QuadForm"}
NOT_DCP = {
    **{
        name: lambda v, M, name=name: getattr(cp, name)(v)
        for name in ("cumprod", "ceil", "floor", "length", "one_minus_pos", "prod", "Prod", "sign")
    },
    **{
        name: lambda v, M, name=name: getattr(cp, name)(M)
        for name in ("condition_number", "eye_minus_inv", "pf_eigenvalue")
    },
    "dist_ratio": lambda v, M: cp.dist_ratio(v, W, 2 * W),
    "resolvent": lambda v, M: cp.resolvent(M, 2.0),
    "gen_lambda_max": lambda v, M: cp.gen_lambda_max(M, M + np.eye(4)),
    "gmatmul": lambda v, M: cp.gmatmul(S, cp.Variable(3, pos=True)),
    "diff_pos": lambda v, M: cp.diff_pos(v + 1, v),
}


def _perspective(v):
    return cp.perspective(cp.log_sum_exp(v), SCALE) + indicator([SCALE == 2])


def _partial(v):
    x = cp.Variable(3)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm(x - W)), [x >= v]), opt_vars=[x])


SCALE = cp.Variable(nonneg=True)

#: Each of these binds at v = (1, 1.5, 2), and at a matrix near the identity.
CONSTRAINTS = {
    cp.constraints.Equality: lambda v, M: v[0] + M[0, 1] == 0.5,
    cp.constraints.Inequality: lambda v, M: v <= 1.2,
    cp.Zero: lambda v, M: cp.Zero(v[:2] - 1.2),
    cp.NonNeg: lambda v, M: cp.NonNeg(1.2 - v),
    cp.NonPos: lambda v, M: cp.NonPos(v - 1.2),
    cp.SOC: lambda v, M: cp.SOC(v / 2, M[1:], axis=1),
    cp.PSD: lambda v, M: cp.PSD(cp.stack([M[:2, :2] - 2 * S[:2, :2], M[2:, 2:] - 3 * S[1:, 1:]])),
    SvecPSD: lambda v, M: SvecPSD(v - [1, -1, 1], n=2),
    cp.ExpCone: lambda v, M: cp.ExpCone(v, cp.diag(M)[1:], 2 * v[::-1]),
    cp.PowCone3D: lambda v, M: cp.PowCone3D(v[:2], cp.diag(M)[:2], 2 * v[1:], [0.3, 0.6]),
    cp.PowCone3DApprox: lambda v, M: cp.PowCone3DApprox(v[0], v[1], v[2], 0.25),
    cp.PowConeND: lambda v, M: cp.PowConeND(cp.diag(M), 2 * v[2], np.array([0.1, 0.2, 0.3, 0.4])),
    cp.RelEntrConeQuad: lambda v, M: cp.RelEntrConeQuad(v[1:], v[:2], cp.diag(M)[:2] - 1.5, 2, 2),
    cp.OpRelEntrConeQuad: lambda v, M: cp.OpRelEntrConeQuad(
        M[:1, :1], M[1:2, 1:2], M[2:3, 2:3] - 1.5, 4, 4
    ),
    cp.FiniteSet: lambda v, M: cp.FiniteSet(v, [0.7, 1.3, 2.6]),
}

ATTRIBUTES = {
    **{
        name: {name: True}
        for name in (
            *("nonneg", "nonpos", "pos", "neg", "complex", "imag", "symmetric", "diag", "PSD"),
            *("NSD", "hermitian", "boolean", "integer"),
        )
    },
    "sparsity": {"sparsity": ([0, 1, 2], [0, 2, 1])},
    "bounds": {"bounds": [-0.5, S]},
}
