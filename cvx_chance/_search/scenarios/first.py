"""The first descent, for the least cost or for the greatest probability."""

import cvxpy as cp
import numpy as np

from ..._solving.run import Outcome
from ..campaign import Campaign
from .descent import Descent

_MOST_CLIMBS = 8


def first_plan(campaign: Campaign, descent: Descent, stages: int, offer: bool = True) -> Outcome:
    """The last point that was reached, or else the outcome that says why there is none."""
    descent.for_slack = campaign.has_goal
    outcome = descent.start()
    if outcome.result.status == cp.INFEASIBLE or not outcome.point:
        return outcome
    if not campaign.has_goal:
        return _descend(campaign, descent, outcome, stages, offer)
    goal, best, least = descent.piles[-1], outcome, np.inf
    for _ in range(_MOST_CLIMBS):
        if offer:
            descent.offer(outcome)
        if (risk := descent.estimates(outcome)[-1].risk) >= least or not campaign.goes_on():
            break
        # Ask for the most slack at a little less risk than there is.
        best, least = outcome, risk
        goal.risks = np.array(
            [max(min(0.8 * risk, risk - goal.weights.min()), goal.weights.min() / 2)]
        )
        outcome = _descend(campaign, descent, outcome, min(stages, 3), offer)
        if not (risk and outcome.point):
            return outcome if outcome.point else best
    return best


def _descend(
    campaign: Campaign, descent: Descent, outcome: Outcome, stages: int, offer: bool
) -> Outcome:
    piles = descent.piles
    count = min(stages, max(pile.may_fail for pile in piles) + 1)
    # The last scenarios to be set aside matter most, so the stages shrink.
    shares = 1 - np.linspace(1, 0, count + 1) ** 1.5
    if offer:
        descent.offer(outcome)
    if descent.was_whole or not offer:
        shares = shares[1:]
    if not offer:  # the stages need only agree on which scenarios to set aside
        shares = np.ones(shares.size)
    if not (campaign.best or shares.size):
        shares = np.array([0.5, 1.0])
    for share in shares:
        if not campaign.goes_on():
            break
        if not (new := descent.stage(outcome, share)).point:
            return new if new.result.status == cp.UNBOUNDED else outcome
        outcome = new
        if offer:
            descent.offer(outcome)
        campaign.record("plan" if offer else "local")
    return outcome
