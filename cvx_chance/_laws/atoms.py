"""The atoms of discrete draws, seen from one side."""

from dataclasses import dataclass

import numpy as np

from .._errors import UnsupportedEventError
from .._types import Floats
from .families import Table
from .tails import Tails

MOST_ATOMS = 2**20


@dataclass(frozen=True)
class Atoms:
    """Rising values of ``sign * draw``, the mass of each, and the mass above each."""

    values: Floats
    masses: Floats
    risks: Floats


def first_atoms(tails: Tails, risk: float) -> Floats:
    """For each side, the least atom whose risk is at most this."""
    listed = np.array([isinstance(tails.families[f], Table) for f in tails.family])
    first = np.empty(len(tails))
    for side in np.flatnonzero(listed).tolist():
        atoms = _listed_atoms(tails, side)
        first[side] = atoms.values[np.argmax(atoms.risks <= risk)]
    if not listed.all():
        counts = tails.take(~listed)
        origin = counts.sign * counts.frame()[0]
        above = counts.search(risk, counts.guess(risk), resolution=0.25)
        first[~listed] = origin + np.floor(above - origin + 0.25)
    return first


def atoms_from(tails: Tails, side: int, first: float, negligible: float, row: int) -> Atoms:
    """One side's atoms from ``first`` up, until the risk that is left is negligible."""
    family = tails.families[tails.family[side]]
    if isinstance(family, Table):
        atoms = _listed_atoms(tails, side)
        keep = atoms.values >= first
        return Atoms(atoms.values[keep], atoms.masses[keep], atoms.risks[keep])
    one = np.array([side])
    count = 32
    while (rest := tails.risk(np.array([first + count - 0.5]), one)[0]) > negligible:
        if count >= MOST_ATOMS:
            # SciPy's own tails fall steadily, so what holds on the table holds beyond it.
            if family.name and rest < 1e-2 * tails.risk(np.array([first + 0.5]), one)[0]:
                break
            raise UnsupportedEventError(
                f"Row {row} has more than {MOST_ATOMS:,} values that matter, which is the limit. "
                "Count in larger units, or use a continuous distribution."
            )
        count *= 2
    values = first + np.arange(count)
    masses = tails.density(values, np.full(count, side))
    risks = rest + _mass_above(masses)
    end = np.count_nonzero(risks > negligible) + 1
    return Atoms(values[:end], masses[:end], risks[:end])


def _listed_atoms(tails: Tails, side: int) -> Atoms:
    table = tails.families[tails.family[side]]
    assert isinstance(table, Table)
    sign = int(tails.sign[side])
    masses = table.masses[::sign]
    values = sign * (table.values + table.loc[tails.entry[side]])[::sign]
    return Atoms(values, masses, _mass_above(masses))


def _mass_above(masses: Floats) -> Floats:
    return np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
