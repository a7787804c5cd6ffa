"""Block Lanczos with T = (K − sM)⁻¹M, after Grimes, Lewis and Simon (SIAM J. Matrix Anal. Appl. 15, 1994).

It needs two or three times as many vectors as Krylov-Schur, but one reading of the factor serves eight of them.
The basis V is orthonormal, and TV = [V, W]H, where W is the block that the next step multiplies.
Reading V is the other large cost, so every second block is made orthogonal to most of V only with the next one.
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
_LEAST_NEW = 1e-4  # of a product's length, in every direction, if its errors along V may wait for a step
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


def _in_turn(products: Any) -> tuple[Any, Any, bool]:
    """The same for one block or two, of which the second has no part in what becomes of the first."""
    if products.shape[1] == BLOCK:
        return _orthonormalizer(products)
    (overlaps, within, last), zero = np.split(products, [-2 * BLOCK, -BLOCK]), np.zeros((BLOCK, BLOCK))
    first, undo_first, is_accurate = _orthonormalizer(products[:-BLOCK, :BLOCK])
    between = first.conj().T @ (within[:, BLOCK:] - overlaps[:, :BLOCK].conj().T @ overlaps[:, BLOCK:])
    second, undo_second, is_too = _orthonormalizer(np.r_[overlaps[:, BLOCK:], between, last[:, BLOCK:]])
    mixing = np.block([[first, -first @ between @ second], [zero, second]])
    return mixing, np.block([[undo_first, between], [zero, undo_second]]), is_accurate and is_too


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
        self._rooms = form.new(BLOCK), form.new(BLOCK)
        self._is_rough = False  # whether W is orthogonal only to the last blocks of V
        self._start = self._append([as_block(start)])[:, 0]  # its first column, in the first block
        self._projected = np.zeros((BLOCK, 0), problem.space.scalar)  # H
        self._coupled = 0  # the last blocks of V, along which TW has a part
        self._values, self._rotation = np.empty(0), np.empty((0, 0))

    @property
    def size(self) -> int:
        """Of V."""
        return self._projected.shape[1]

    def _normalize(self, block: Floats) -> Any:
        """In place, and keep its product with the metric. Returns what it was, as a combination of itself."""
        form = self._form
        self._weighed = form.weigh(block, self._rooms[0])
        mixing, inverse, _ = on_root(form.rows.comm, partial(_orthonormalizer, form.inner([block], [self._weighed])))
        for each in [block] if self._weighed is block else [block, self._weighed]:
            form.combine([each], mixing, [each])
        return inverse

    def _append(self, new: list[Floats]) -> Any:
        """Make them orthonormal to the rest, in place. Returns what they were, as a combination of the new basis."""
        form, blocks, width = self._form, [*self._locked, *self._blocks, *new], BLOCK * len(new)
        along, own = np.zeros((BLOCK * len(self._blocks), width)), np.eye(width)
        for _ in range(_MOST_PASSES):
            weighed = [self._weighed] if self._is_rough else []
            weighed += [
                form.weigh(*both) for both in zip(new[len(weighed) :], self._rooms[len(weighed) :], strict=False)
            ]
            products, self._is_rough = form.inner(blocks, weighed), False
            mixing, inverse, is_accurate = on_root(form.rows.comm, partial(_in_turn, products))
            form.combine(blocks, np.r_[-products[:-width] @ mixing, mixing], new)
            along, own = along + products[-width - len(along) : -width] @ own, inverse @ own
            if is_accurate:
                break
        self.exhausted |= not is_accurate
        self._blocks += new
        # Within a block, a pass leaves the square of the error that it leaves along the rest.
        return np.r_[along, own[:-BLOCK], self._normalize(new[-1]) @ own[-BLOCK:]]

    def _settle(self, *product: Floats) -> Any:
        """Make a rough W orthogonal to all of V, along with its product. Returns what they were."""
        size, were = self.size, self._append([self._blocks.pop(), *product])
        kept = np.pad(self._projected[:size], ((0, len(were) - size), (0, 0)))
        self._projected = kept + were[:, :BLOCK] @ self._projected[size:]
        return were

    def _append_roughly(self, product: Floats, known: Any) -> Any:
        """Thoroughly after all, if so little of it is new that rounding is a large part of that."""
        own, size = self._normalize(product), self.size
        if self._form.rows.agreed(np.linalg.norm(own, -2) > _LEAST_NEW * np.linalg.norm(np.r_[known, own])):
            self._blocks.append(product)
            self._is_rough = True
            return np.r_[np.zeros((size + BLOCK, BLOCK)), own]
        return self._append([product]) @ own

    def step(self) -> None:
        form, size, recent = self._form, self.size, self._blocks[-1 - self._coupled :]
        product = self._spare.pop() if self._spare else form.new(BLOCK)
        self._problem.factorization.solve(self._weighed, product)
        known = np.r_[self._projected[size:].conj().T, form.inner([self._weighed], [product])]
        form.combine([*recent, product], np.r_[-known[-BLOCK * len(recent) :], np.eye(BLOCK)], [product])
        if self._is_rough:  # then T has multiplied W's errors along V too, and H says what came of those
            rough, column = np.hsplit(self._settle(product), 2)
            column = column + rough @ known[size:] - self._projected @ rough[:size]
            column[:size] += known[:size]
            column = column @ np.linalg.pinv(rough[size:-BLOCK])
        else:
            column = self._append_roughly(product, known) + np.pad(known, ((0, BLOCK), (0, 0)))
            self._projected = np.pad(self._projected, ((0, BLOCK), (0, 0)))
        self._projected = np.c_[self._projected, column]
        self._coupled, self.steps = 1, self.steps + 1
        self._problem.block_steps += 1

    def ritz_pairs(self) -> tuple[Floats, Floats]:
        """The values of T, and their residual norms."""
        if self._is_rough:
            self._settle()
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
