"""The limits on the matrices that describe an event, checked before each is built."""

import numpy as np
from scipy import sparse

from ._errors import TooLargeError

#: Reading an event holds several copies of its largest matrix, which then fit in a few gigabytes.
MOST_ENTRIES = 40_000_000
#: A product of a draw and a variable takes about a kilobyte to compile, and any other term of a
#: draw about a quarter of that.
MOST_PRODUCTS, MOST_TERMS = 3_000_000, 10_000_000


def check_entries(count: float, what: str, most: int = MOST_ENTRIES) -> None:
    """Refuse something that would take this many numbers, if that is over its limit."""
    if count > most:
        raise TooLargeError(
            f"{what} would take {count:,.0f} numbers, more than {most:,}, which is the limit. Keep "
            "only the rows that can bind, use fewer draws or scenarios, or split the event."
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
