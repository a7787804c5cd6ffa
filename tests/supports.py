"""Draws a structure, and a way for a program to hold or constrain it, which must change no answer. Collective.

Usage, for a longer search than the tests make: .venv/bin/python tests/supports.py FIRST LAST [KIND]
"""

import models
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from planted import search_seeds

import eed_mpi

STYLES = ("both", "1e30", "penalty", "stiffness alone", "stiffness rows", "rows of both", "massless", "columns")


def draw_structure(random):
    """K, M, a geometric stiffness, and the rows that a clamp would hold."""
    if random.random() < 0.5:
        elements, (length, bending, density) = (
            int(random.integers(4, 25)),
            [(2.0, 1.7e4, 8.0), (2e3, 1.7e10, 8e-6), (1.0, 1.0, 1.0)][random.integers(3)],
        )
        stiffness, mass = models.beam(elements, length, bending, density, fixed=0)
        return stiffness, mass, -models.slopes(elements, length), np.arange(2)
    across = int(random.integers(1, 4))
    lines = models.linear_elements(int(random.integers(4, 12)), 2.0), models.linear_elements(across, 0.4)
    stiffness, mass = models.elastic_body(lines, *[(210e9, 0.3, 7800.0), (1.3, 0.3, 1.0)][random.integers(2)])
    held = np.r_[0 : across + 1, stiffness.shape[0] // 2 + np.arange(across + 1)]
    return stiffness, mass, -sp.block_diag([sp.kron(lines[0][0], lines[1][1])] * 2).tocsr(), held


def lowest(stiffness, second, free, count):
    """On the span of the columns of `free`, through the inverse, since that is right for the low end."""
    inverses = la.eigvalsh(*(free.T @ (part @ free) for part in (second, stiffness)))
    return 1 / inverses[::-1][:count]


def draw_problem(random, mass, geometric):
    """The keyword for the second matrix, that matrix, and its sign in K x = λ B x."""
    if random.random() < 0.35:
        return "buckling", geometric, -1
    return "mass", mass if random.random() < 0.6 else sp.diags(mass.diagonal()).tocsr(), 1


def check_constraints(seed):
    random = np.random.default_rng([seed, 20])
    stiffness, mass, geometric, held = draw_structure(random)
    n, (keyword, second, sign) = stiffness.shape[0], draw_problem(random, mass, geometric)
    unit, ties = (
        np.eye(n),
        random.choice(np.setdiff1d(np.arange(0, n, 2), held), (random.integers(2), 2), replace=False),
    )
    constraints = np.vstack([unit[held], unit[ties[:, 0]] - 0.7 * unit[ties[:, 1]]])
    expected = lowest(stiffness, sign * second, la.null_space(constraints), 3)
    if random.random() < 0.25:
        constraints = np.vstack([constraints, constraints[0]])
    count, size = len(constraints), stiffness.diagonal().mean()
    scales = random.choice([1.0, size, 1e10 * size, 1e-9 * size]) * 10.0 ** random.choice([0, 3]) ** random.uniform(
        0, 1, count
    )
    rows = sp.csr_matrix(constraints * scales[:, None])
    if random.random() < 0.5:
        whole = sp.bmat([[stiffness, rows.T], [rows, None]])
    else:
        alpha = sp.diags(scales if random.random() < 0.7 else np.full(count, 10.0 ** random.integers(-8, 12)))
        whole = sp.bmat([[stiffness, rows.T, rows.T], [rows, -alpha, alpha], [rows, alpha, -alpha]])
    second = sp.block_diag([second, sp.csr_matrix((whole.shape[0] - n,) * 2)])
    order = random.permutation(whole.shape[0]) if seed % 2 else np.arange(whole.shape[0])
    whole, second = (part.tocsr()[order][:, order] for part in (whole, second))
    request = {"count": 3} if seed % 3 else {"upper": (expected[1] + expected[2]) / 2}
    result = eed_mpi.solve(whole, **{keyword: second}, **request)
    assert result.complete, result.warnings
    np.testing.assert_allclose(result.eigenvalues, expected[: 3 if seed % 3 else 2], rtol=1e-6)
    vectors, is_freedom = result.eigenvectors(), order < n
    forces, terms = whole @ vectors - sign * (second @ vectors) * result.eigenvalues, abs(whole) @ np.abs(vectors)
    assert (np.abs(forces[is_freedom]).max(axis=0) <= 1e-5 * terms[is_freedom].max(axis=0)).all()


def supported(stiffness, second, is_held, style):
    free, held = sp.diags(1.0 * ~is_held), sp.diags(1.0 * is_held)
    cut = [free @ part @ free for part in (stiffness, second)]
    return {
        "both": (cut[0] + held, cut[1] + held),
        "1e30": (cut[0] + 1e30 * held, cut[1] + 1e30 * held),
        "penalty": (stiffness + 1e30 * held, second + 1e30 * held),
        "stiffness alone": (cut[0] + held, second),
        "stiffness rows": (free @ stiffness + held, second),
        "rows of both": (free @ stiffness + held, free @ second + held),
        "massless": (cut[0] + held, cut[1]),
        "columns": (stiffness @ free + held, second @ free),
    }[style]


def check_supports(seed):
    random = np.random.default_rng([seed, 21])
    stiffness, mass, geometric, held = draw_structure(random)
    is_held, (keyword, second, sign) = np.isin(np.arange(mass.shape[0]), held), draw_problem(random, mass, geometric)
    expected = lowest(stiffness, sign * second, np.eye(len(is_held))[:, ~is_held], 4)
    stiffness, second = supported(stiffness, second, is_held, STYLES[seed % len(STYLES)])
    hints = [{"drop_fixed": True}, {}, {"hertz": True}][random.integers(2 + (keyword == "mass"))]
    try:
        result = eed_mpi.solve(stiffness, **{keyword: second}, count=4, **hints)
    except eed_mpi.OptionError as error:
        assert keyword == "mass" and not hints and "drop_fixed=True" in str(error)
        return
    assert result.complete, result.warnings
    assert result.eigenvalues == pytest.approx(expected, rel=1e-6)
    if hints or keyword == "buckling":
        assert result.summary["fixed_rows"] == len(held) and not result.eigenvectors()[is_held].any()


KINDS = {"constraints": check_constraints, "supports": check_supports}

if __name__ == "__main__":
    search_seeds(lambda seed, kind: KINDS[kind](seed), KINDS)
