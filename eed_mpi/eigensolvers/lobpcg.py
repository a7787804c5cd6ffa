"""LOBPCG: A. V. Knyazev, "Toward the optimal preconditioned eigensolver", SIAM J. Sci. Comput. 23 (2001).

Each step takes the lowest Ritz pairs from three blocks: the Ritz vectors X, the last step's directions P, and the
preconditioned residuals W. X and P are kept orthonormal, so only W's inner products are new. Pairs that have been
taken leave empty columns, which the next step fills with the next Ritz vectors.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from eed_mpi.kernels.block_matrix import copy_transposed
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.problems.block_form import BlockForm
from eed_mpi.problems.ritz import orthonormalizer, rayleigh_ritz
from eed_mpi.runtime.agreement import on_root

_INDEPENDENT = 1e-9  # the least eigenvalue of a Gram matrix whose direction is kept
_LARGEST_COEFFICIENT = 100.0  # beyond this, a step has magnified the rounding in the small matrices


def _next_block(energy: Any, gram: Any, old: int, width: int) -> tuple[Floats, Any, bool]:
    """The lowest Ritz values, the coefficients of the new X and P, and whether those magnify rounding.

    The first `old` vectors are the last X. Columns for which the space is too small are 0, with the value ∞.
    """
    values, rotation = rayleigh_ritz(gram, energy, orthonormalizer(gram, _INDEPENDENT))
    ritz, others = rotation[:, :width], rotation[:, width:]
    # P spans what the new X has gained beyond the old one, less its part within the new X.
    gained = others.conj().T @ gram[:, old:] @ ritz[old:]
    directions = others @ np.linalg.qr(gained)[0] if gained.size and gram[:old].any() else others[:, :width]
    coefficients = np.zeros((len(gram), 2 * width), gram.dtype)
    coefficients[:, : ritz.shape[1]], coefficients[:, width : width + directions.shape[1]] = ritz, directions
    magnifies = (np.abs(coefficients) * np.sqrt(np.abs(gram.diagonal()))[:, None]).max() > _LARGEST_COEFFICIENT
    return np.r_[values, np.full(width, np.inf)][:width], coefficients, bool(magnifies)


class Lobpcg:
    """Collective throughout. Every rank has the same `values` and `residuals`."""

    def __init__(
        self, form: BlockForm, precondition: Callable[[Floats, Floats], None], width: int, draws: Iterator[Floats]
    ) -> None:
        """`draws` are random vectors."""
        self.form, self.precondition, self._draws = form, precondition, draws
        self.vectors, self._directions, self._search, self._residuals, self._spare = (form.new(width) for _ in range(5))
        self._small = np.zeros((2, 2 * width, 2 * width), form.problem.space.scalar)  # K and M within X and P
        self.values, self.residuals, self.descents = np.full((3, width), np.inf)  # the last is each value's in a step
        self._offered: list[Floats] = []
        self.reserve: Iterator[Floats] = iter(())  # guesses at the next pairs, to offer as columns come free
        self._is_stale = False  # whether the small matrices must be formed anew
        self._projects = False  # W off X and P, once it has come out nearly within them
        self.columns_done = 0  # a step counts its width

    @property
    def width(self) -> int:
        return len(self.values)

    @property
    def has_offers(self) -> bool:
        return bool(self._offered)

    def offer(self, vectors: Floats) -> None:
        """Vectors in the block form's order, which the next step searches in place of as many residuals."""
        self._offered += list(vectors)

    def _copies(self, columns: Indices) -> Floats:
        """As the problem keeps vectors."""
        copies = np.empty((len(columns), self.form.rows.size))
        copy_transposed(self.form.to_problem(self.vectors.take(columns, axis=1)), copies)
        return copies

    def lowest(self, count: int) -> Floats:
        return self._copies(np.argsort(self.values)[: min(count, np.isfinite(self.values).sum())])

    def take(self, columns: Indices) -> Floats:
        """Hand these Ritz vectors over."""
        taken = self._copies(columns)
        self.values[columns] = self.residuals[columns] = self.descents[columns] = np.inf
        self._small[:, columns], self._small[:, :, columns] = 0, 0
        return taken

    def restart(self) -> None:
        """From the same vectors, once others have been deflated that they are not orthogonal to."""
        self.offer(self.vectors.T[np.isfinite(self.values)])
        self.take(np.arange(self.width))
        self._small[:] = 0

    def _new_directions(self, deflated: Floats) -> None:
        """Fill W, and make it orthogonal to the deflated vectors."""
        form, search, empty = self.form, self._search, np.flatnonzero(np.isinf(self.values))
        self._offered += islice(self.reserve, max(0, len(empty) - len(self._offered)))
        if len(self._offered) < self.width:
            if len(empty):
                self._residuals[:, empty] = np.array([next(self._draws) for _ in empty]).T
            self.precondition(self._residuals, search)
        if offered := self._offered[: self.width]:
            search[:, np.argsort(-self.values, kind="stable")[: len(offered)]] = np.transpose(offered)
            del self._offered[: self.width]
        passes = 2 if len(empty) or offered else 1
        for _ in range(passes if len(deflated) else 0):
            search -= form.along(deflated, 1.0, form.weigh(search, self._spare))
        if self._projects:
            known = [self.vectors, self._directions]
            overlaps = form.inner(known, [form.weigh(search, self._spare)]) * self._small[1].diagonal()[:, None]
            form.combine([*known, search], np.r_[-overlaps, np.eye(self.width)], [search])

    def _inner_products(self, block: Floats, others: list[Floats]) -> Any:
        """With K and with M, as two matrices."""
        products = [self.form.multiply(block, self._residuals), self.form.weigh(block, self._spare)]
        return np.stack(np.split(self.form.inner(others, products), 2, axis=1))

    def step(self, deflated: Floats, width: int) -> None:
        """Orthogonally to the `deflated` vectors. It ends with a block of this width."""
        form, old, blocks = self.form, self.width, [self.vectors, self._directions, self._search]
        self._new_directions(deflated)
        is_live = np.r_[self._small[1].diagonal() != 0, np.ones(old, bool)]
        small = np.pad(self._small, ((0, 0), (0, old), (0, old)))
        for number in (0, 1, 2) if self._is_stale else (2,):
            part = slice(number * old, (number + 1) * old)
            small[:, : part.stop, part] = self._inner_products(blocks[number], blocks[: number + 1])
        small = (np.triu(small) + np.triu(small, 1).conj().transpose(0, 2, 1)) * np.outer(is_live, is_live)
        values, coefficients, self._is_stale = on_root(
            form.rows.comm, lambda: _next_block(small[0], small[1], old, width)
        )
        if width != old:
            del self._residuals, self._spare
            self.vectors, self._directions = form.new(width), form.new(width)
        form.combine(blocks, coefficients, [self.vectors, self._directions])
        if width != old:
            del blocks, self._search
            self._search, self._residuals, self._spare = (form.new(width) for _ in range(3))
        self._projects |= self._is_stale
        self._small = coefficients.conj().T @ small @ coefficients
        before, is_there = np.r_[np.sort(self.values), np.full(width, np.inf)][:width], np.isfinite(values)
        self.values, self.descents = values, np.where(is_there, before, np.inf) - np.where(is_there, values, 0)
        weighed = form.weigh(self.vectors, self._spare)
        form.multiply(self.vectors, self._residuals, weighed, -np.where(is_there, values, 0))
        self.residuals = form.rows.agreed(np.where(is_there, form.residual_norms(self._residuals), np.inf))
        self.columns_done += old
        form.problem.block_steps += 1
