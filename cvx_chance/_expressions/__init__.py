"""CVXPY expressions that contain `Random` leaves: how to walk, evaluate and take them apart.

Nothing here solves a problem. Throughout, the entries of an array are numbered column by column, as
in CVXPY, and a *row* of an event is one entry of one of its inequalities.

The leaves
    random      `Random`, the leaf that stands for a draw.
    finite      Sets of scenarios, either enumerated or sampled.
    sampler     Weighted draws, by importance sampling where the failures are rare.
    parameters  Checks and copies of the values of Parameters.

Any expression
    graph       `Fold`, the walk on which the others are built, and `Evaluator`, values at a point.
    linear      The sparse matrices of linear atoms, and the entries that an atom reads.
    domains     The conditions that atoms put on their arguments.
    text        Short descriptions of expressions, and the labels of rows, for messages.

Rows that are affine in the draws, ``fixed(x) + A(x) @ draws``
    dependence  What an expression depends on, and whether it has this form.
    split       `Splitter`, which finds ``fixed(x)`` and ``A(x)``.
    fixed       The part ``fixed(x)`` of an inequality, and the tolerances that its size sets.
    terms       `Terms`, the entries of ``A(x)``.
    deviations  The standard deviations of rows whose draws are normal.

Any random expression, under given draws
    batch       `BatchEvaluator`, its values at a point, as a NumPy array.
    per_scenario  `ScenarioVector`, its entries in chosen scenarios, as a CVXPY vector.
    slopes      `Differentiator`, the gradients of its entries in chosen scenarios.
    outcomes    `Outcomes`, the one definition of when an inequality holds.
"""
