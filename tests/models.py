"""Small physical models, as the stiffness and mass matrices that their users would export."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from spectra import second_difference


def beam(elements, length=1.0, bending=1.0, density=1.0, fixed=2):
    """Euler-Bernoulli, with a deflection and a rotation at each node. The first `fixed` freedoms are held."""
    h = length / elements
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = units * [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]] * bending / h**3
    mass = units * [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]] * density * h / 420
    freedoms = 2 * np.arange(elements)[:, None] + np.arange(4)
    places = np.repeat(freedoms, 4, 1).ravel(), np.tile(freedoms, 4).ravel()
    return [sp.csr_matrix((np.tile(part.ravel(), elements), places))[fixed:, fixed:] for part in (stiffness, mass)]


def plate(across, along, width=1.0, length=1.0, bending=1.0, density=1.0, fixed=2):
    """Bicubic elements, with four freedoms of three different units at each node, and no Poisson's ratio."""
    sides = [beam(across, width, fixed=fixed), beam(along, length, fixed=0)]
    (bend_x, mass_x), (bend_y, mass_y) = sides
    twist_x, twist_y = slopes(across, width)[fixed:, fixed:], slopes(along, length)
    stiffness = sp.kron(bend_x, mass_y) + sp.kron(mass_x, bend_y) + 2 * sp.kron(twist_x, twist_y)
    return (bending * stiffness).tocsr(), (density * sp.kron(mass_x, mass_y)).tocsr()


def slopes(elements, length):
    """The integrals of the products of a beam's slopes, which also make its geometric stiffness."""
    h, total = length / elements, sp.lil_matrix((2 * elements + 2,) * 2)
    element = np.outer([1, h, 1, h], [1, h, 1, h]) * [
        [36, 3, -36, 3],
        [3, 4, -3, -1],
        [-36, -3, 36, -3],
        [3, -1, -3, 4],
    ]
    for first in range(0, 2 * elements, 2):
        total[first : first + 4, first : first + 4] += element / (30 * h)
    return total.tocsr()


def linear_elements(cells, length):
    """On a line: the integrals of two slopes, of two values, and of a value with a slope."""
    h = length / cells
    slopes = sp.diags([-1.0, 1.0], [0, 1], (cells, cells + 1)) / h
    means = abs(slopes) * h / 2
    return h * slopes.T @ slopes, h * means.T @ means + h**3 / 12 * slopes.T @ slopes, h * means.T @ slopes


def elastic_body(lines, young=210e9, poisson=0.3, density=7800.0):
    """A box of bilinear or trilinear cells, from `linear_elements` along each of its axes."""
    axes, shear = range(len(lines)), young / 2 / (1 + poisson)
    lame = 2 * shear * poisson / (1 - 2 * poisson)

    def integral(i, j):
        """Of a slope along axis i with a slope along axis j; of the values, for no axis."""
        total = sp.eye(1)
        for axis, (stiffness, mass, mixed) in enumerate(lines):
            total = sp.kron(
                total, stiffness if axis == i == j else mixed.T if axis == i else mixed if axis == j else mass
            )
        return total

    trace = sum(integral(axis, axis) for axis in axes)
    blocks = [[lame * integral(i, j) + shear * (integral(j, i) + (i == j) * trace) for j in axes] for i in axes]
    return sp.bmat(blocks).tocsr(), sp.block_diag([density * integral(None, None)] * len(lines)).tocsr()


def gaussian_orbitals(n, condition):
    """The kinetic energy and the overlap of a row of Gaussians, so wide that the overlap has this condition."""
    exponent = np.pi**2 / 2 / np.log(2 * condition)
    squares = exponent * np.subtract.outer(np.arange(n), np.arange(n)) ** 2.0
    overlap = np.exp(-squares / 2) * (squares < 90)
    return sp.csr_matrix(overlap * exponent / 2 * (1 - squares)), sp.csr_matrix(overlap)


def tied_chain(n, ties, compliance):
    """Pairs of nodes joined through massless multipliers. Also the ties' matrix C; they add CᵀC/compliance."""
    unit = sp.eye(n, format="csr")
    joints = unit[[first for first, _ in ties]] - unit[[second for _, second in ties]]
    stiffness = sp.bmat([[second_difference(n), joints.T], [joints, -compliance * sp.eye(len(ties))]]).tocsr()
    return stiffness, sp.diags(np.r_[np.ones(n), np.zeros(len(ties))]).tocsr(), joints


def weighted_tree(seed, n, decades):
    """Its Laplacian, with weights that span this many decades."""
    random, children = np.random.default_rng(seed), np.arange(1, n)
    weights = 10 ** random.uniform(-decades / 2, decades / 2, n - 1)
    edges = sp.csr_matrix((weights, (children, (children * random.random(n - 1)).astype(int))), (n, n))
    return (sp.diags(np.ravel((edges + edges.T).sum(axis=1))) - edges - edges.T).tocsr()


def cavity(cells):
    """Edge elements on a square with conducting walls, and the eigenvalues above its (cells − 1)² zeros."""
    curl = sp.diags([-1.0, 1.0], [-1, 0], (cells, cells - 1)) * cells
    hats, unit = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (cells - 1, cells - 1)) / 6, sp.eye(cells)
    curls, cosines = sp.hstack([-sp.kron(unit, curl), sp.kron(curl, unit)]), np.cos(np.pi * np.arange(cells) / cells)
    line = 6 * cells**2 * (1 - cosines) / (2 + cosines)
    mass = sp.block_diag([sp.kron(unit, hats), sp.kron(hats, unit)]).tocsr()
    return (curls.T @ curls).tocsr(), mass, np.sort(np.add.outer(line, line), axis=None)[1:]


def column(along, across):
    """A plane strip that is clamped at one end: its stiffness, and the geometric stiffness of a unit axial stress."""
    clamped = [part.tocsr()[1:, 1:] for part in linear_elements(along, 3000.0)]
    section = linear_elements(across, 100.0)
    return elastic_body([clamped, section], young=210e3)[0], sp.block_diag(
        [sp.kron(clamped[0], section[1])] * 2
    ).tocsr()


def stokes(cells, pressure_term):
    """Flow in a closed box on a staggered grid, and the eigenvalues that it has without the term on the pressure."""
    slope = sp.diags([-1.0, 1.0], [-1, 0], (cells, cells - 1)) * cells
    along, across = slope.T @ slope, slope @ slope.T + sp.diags(np.r_[2.0, np.zeros(cells - 2), 2.0] * cells**2)
    viscous = sp.block_diag([sp.kronsum(across, along), sp.kronsum(along, across)])
    divergence = sp.hstack([sp.kron(slope, sp.eye(cells)), sp.kron(sp.eye(cells), slope)])
    stiffness = sp.bmat([[viscous, divergence.T], [divergence, -pressure_term * sp.eye(cells**2)]]).tocsr()
    mass, free = sp.diags(np.r_[np.ones(viscous.shape[0]), np.zeros(cells**2)]), null_space(divergence.toarray())
    return stiffness, mass.tocsr(), np.linalg.eigvalsh(free.T @ viscous @ free)


def solid(cells, clamped=True, poisson=0.3):
    """K, M and the coordinates of a block of unit cubes, node by node. It may be clamped at x = 0."""
    lines = [linear_elements(count, count) for count in cells]
    lines[0] = [part.tocsr()[clamped:, clamped:] for part in lines[0]]
    places = np.indices(np.add(cells, 1))[:, clamped:].reshape(len(cells), -1).T * 1.0
    order = np.arange(places.size).reshape(len(cells), -1).ravel("F")
    return *(part[order][:, order] for part in elastic_body(lines, 1.0, poisson, 1.0)), places
