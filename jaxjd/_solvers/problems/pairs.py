"""The precise form of a criterion in the diagonals, which is summed pair by pair.

Two components whose profiles differ by δ have a curvature of δ², which matmuls lose once it is
below the machine epsilon. Here the profiles of each pair are subtracted first, and each pair is
judged on its own scale. That resolves δ as far as the `Frame` does.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.linalg import adjoint, diagonal, epsilon, hermitian_part
from jaxjd._solvers.contracts import Evaluation
from jaxjd._solvers.problems.curvature import (
    ResolvedCurvature,
    allowed_part,
    split_pairs,
    split_pairs_cleanly,
    without_noise,
)
from jaxjd._solvers.problems.frame import Frame

#: Two profiles are parallel, as far as matmuls can tell, if their curvature is this many epsilons.
_PARALLEL_EPSILONS = 64
#: A pull has the errors of two diagonal entries and of their balance, and a margin.
_PULL_ERRORS = 4
#: The rounding of a shear, in epsilons: that of the exponential, the rows and their inner products.
_SHEAR_EPSILONS = 8
#: Summing over k once beforehand saves work in each Hessian product, but takes N / K times the
#: memory of the set. This much is allowed.
_MOST_COPIES = 4


class _Pairs(NamedTuple):
    """The skew part of every pair and, without orthogonality, its Hermitian part.

    The gradient of a part is `Σ_k pulls_kij D_kij`. Its `eigenvalues` have their sign.
    """

    pulls: list[Array]
    eigenvalues: list[Array]
    curvature: ResolvedCurvature

    @classmethod
    def of(cls, criterion: Any, frame: Frame, weights: Array, to_the_last_bit: bool) -> "_Pairs":
        diagonals, limits = frame.diagonals(), jnp.finfo(weights.dtype)
        scales = criterion.scales(diagonals, weights)
        rough = criterion.rough_curvature(diagonals.T, weights)

        def contrast(sign: float, estimate: Array) -> Array:
            contrasts = frame.contrasts(sign if criterion.orthogonal else sign * rough.balance)
            if criterion.orthogonal or not to_the_last_bit:
                return contrasts
            # The balance is rounded, which leaves a multiple of the profile in a small contrast.
            slopes = criterion.terms(diagonals.T, weights)[1].T[:, :, None]
            parallel = estimate < _PARALLEL_EPSILONS * limits.eps
            excess = lax.stop_gradient(jnp.where(parallel, jnp.sum(slopes * contrasts, 0), 0))
            return contrasts - excess * diagonals[:, :, None]

        parts = [(criterion.skew_sign, contrast(-1.0, rough.skew))]
        parts += [] if criterion.orthogonal else [(1, contrast(1.0, rough.hermitian))]
        halved, own, other = 0.5 * weights[:, None, None], scales[:, :, None], scales[:, None]
        pulls = [(sign * halved) * (contrasts * own) * other for sign, contrasts in parts]
        eigenvalues = [
            hermitian_part(jnp.sum(pull * contrasts, 0) / rough.balance)
            for pull, (_, contrasts) in zip(pulls, parts, strict=True)
        ]
        errors = frame.error * scales
        noise = jnp.maximum(0.5 * (weights * errors.T) @ errors, limits.tiny / limits.eps)
        unit = criterion.pair_unit(diagonals, weights, noise)
        skew, hermitian, *_ = *(jnp.abs(values) / unit for values in eigenvalues), None
        curvature = ResolvedCurvature(skew, hermitian, rough.balance, unit, noise / unit)  # type: ignore[arg-type]
        return cls(pulls, eigenvalues, curvature)


def pair_curvature(criterion: Any, frame: Frame, weights: Array) -> ResolvedCurvature:
    """Return the curvature that the profiles of the components give a `DiagonalCriterion`."""
    return _Pairs.of(criterion, frame, weights, to_the_last_bit=False).curvature


def evaluate_frame(criterion: Any, frame: Frame, weights: Array) -> Evaluation:
    """Return a `DiagonalCriterion` at the point of a frame, with a gradient `without_noise`."""
    pairs = _Pairs.of(criterion, frame, weights, to_the_last_bit=True)
    diagonals, eps, balance = frame.diagonals(), epsilon(weights.dtype), pairs.curvature.balance
    flat = pairs.curvature.noise * pairs.curvature.unit * jnp.sqrt(balance)
    # A term of the gradient is a pull times a coupling, and each of the two is uncertain.
    churn, sizes = jnp.sqrt(frame.churn)[:, :, None], jnp.abs(frame.couplings)
    doubt = jnp.sqrt(weights[:, None] * (frame.error + eps * frame.churn))
    doubt = (doubt * criterion.scales(diagonals, weights))[:, :, None]
    of_pulls = _PULL_ERRORS * jnp.sum(doubt * doubt.mT * sizes, 0) * jnp.sqrt(balance)

    def slope(side: int) -> Array:
        rounded = jnp.sum(jnp.abs(pairs.pulls[side]) * (sizes + churn * churn.mT), 0)
        if not criterion.orthogonal:
            rounded += _SHEAR_EPSILONS * jnp.abs(pairs.eigenvalues[side]) * jnp.sqrt(balance)
        # Both entries of a pair must vanish together, to stay in their part.
        rounding = split_pairs(eps * rounded + of_pulls, balance)[1]
        part = split_pairs(jnp.sum(pairs.pulls[side] * frame.couplings, 0), balance)[side]
        return without_noise(part, rounding, flat)

    gradient = slope(0) if criterion.orthogonal else slope(0) + slope(1)
    return Evaluation(criterion.terms(diagonals.T, weights)[0], gradient, pairs.curvature)


def _pulled(slopes: Array, couplings: Array, orthogonal: bool) -> Array:
    """Return `Σ_k s_ki R_kij`.

    At an orthogonal solution that is Hermitian, so each pair takes the sum with the smaller slopes.
    In the other, large terms cancel, and their rounding would drown a weak pair.
    """
    sums, sizes = jnp.sum(slopes[:, :, None] * couplings, 0), jnp.max(jnp.abs(slopes), 0)
    if not orthogonal:
        return sums
    return hermitian_part(jnp.where(sizes[:, None] < sizes, sums, adjoint(sums)))


class PairHessian(NamedTuple):
    """The exact Hessian at a stationary point. A step `E` changes each `D` by `E D + D E*`.

    The diagonal of `D` gives the `eigenvalues` of the pairs, which are known without cancellation.
    What the `couplings` `R` add is linear in `R`, so plain sums are accurate enough for it.

    Attributes
    ----------
    slopes, bends : (K, N)
        The slopes `s` of the criterion, and their derivatives in their own diagonal entries.
    pulled : (N, N)
        `Σ_k s_ki R_kij`.
    summed : (N, N, N) or None
        `Σ_k s_ki R_kmj`, where that fits in memory.
    """

    curvature: ResolvedCurvature
    eigenvalues: list[Array]
    couplings: Array
    slopes: Array
    bends: Array
    pulled: Array
    summed: Array | None

    @classmethod
    def of(cls, criterion: Any, frame: Frame, weights: Array) -> "PairHessian":
        """Return the Hessian of a `DiagonalCriterion`, for a frame with Hermitian couplings."""
        _, eigenvalues, curvature = _Pairs.of(criterion, frame, weights, to_the_last_bit=False)
        diagonals, couplings = frame.diagonals(), frame.couplings
        slopes, scales = (
            criterion.terms(diagonals.T, weights)[1].T,
            criterion.scales(diagonals, weights),
        )
        bends = (-criterion.skew_sign * weights[:, None]) * scales * scales
        pulled = _pulled(slopes, couplings, criterion.orthogonal)
        fits = diagonals.shape[1] <= _MOST_COPIES * len(weights)
        summed = jnp.tensordot(slopes.astype(couplings.dtype), couplings, (0, 0)) if fits else None
        return cls(curvature, eigenvalues, couplings, slopes, bends, pulled, summed)

    def __call__(self, step: Array) -> Array:
        """Return the change of the gradient along a step."""
        balance, orthogonal = self.curvature.balance, self.curvature.hermitian is None
        step = allowed_part(step, orthogonal)
        if orthogonal:
            own = step * self.eigenvalues[0]
        else:
            skew, hermitian = split_pairs_cleanly(step * balance, balance)
            own = skew * self.eigenvalues[0] + hermitian * self.eigenvalues[1]
        if self.summed is None:
            moved = jnp.sum(self.slopes[:, :, None] * (step @ self.couplings), 0)
        else:
            moved = jnp.sum(step[:, :, None] * self.summed, 1)
        changes = 2 * self.bends * jnp.sum((step * self.couplings.conj()).real, 2)
        coupled = moved + jnp.sum(changes[:, :, None] * self.couplings, 0)
        return own + allowed_part(coupled + self.pulled @ adjoint(step), orthogonal)

    def drift(self, change: Array, slope_change: Array) -> Array:
        """Return the change of the gradient when each `D` changes by a Hermitian matrix.

        `slope_change` (K, N) is what else changes the slopes.
        """
        slope_change = slope_change + self.bends * diagonal(change).real
        terms = self.slopes[:, :, None] * change + slope_change[:, :, None] * self.couplings
        return allowed_part(jnp.sum(terms, 0), self.curvature.hermitian is None)
