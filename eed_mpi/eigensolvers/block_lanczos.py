"""Block Lanczos with T = (K − sM)⁻¹M, after Grimes, Lewis and Simon (SIAM J. Matrix Anal. Appl. 15, 1994).

It needs two or three times as many vectors as Krylov-Schur, but one reading of the factor serves eight of them.
The basis V is orthonormal, and TV = [V, W]H, where W is the block that the next step multiplies.
A restart keeps some Ritz vectors in place of V, as in Wu and Simon (SIAM J. Matrix Anal. Appl. 22, 2000).
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from eed_mpi.kernels.block_matrix import as_block, copy_transposed
from eed_mpi.kernels.supernodes import BLOCK
from eed_mpi.matrices.rows import Floats, Indices
from eed_mpi.problems.block_form import BlockForm
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.agreement import on_root

_MOST_PASSES = 5
_LITTLE_CANCELLATION, _NOISE = 1e-4, 1e-14  # shares of a direction's squared length that a pass leaves
_MOST_HANDED_OVER, _HANDED_OVER_BYTES = 4, 64 << 20  # blocks at once; measuring them takes six times their memory


def _orthonormalizer(products: Any) -> tuple[Any, Any, bool]:
    """From a block's products with the basis and with itself.

    Gives the matrix that makes its new part orthonormal, that matrix's inverse, and whether rounding has spared it.
    """
    overlaps, gram = products[:-BLOCK], products[-BLOCK:]
    lengths = np.sqrt(np.maximum(gram.diagonal().real, 0))
    scales = 1 / np.where(lengths > 0, lengths, np.inf)
    shares, directions = np.linalg.eigh(scales[:, None] * (gram - overlaps.conj().T @ overlaps) * scales)
    roots = np.sqrt(np.maximum(shares, _NOISE))
    inverse = (directions * roots).conj().T * lengths
    return scales[:, None] * directions / roots, inverse, bool(shares[0] > _LITTLE_CANCELLATION)


class BlockLanczos:
    """At the factorization's present shift. Collective throughout."""

    def __init__(self, problem: Problem, start: Floats, deflated: Floats, spare: list[Floats] | None = None) -> None:
        """From `BLOCK` vectors, and orthogonally to the `deflated` vectors.

        It takes its blocks from the `spare` ones and leaves them there, since fresh pages are slow to come.
        """
        self._spare = spare
        self._form = form = BlockForm(problem, 1, None, problem.matrix)
        self._problem, self._locked = problem, [as_block(deflated)] if len(deflated) else []
        self.shift, self.steps = problem.factorization.shift, 0
        self.exhausted = False  # whether T has shown all that it can, so that no new block is to be had
        self._blocks: list[Floats] = []
        self._room = form.new(BLOCK)
        self._start = self._append(as_block(start))[:, 0]  # its first column, in the first block
        self._projected = np.zeros((BLOCK, 0), problem.space.scalar)  # H
        self._coupled = 0  # the last blocks of V, along which TW has a part
        self._values, self._rotation = np.empty(0), np.empty((0, 0))

    @property
    def size(self) -> int:
        """Of V."""
        return self._projected.shape[1]

    def _append(self, block: Floats) -> Any:
        """Make it orthonormal to the rest, in place. Returns what it was, as a combination of the new basis."""
        form, comm, blocks = self._form, self._form.rows.comm, [*self._locked, *self._blocks, block]
        along, own = np.zeros((BLOCK * len(self._blocks), BLOCK)), np.eye(BLOCK)
        for _ in range(_MOST_PASSES):
            products = form.inner(blocks, [form.weigh(block, self._room)])
            mixing, inverse, is_accurate = on_root(comm, partial(_orthonormalizer, products))
            form.combine(blocks, np.r_[-products[:-BLOCK] @ mixing, mixing], [block])
            along, own = along + products[-BLOCK - len(along) : -BLOCK] @ own, inverse @ own
            if is_accurate:
                break
        self.exhausted |= not is_accurate
        # Within the block, a pass leaves the square of the error that it leaves along the rest.
        self._weighed = form.weigh(block, self._room)
        gram, both = form.inner([block], [self._weighed]), [block] if self._weighed is block else [block, self._room]
        mixing, inverse, _ = on_root(comm, partial(_orthonormalizer, gram))
        for each in both:
            form.combine([each], mixing, [each])
        self._blocks.append(block)
        return np.r_[along, inverse @ own]

    def step(self) -> None:
        form, size, recent = self._form, self.size, self._blocks[-1 - self._coupled :]
        product = self._spare.pop() if self._spare else form.new(BLOCK)
        self._problem.factorization.solve(self._weighed, product)
        known = np.r_[self._projected[size:].conj().T, form.inner([self._weighed], [product])]
        form.combine([*recent, product], np.r_[-known[-BLOCK * len(recent) :], np.eye(BLOCK)], [product])
        self._projected = np.pad(self._projected, (0, BLOCK))
        self._projected[:, size:] = self._append(product)
        self._projected[:-BLOCK, size:] += known
        self._coupled, self.steps = 1, self.steps + 1
        self._problem.block_steps += 1

    def ritz_pairs(self) -> tuple[Floats, Floats]:
        """The values of T, and their residual norms."""
        square, coupling = self._projected[:-BLOCK], self._projected[-BLOCK:]
        self._values, self._rotation = on_root(self._form.rows.comm, lambda: np.linalg.eigh(square))
        return self._values, self._form.rows.agreed(np.linalg.norm(coupling @ self._rotation, axis=0))

    def run_to(self, steps: int) -> tuple[Floats, Floats, Floats]:
        """As plain Lanczos's, for the first column of the start. There must have been no restart."""
        while self.steps < steps and not (self.exhausted and self.steps):
            self.step()
        values, residuals = self.ritz_pairs()
        shares = np.abs(self._start.conj() @ self._rotation[:BLOCK]) ** 2
        return values, self._form.rows.agreed(self._problem.dimension * shares / shares.sum()), residuals

    def restart(self, kept: Indices) -> None:
        """With these of the latest Ritz pairs, which must fill whole blocks."""
        self._coupled, rotation = len(kept) // BLOCK, self._rotation[:, kept]
        self._form.combine(self._blocks[:-1], rotation, self._blocks[: self._coupled])
        del self._blocks[self._coupled : -1]
        self._projected = np.r_[np.diag(self._values[kept]), self._projected[-BLOCK:] @ rotation]

    def hand_over(self, chosen: Indices) -> Iterator[Floats]:
        """These of the latest Ritz vectors, a few at a time and as the problem keeps vectors. It ends the run.

        Each is multiplied by T once more, which H does for nothing, and which removes the errors that K magnifies.
        """
        count, blocks = -(-len(chosen) // BLOCK), self._blocks
        images = self._projected @ self._rotation[:, chosen] / self._values[chosen]
        if count:
            images = on_root(self._form.rows.comm, lambda: np.linalg.qr(images)[0])  # the solves' errors bend them
            self._form.combine(blocks, np.pad(images, ((0, 0), (0, -len(chosen) % BLOCK))), blocks[:count])
        if self._spare is not None:
            self._spare += blocks[1:]  # the start had a block of its own
        del blocks[count:]
        size = BLOCK * int(
            np.clip(_HANDED_OVER_BYTES // (8 * BLOCK * self._form.rows.counts.max()), 1, _MOST_HANDED_OVER)
        )
        for first in range(0, len(chosen), size):
            vectors = np.empty((min(size, len(chosen) - first), self._form.rows.size))
            for part in np.split(vectors, range(BLOCK, len(vectors), BLOCK)):
                copy_transposed(blocks.pop(0)[:, : len(part)], part)
            yield vectors
