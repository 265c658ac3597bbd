"""The limit on the matrices that describe an event, checked before each is built."""

import numpy as np
from scipy import sparse

from ._errors import TooLargeError

#: Reading an event holds several copies of its largest matrix, which then fit in a few gigabytes.
MOST_ENTRIES = 40_000_000


def check_entries(count: float, what: str) -> None:
    """Refuse a matrix with this many nonzero entries, if that is over the limit."""
    if count > MOST_ENTRIES:
        raise TooLargeError(
            f"{what} would take {count:,.0f} numbers, more than {MOST_ENTRIES:,}, which is the "
            "limit. Keep only the rows that can bind, take longer steps, or split the event."
        )


def checked_product(left: sparse.csr_array, right: sparse.csr_array, what: str) -> sparse.csr_array:
    """``left @ right``, unless the result could have too many entries."""
    if left.shape[0] * right.shape[1] > MOST_ENTRIES:
        lengths = np.diff(right.indptr)
        running = np.append(0, np.cumsum(lengths[left.indices]))
        terms_in_row = np.diff(running[left.indptr])
        columns_in_use = np.count_nonzero(np.bincount(right.indices))
        check_entries(np.minimum(terms_in_row, columns_in_use).sum(), what)
    return left @ right
