"""Probability, in NumPy and SciPy alone.

Every random row is brought to the form ``draw <= y``, called a *side*. A *law* gives the chance
that its sides hold together, as a *load*, ``-log P``, so that independent laws add.
"""
