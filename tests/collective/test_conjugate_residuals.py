"""The vector kernel of the correction equation, against dense least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

from eed_mpi.kernels.conjugate_residuals import ConjugateResiduals
from eed_mpi.matrices.rows import Rows


@given(seed=st.integers(0, 10**6), n=st.integers(12, 150), width=st.sampled_from([8, 16, 32]), steps=st.integers(1, 5))
def test_every_column_gets_the_least_residual_of_its_krylov_space(seed, n, width, steps):
    random, rows = np.random.default_rng(seed), Rows.even(MPI.COMM_WORLD, n)
    diagonals, right = random.uniform(0.02, 1, (n, width)), random.standard_normal((n, width))
    own, kept = slice(rows.start, rows.stop), random.permutation(width)[:8]
    solver, columns = ConjugateResiduals(rows, 32), np.arange(width)
    solver.start(right[own])
    for step in range(steps):
        if step == 2:
            solver.narrow_to(columns := kept)
        np.multiply(diagonals[own, columns], solver.residual, out=solver.room[0], casting="same_kind")
        squares = solver.step(solver.residual, solver.room[0])
    for place, column in enumerate(columns):
        space = diagonals[:, [column]] ** np.arange(steps) * right[:, [column]]
        weights, (least,), *_ = np.linalg.lstsq(diagonals[:, [column]] * space, right[:, column], None)
        assert squares[place] == pytest.approx(least, rel=1e-3)
        np.testing.assert_allclose(solver.solution[:, place], (space @ weights)[own], rtol=1e-3, atol=1e-3)


def test_a_solved_column_stays_finite():
    solver = ConjugateResiduals(rows := Rows.even(MPI.COMM_WORLD, 9), 8)
    solver.start(np.ones((rows.size, 1)) * np.arange(8))
    for _ in range(3):
        squares = solver.step(solver.residual, 2 * solver.residual)
    assert not squares.any() and (solver.solution == np.arange(8) / 2).all()
