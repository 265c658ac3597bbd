"""What the master needs of a solver."""

from typing import Any

from ..program import Effort, Program, Reply


class Solver:
    name: str
    #: How well its multipliers balance a column, as a share of that column's terms.
    accuracy = 1e-7
    gives_multipliers = True
    #: Whether it reports the bound that it has proved on an integer program.
    gives_bound = False
    #: Whether it is an interior-point method, to which a few cones cost less than many cuts.
    interior = False
    #: Why the last solve failed, in the solver's words.
    complaint = ""

    def __init__(self, options: dict[str, Any], verbose: bool):
        self.options, self.verbose = options, verbose

    @property
    def replaceable(self) -> bool:
        """Whether another may step in. Not for one that the user has tuned, or has written."""
        return not self.options

    def takes(self, program: Program) -> bool:
        raise NotImplementedError

    def solve(self, program: Program, effort: Effort, keep: bool) -> Reply:
        """``keep`` says that the next such program will differ only in its cuts and limits."""
        raise NotImplementedError

    def basis(self) -> Any:
        """Whatever `start_from` can use in a later solve."""
        return None

    def start_from(self, basis: Any) -> None:
        """Take a guess for the first solve."""
