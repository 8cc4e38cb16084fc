"""Sets whose symmetry puts saddles in a solver's way, and a plain NumPy test for a minimum."""

import numpy as np
from scipy.linalg import block_diag, expm

from tests.sets import adjoint, noisy_set


def spin(size):
    """Return the three components of the angular momentum of a spin with `size` states."""
    total = (size - 1) / 2
    levels = total - np.arange(size)
    raising = np.diag(np.sqrt(total * (total + 1) - levels[1:] * (levels[1:] + 1)), 1)
    return np.array([(raising + raising.T) / 2, (raising - raising.T) / 2j, np.diag(levels)])


def chain(size):
    shift = np.eye(size, k=1)
    return np.array([shift + shift.T, 1j * (shift - shift.T)])


def oscillator(size):
    """Return the position and the momentum of a harmonic oscillator."""
    lowering = np.diag(np.sqrt(np.arange(1, size)), 1)
    return np.array([lowering + lowering.T, 1j * (lowering.T - lowering)])


def ring(size):
    """Return the populations of the atoms of a ring, in its lowest `size` orbitals."""
    angles = np.arange(2 * size) * np.pi / size
    waves = [np.cos(m // 2 * angles - m % 2 * np.pi / 2) for m in range(2, size + 1)]
    orbitals = np.linalg.qr(np.transpose([np.ones(2 * size), *waves]))[0]
    return orbitals[:, :, None] * orbitals[:, None]


def box(size):
    """Return the position of a particle in a box and its square, in the lowest states."""
    places = np.linspace(-1, 1, 4 * size + 2)[1:-1]
    states = np.linalg.qr(np.sin(np.outer(places + 1, np.arange(1, size + 1)) * np.pi / 2))[0]
    return np.array([states.T * places**power @ states for power in (1, 2)])


def mirrored(size):
    """Return correlation matrices in pairs `I ± X`. Every criterion is stationary at `I`."""
    entries = np.triu(np.random.default_rng(size).uniform(-1, 1, (3, size, size)), 1) / size
    return np.eye(size) + np.concatenate([entries + entries.mT, -entries - entries.mT])


def coupled(size, uneven=0):
    """Return a set at a saddle that no pair shows: each is stable alone, but all pull together.

    With `uneven` couplings no two components mirror each other. By 0.1 a pair is unstable.
    """
    gains = np.linspace(1 - uneven, 1 + uneven, size)
    couplings = 0.6 / size**0.5 * (1 - np.eye(size)) * np.outer(gains, gains)
    return np.array([np.diag(own) + sign * couplings for own in np.eye(size) for sign in (1, -1)])


def beside_noise(size):
    """Return a pair at its maximum, beside a block that takes many steps."""
    pairs = [[[1, sign * 0.5], [sign * 0.5, 1]] for sign in (1, -1) * 3]
    return np.array(list(map(block_diag, pairs, noisy_set(0, 6, size - 2))))


def definite(matrices):
    """Add to each matrix a multiple of the identity that makes it positive definite."""
    sizes = np.linalg.norm(matrices, 2, (1, 2))
    return matrices + 1.5 * sizes[:, None, None] * np.eye(matrices.shape[-1])


def least_squares(stack):
    return np.mean(np.sum(np.abs(stack * (1 - np.eye(stack.shape[-1]))) ** 2, (-2, -1)), -1)


def logdet(stack):
    diagonals = np.log(np.diagonal(stack, 0, -2, -1).real).sum(-1)
    return 0.5 * np.mean(diagonals - np.linalg.slogdet(stack)[1], -1)


def least_curvature(loss, matrices, rows, orthogonal, step=1e-3):
    """Return the least eigenvalue of the Hessian over the largest, by central differences."""
    rows = np.asarray(rows, np.result_type(matrices, float))
    size, stack = len(rows), rows @ matrices @ adjoint(rows)
    units = np.eye(size * size).reshape(-1, size, size)
    units = units[
        (np.triu(np.ones((size, size)), 1) if orthogonal else 1 - np.eye(size)).ravel() > 0
    ]
    units = np.concatenate([units, 1j * units]) if np.iscomplexobj(stack) else units
    units = step * (units - adjoint(units) if orthogonal else units)

    def curvature(steps):
        moves = expm(np.array([steps, -steps]))[..., None, :, :]
        return loss(moves @ stack @ adjoint(moves)).sum(0)

    values = np.linalg.eigvalsh(
        curvature(units[:, None] + units) - curvature(units[:, None] - units)
    )
    return values[0] / np.abs(values).max()
