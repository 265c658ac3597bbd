"""Tiny generated models that combine the forms of cvx_chance, judged by NumPy and SciPy alone.

`models` draws a description from a seed, out of `laws`, `rows` and `forms`. `answers` solves it
with the library. `judging` checks that answer at the plan, and against the best point that
`reference` finds on a grid. A new law is an entry of `laws.LAWS`, a new kind of inequality one
of `rows.RECIPES`, and a new constraint or objective one of `models.CONSTRAINTS` or
`models.OBJECTIVES`.
"""

from .judging import judge

__all__ = ["judge"]
