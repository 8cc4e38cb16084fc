"""Whether a stationary point may be a saddle, and the nudge that leads away from one.

Along the rotation of components i and j, a `DiagonalCriterion` has the curvature that their
profiles give it, less a pull from their coupling `c`. With the criterion's scales `q` and the
balance `b` of the pair, let `m_ij = 2 Σ_k w_k q_ki² c_kij² / b_ij`. The pull is then

    (m_ij + m_ji) / 2 + sqrt(1 + h²) − 1,    h = (m_ij − m_ji) / 2,

where `h` is zero for orthogonal filters. Of a complex coupling, the part along its main direction
in the complex plane counts. For orthogonal least squares, the pull is the larger of the two exactly
if some rotation of the pair lowers the loss.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics.linalg import (
    adjoint,
    epsilon,
    fix_phases,
    generic_matrix,
    magnitude,
    off_diagonal,
    squared,
    weighted_sum,
)
from jaxjd._solvers.contracts import Doubts
from jaxjd._solvers.problems.curvature import FLAT, PairCurvature
from jaxjd._solvers.problems.frame import Frame
from jaxjd._solvers.problems.pairs import pair_curvature

#: The angle by which a row moves. The first is far above any default `tol`, yet too small to leave
#: the basin of a minimum. The second is for pairs that are known to lower the loss, which falls
#: steadily up to π / 4.
_SMALL_NUDGE, _LARGE_NUDGE = 0.02, 0.5
#: Sums agree to this share if a symmetry makes them equal and the solve is in single precision.
_TIE = 2e-4
#: Rounding in single precision stays below this, so a pair that is flat has no pull.
_NO_CURVATURE = 1e-9
#: A set seems symmetric if it has one pair of twins for this many components. Chance gives fewer.
_COMPONENTS_PER_TWIN = 4


def _pulls(criterion: Any, frame: Frame, weights: Array, curvature: PairCurvature) -> Array:
    scaled = frame.couplings * criterion.scales(frame.diagonals(), weights)[:, :, None]
    factors = 1 / (curvature.balance * curvature.unit)
    sizes = weighted_sum(weights, squared(scaled)) * factors
    moments = 2 * sizes
    if jnp.iscomplexobj(scaled):
        squares = weighted_sum(weights, scaled * scaled) * factors
        moments = sizes + (squares * jnp.sign(squares + adjoint(squares)).conj()).real
    pulls = 0.5 * (moments + moments.T)
    if criterion.orthogonal:
        return pulls
    imbalance = 0.25 * (moments - moments.T) ** 2
    return pulls + imbalance / (1 + jnp.sqrt(1 + imbalance))


def _has_twins(pulls: Array, curvatures: Array) -> Array:
    """Return whether components feel equal pulls, as those do that a symmetry exchanges."""
    shares = pulls / (pulls + curvatures + _NO_CURVATURE)
    twins = jnp.tri(len(pulls), k=-1, dtype=bool)
    for sums in (shares.sum(1), (shares * shares).sum(1)):
        twins &= jnp.abs(sums[:, None] - sums) < _TIE * sums
    return _COMPONENTS_PER_TWIN * twins.sum(dtype="int32") >= len(pulls)


def _generic_skew(size: int, dtype: Any) -> np.ndarray:
    """Return a fixed skew-Hermitian matrix with no small entry off its diagonal."""
    entries = generic_matrix(2 * size, size, float)
    real, imaginary = np.split(0.5 * (entries + np.sign(entries)), 2)
    upper = np.triu(real + 1j * imaginary if np.dtype(dtype).kind == "c" else real, 1)
    return (upper - upper.conj().T).astype(dtype)


def doubts_of_pairs(
    criterion: Any, frame: Frame, weights: Array, rows: Array, blur: Array, minimized: bool
) -> Doubts:
    """Test each pair of `rows`, which give the `frame`. Relative couplings are known up to `blur`.

    Unless the solver has `minimized` this very criterion, a failing pair only raises a suspicion.
    """
    curvature = pair_curvature(criterion, frame, weights)
    pulls = off_diagonal(_pulls(criterion, frame, weights, curvature))
    symmetric, pulls = _has_twins(pulls, curvature.skew), jnp.sqrt(pulls)
    # Errors in the angles of the strongest components reach a weak pair at second order.
    leaked = jnp.maximum(blur**2, FLAT * epsilon(blur.dtype))
    leaked *= jnp.sqrt(jnp.max(curvature.unit) / curvature.unit)
    margin = blur + leaked + jnp.sqrt(FLAT * curvature.noise)
    unstable = pulls > jnp.sqrt(curvature.skew) + margin

    angles = jnp.full_like(pulls, _SMALL_NUDGE / len(rows) ** 0.5)
    if minimized:
        partners = jnp.sum(unstable, 1, dtype=angles.dtype)
        large = _LARGE_NUDGE * lax.rsqrt(jnp.maximum(jnp.maximum(partners[:, None], partners), 1))
        angles = jnp.where(unstable, large, angles)
    # A steep pair, such as a weak component and a strong one, must not hide the others.
    step = _generic_skew(len(rows), rows.dtype) * angles * lax.rsqrt(jnp.maximum(curvature.skew, 1))
    # Fixed phases give every back end the same nudge.
    rows = fix_phases(rows)
    if not criterion.orthogonal:
        used = jnp.where(weights[:, None] > 0, frame.diagonals(), 0)
        rows = rows * lax.rsqrt(magnitude(used, 0)).T
    inexact, suspect = jnp.any(pulls > margin), jnp.any(unstable)
    return Doubts(inexact, symmetric, suspect, suspect & minimized, rows + step @ rows)
