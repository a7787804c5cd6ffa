"""Threads within a rank, on models that would be too small for them. Against dense LAPACK and exact spectra."""

import os

import numpy as np
import pytest
import scipy.linalg as la
from models import solid
from mpi4py import MPI
from planted import check_planted, small_parts
from scipy import sparse
from spectra import assert_right, grid, laplace_eigenvalues, made_complex
from sweeps import assert_right_sweep, small_slices

import eed_mpi
from eed_mpi.linalg import eigsh
from eed_mpi.runtime import threads

K, M, PLACES = solid((12, 5, 4))
VALUES = la.eigvalsh(K.toarray(), M.toarray())
WAYS = {
    "sweep": {},
    "Krylov-Schur": {"transform": "invert"},
    "multigrid": {"preconditioner": "multigrid", "coordinates": PLACES},
}


@pytest.fixture(autouse=True)
def _small_parts():
    with small_parts():
        yield


@pytest.mark.parametrize("count", [2, 3, 7])
@pytest.mark.parametrize("way", WAYS)
def test_a_solid_is_right_and_repeatable(way, count):
    options = {"mass": M, "count": 60 if way == "sweep" else 12, "threads": count, "groups": 1, **WAYS[way]}
    with small_slices(16):
        one, other = (eed_mpi.solve(K, **options) for _ in range(2))
    assert_right_sweep(one, K, M, VALUES[: one.count], VALUES[-1])
    assert one.summary["threads"] == count and np.array_equal(one.eigenvectors(), other.eigenvectors())


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_polynomial(is_complex, count):
    matrix = sparse.csr_array(made_complex(0, grid(15, 17).toarray())[0]) if is_complex else grid(15, 17)
    result = eed_mpi.solve(matrix, upper=1.0, transform="chebyshev", threads=count)
    assert_right(result, matrix, laplace_eigenvalues(15, 17, upper=1.0))


@pytest.mark.parametrize("seed", range(4))
def test_planted_spectra(seed, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    check_planted(seed, "auto")


def test_eigsh_takes_threads():
    np.testing.assert_allclose(eigsh(K, 5, M, sigma=0, threads=3)[0], VALUES[:5])


def test_an_error_in_one_part_is_raised():
    with threads.using_threads(3), pytest.raises(ZeroDivisionError):
        threads.in_parallel(3, lambda part: 1 / (part - 2))


@pytest.mark.parametrize(
    ("variables", "quota", "expected"),
    [
        ({}, [], 8),
        ({"OMP_NUM_THREADS": "3,1"}, [], 3),
        ({"MKL_NUM_THREADS": "1", "OMP_NUM_THREADS": ""}, ["max 100000"], 8),
        ({}, ["max 100000", "250000 100000"], 2),
        ({"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, [], 2),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_CPUS_PER_TASK": "5"}, [], 5),
        ({"SLURM_CPUS_ON_NODE": "1"}, [], 1),
    ],
)
def test_a_rank_takes_its_share_of_the_cores(variables, quota, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(threads, "control_group_files", lambda _, name: quota if name == "cpu.max" else [])
    assert threads.default_threads(MPI.COMM_SELF) == expected
