"""What double precision can hold. Every other tolerance stands beside the code that it protects."""

import numpy as np

#: The rounding of one operation, as a share of its result.
EPSILON = float(np.finfo(float).eps)
#: What the sum of a few doubles, and of many, can be trusted to, as a share of its terms.
LAST_DIGITS, SUM_ROUNDING = 1e-15, 1e-13
#: Stand-ins for zero and for infinity, by which one may still divide and multiply.
TINY, HUGE = 1e-300, 1e300
