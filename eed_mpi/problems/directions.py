"""Which way each row of a structure moves. Labels and coordinates only suggest that, so the guess is tested.

A rigid motion d strains nothing, so Kd = 0 on every row that touches no support. Only products are needed: where a
row's terms would add up to about (Kg)ᵢ for random signs g, its sum must be far smaller.
"""

from dataclasses import dataclass

import numpy as np

from eed_mpi.matrices.matrix import Matrix, MatrixFree
from eed_mpi.matrices.nodes import FREEDOMS_BY_SHAPE, rotations_of
from eed_mpi.matrices.numbering import NODE_AND_FREEDOM
from eed_mpi.matrices.rows import Floats, Indices, Mask
from eed_mpi.problems.problem import Problem

_CANCELLED = 1e-4  # of a row's terms; a file may have only six digits
_LAYERS = 2  # of rows beside a support. The middle nodes of a quadratic element are the second
_SLIGHT = 0.01  # of the mass, that may be in doubt
_STRAINED = 0.02  # of a rotation, by which rounded coordinates or a preload may strain the body


@dataclass(frozen=True)
class Directions:
    axes: Indices  # for each of this rank's rows: 0 to 2 along x, y and z, 3 to 5 about them, and else −1
    doubt: str | None  # why they cannot be trusted

    @property
    def translations(self) -> Floats:
        return 1.0 * (self.axes == np.arange(3)[:, None])


def guessed_axes(matrix: Matrix | MatrixFree) -> Indices | None:
    rows, nodes, numbering = matrix.rows, matrix.nodes, matrix.numbering
    if numbering.columns == NODE_AND_FREEDOM and numbering.list_labels:
        node, freedom = np.array(numbering.list_labels()[rows.start : rows.stop], np.int64).reshape(-1, 2).T
        return np.where((node > 0) & (freedom <= 6), freedom - 1, -1)  # Abaqus numbers inner nodes from −1 down
    if nodes.places is None or (nodes.size or 1) == 1:
        return None
    freedoms = FREEDOMS_BY_SHAPE.get((nodes.size or 1, nodes.places(np.zeros(1, int)).shape[1]))
    return None if freedoms is None else np.array(freedoms)[np.arange(rows.start, rows.stop) % len(freedoms)]


class _Trials:
    """Products with K and M, for the user's rows. Collective throughout."""

    def __init__(self, problem: Problem, axes: Indices) -> None:
        self._problem, self._rows = problem, problem.given.matrix.rows
        is_kept = problem.given.kept[0] if problem.given.kept else True
        self.axes = np.where(is_kept, axes, -1)
        self._noise = np.array([self._rows.random(0, 0, 0, 14 + draw) for draw in range(2)]) * self._rows.n**0.5

    def times(self, vectors: Floats, *, by_mass: bool = False) -> Floats:
        problem = self._problem
        ours = problem.users.from_the_user(vectors)
        is_second = by_mass or problem.given.form.is_buckling
        products = problem.space.weigh_all(ours) if is_second else problem.products(ours)
        return problem.users.for_the_user(products, are_loads=True).real

    def terms(self, chosen: Mask) -> Floats:
        """About the size of each row's entries in these columns."""
        return np.linalg.norm(self.times(self._noise * chosen), axis=0)

    def share(self, part: Floats, whole: Floats) -> float:
        part_sum, whole_sum = self._rows.agreed(self._rows.sum(np.array([part.sum(), whole.sum()], float)))
        return float(part_sum / whole_sum) if whole_sum else 0.0

    def within_reach(self, chosen: Mask) -> Mask:
        for _ in range(_LAYERS):
            chosen = chosen | (self.times(self._noise[:1] * chosen)[0] != 0)
        return chosen

    def inner_freedoms(self, own: Mask, forces: Floats) -> Mask:
        """Those of an element's incompatible modes. They strain when they move, and stay at rest if all else moves."""
        given = self._problem.given
        stiffness = given.mass if given.form.is_buckling else given.matrix
        if not isinstance(stiffness, Matrix):
            return np.zeros_like(own)
        others = own & ~(is_strained := own & (forces > stiffness.diagonal() / 2))
        return is_strained & (np.abs(self.times(1.0 * others[None])[0]) < _CANCELLED * self.terms(others))

    def strain_of_rotations(self, is_free: Mask, sizes: Floats) -> float:
        """On rows that touch no support, beside the strain of a motion as large as a rotation but at random."""
        nodes, rows = self._problem.given.matrix.nodes, self._rows
        assert nodes.size
        places, length = nodes.unit_places(np.arange(rows.start, rows.stop) // nodes.size, rows)
        noise = self._noise[0] * ((self.axes >= 0) & (self.axes < 3))
        at_random = self.times(noise * places.T) - places.T * self.times(noise[None])
        motions = rotations_of(places, self.axes, length)[[2] if nodes.size == 2 else slice(None)]
        weights = is_free / np.where(sizes > 0, sizes, np.inf)
        return self.share((self.times(motions) * weights) ** 2, (at_random * weights) ** 2) ** 0.5


def _doubt(problem: Problem, axes: Indices, is_by_order: bool) -> str | None:
    """Collective."""
    trials, rows = _Trials(problem, axes), problem.given.matrix.rows
    along = trials.axes == np.arange(3)[:, None]
    forces, sizes = trials.times(1.0 * along), trials.terms(along.any(axis=0))
    is_free = (np.abs(forces) <= _CANCELLED * sizes).all(axis=0) & along.any(axis=0)
    has_mass = problem.given.mass is not None and not problem.given.form.is_buckling
    inertia = np.abs(trials.times(1.0 * along, by_mass=True)) if has_mass else 1.0 * along
    for name, own, masses, force in zip("xyz", along, inertia, forces, strict=True):
        if rows.first(own & ~is_free) is None:
            continue
        if trials.share(masses * (own & ~trials.within_reach(own & is_free)), masses * own) > _SLIGHT:
            return f"moving all rows that seem to lie along {name} strains the model, even far from any support"
        if trials.share(masses * (along.any(axis=0) & ~own), masses * own) > _SLIGHT:
            return f"the mass matrix ties the rows that seem to lie along {name} to those of other directions"
        if trials.share(masses * trials.inner_freedoms(own, force), masses * own) > _SLIGHT / 3:
            return f"some rows that seem to lie along {name} are inner freedoms of elements"
    are_coupled = is_by_order and rows.first(trials.terms(along[0]) * ~along[0] > 0) is not None
    if are_coupled and trials.strain_of_rotations(is_free, sizes) > _STRAINED:
        return "a rigid rotation of the coordinates strains the model, so they do not fit the order of its rows"
    return None


def directions_of(problem: Problem) -> Directions | None:
    """None if nothing suggests any. Collective."""
    matrix = problem.given.matrix
    if (axes := guessed_axes(matrix)) is None:
        return None
    if matrix.numbering.turned is not None:
        return Directions(axes, f"grid {matrix.numbering.turned} has a coordinate system of its own")
    return Directions(axes, _doubt(problem, axes, matrix.numbering.columns != NODE_AND_FREEDOM))
