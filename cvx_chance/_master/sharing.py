"""Rows that limit the same long sum, as the two limits of one quantity do.

An interior-point method pays for each long row in its factors: eight times as much for twice the
rows. With a column for the sum, it pays once.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._arrays import only, rows_of
from .program import Program

_LONG = 4  # entries
_SAME = 1e-13  # sums whose entries differ by less than this share are the same


def with_shared_sums(program: Program) -> Program:
    """The same program, with a last column and a first row for each sum that rows share."""
    own = only(program.A, ~program.pooled[program.A.indices])
    own.sort_indices()
    rows = np.flatnonzero(np.diff(own.indptr)[: program.cones.linear] >= _LONG)
    factors = own.data[own.indptr[rows]]
    sums = sparse.csr_array(sparse.diags_array(1 / factors) @ own[rows])
    keys = sums @ np.random.default_rng(0).uniform(1, 2, program.c.size)
    _, first, group = np.unique(keys.astype(np.float32), return_index=True, return_inverse=True)
    same = abs(sums - sums[first[group]]).sum(axis=1) <= _SAME * abs(sums).sum(axis=1)
    same &= np.bincount(group, same)[group] > 1
    if not same.any():
        return program
    leaders, group = np.unique(first[group[same]], return_inverse=True)
    count, shared = leaders.size, np.isin(rows_of(program.A), rows[same])
    rest = only(program.A, program.pooled[program.A.indices] | ~shared)
    ratios = factors[same] / factors[leaders][group]
    through = sparse.csr_array((ratios, (rows[same], group)), shape=(program.b.size, count))
    blocks = [[own[rows[leaders]], -sparse.eye_array(count)], [rest, through]]
    return replace(
        program.widened(count),
        A=sparse.block_array(blocks, format="csr"),
        b=np.append(np.zeros(count), program.b),
        margin=np.append(np.zeros(count), program.margin),
        cones=replace(program.cones, zero=program.cones.zero + count),
    )
