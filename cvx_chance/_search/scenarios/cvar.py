"""The CVaR approximation by itself, for comparison. On draws, it is the optimum of that sample."""

import cvxpy as cp

from ..._solving.run import Outcome
from ..campaign import Campaign, Plan
from .descent import Descent
from .pile import Pile


def solve_by_cvar(campaign: Campaign, piles: list[Pile]) -> Outcome:
    """Any other pile ends where one descent takes it."""
    descent = Descent(campaign, piles)
    outcome = descent.start()
    if outcome.point:
        outcome = descent.stage(outcome, 1.0)
    if outcome.result.status in (cp.INFEASIBLE, cp.UNBOUNDED):
        return campaign.verdict(outcome)
    if outcome.point and descent.has_settled:
        if not descent.fell_short:
            campaign.offer(Plan(outcome, descent.estimates(outcome)))
        if len(piles) == 1:
            campaign.raise_lower(campaign.upper)
    return campaign.finish("", "")
