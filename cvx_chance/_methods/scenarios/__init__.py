"""The methods for any rows that are convex in the variables for each draw.

A *plan* is a point that meets the levels. A *goal* is a probability that is maximised, and is the
last of the searched events.

The methods, whose base class is in `general`
    exact          The optimum on finite scenarios.
    sampled        A plan for any distribution, checked on fresh draws.
    confident      A plan that holds for the population behind some data.
    cvar           The CVaR approximation, for `compare`.

Good plans on given scenarios, which all four use
    approximation  A constraint on a weighted set of scenarios.
    descent        Chooses which scenarios to discard, by a sequence of convex stages.
    stage          One such stage, and the few pairs of row and scenario that it needs.
    model          Solves some stages, adding pairs as they break.
    persistent     The stages of a linear problem, in one model that stays in HiGHS.

Bounds and proofs
    bounds         Lower bounds from convex problems.
    binaries       The mixed-integer model, whose constants come from `big_m`.
    branching      A search over the scenarios, where there is no big-M.

For `sampled`, in the order of their use
    start          A first point, from a small sample.
    quantile       A local model of the constraint, from tangents to its quantile.
    steps          Steps on those models, to a local optimum.
    calibration    A large sample, which says whether a point will pass the final check.
    boundary       Moves the optimum until it just does.

For `confident`
    path           The plans that are tested in order.
"""
