"""AC-DC's criterion: the fit `Σ w_k ‖C_k − A Λ_k A*‖²`, with the best `Λ_k` put in.

The patterns are the columns of `A`, as the rows of an (M, N) matrix. A point is a stack of such
matrices that add up to them. In single precision a second one holds the digits after the last,
since rounding the patterns pulls on two close components as much as their profiles do.

A step (M, N + M) has two blocks, `[S | X]`, and leads to `exp(X) Aᵀ + S`. Alternating least squares
gives `S`, and allows for patterns that are nearly parallel. It cannot rotate two components with
nearly the same profile, since each would have to wait for the other. `X` does that, pair by pair.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._numerics.compensated import Slices, rounded_share, sliced_outer_sums, two_sum
from jaxjd._numerics.exponential import expm1_series
from jaxjd._numerics.linalg import (
    adjoint,
    diagonal,
    epsilon,
    hermitian_part,
    identity_like,
    inverse_cholesky,
    is_single,
    off_diagonal,
    squared,
    unit_rows,
)
from jaxjd._solvers.contracts import Evaluation
from jaxjd._solvers.problems.criteria import LeastSquares
from jaxjd._solvers.problems.curvature import FLAT, ResolvedCurvature, without_noise
from jaxjd._solvers.problems.derivative import linearized_gradient
from jaxjd._solvers.problems.frame import Frame
from jaxjd._solvers.problems.pairs import evaluate_frame

#: A shift of this many ulps of a pattern goes unseen.
_UNSEEN_ROUNDINGS = 4
#: The default `tol` is about this share of the 2° that a converged result may be off.
_TOL_PER_ANGLE = 5e-4


class PatternSet(NamedTuple):
    """The matrices in an orthonormal basis, with the `error` of a `Frame`, and where to start."""

    slices: Slices
    error: Array
    weights: Array
    start: Array

    def origin(self) -> Array:
        """Return the point that stands for no change."""
        lost_digits = [jnp.zeros_like(self.start)] * is_single(self.start.dtype)
        return jnp.stack([self.start, *lost_digits])

    def stack(self) -> Array:
        """Return the matrices as (K, N, N), rounded."""
        return hermitian_part(sum(self.slices[1:], self.slices[0]))


def _rounding_of(point: Array) -> float:
    """Return the relative rounding error of the patterns."""
    return epsilon(point.dtype) * (rounded_share(point[0].T) if len(point) > 1 else 1)


def _across(step: Array, patterns: Array) -> Array:
    """Remove the free scale and phase of each pattern from a step."""
    along = jnp.sum(patterns.conj() * step, 1, keepdims=True)
    return step - patterns * along / jnp.sum(squared(patterns), 1, keepdims=True)


def _blocks(step: Array) -> tuple[Array, Array]:
    return step[:, : -len(step)], step[:, -len(step) :]


def _ridged_root(gram: Array) -> Array:
    """Return `inverse_cholesky`, with a ridge that keeps it finite whatever rounding has done."""
    ridge = 8 * len(gram) * epsilon(gram.dtype) * diagonal(gram).real
    return inverse_cholesky(gram + identity_like(gram) * ridge)


def _inflations(patterns: Array) -> tuple[Array, Array]:
    """Return the variance inflation factors (M,) of the diagonals, and those of the filters."""
    units = unit_rows(patterns)
    gram = units @ adjoint(units)
    return tuple(jnp.sum(squared(_ridged_root(one)), 0) for one in (squared(gram), gram))  # type: ignore[return-value]


class FitCurvature(NamedTuple):
    """The inverse Cholesky factor `root` of alternating least squares, and the `pairs`.

    The filters may be `inflation` times further from a solution than a shift says, and a shift
    of the size `unseen` is lost in rounding.
    """

    patterns: Array
    root: Array
    pairs: ResolvedCurvature
    inflation: Array
    unseen: Array

    def _shift(self, gradient: Array) -> Array:
        step = adjoint(self.root) @ (self.root @ _across(gradient, self.patterns))
        return _across(step, self.patterns)

    def _relative(self, shift: Array) -> Array:
        return jnp.sum(squared(shift), 1) / jnp.sum(squared(self.patterns), 1)

    def _excess(self) -> ResolvedCurvature:
        """Return the curvature whose inverse is what a shift falls short of that of the pairs."""

        def excess(values: Any) -> Array:
            return values / jnp.maximum(1 - values, epsilon(values.dtype))

        return self.pairs._replace(
            skew=excess(self.pairs.skew), hermitian=excess(self.pairs.hermitian)
        )

    def solve(self, gradient: Array, floor: Array) -> Array:
        free, paired = _blocks(gradient)
        return jnp.hstack([self._shift(free), self._excess().solve(paired, floor)])

    def pseudo_solve(self, gradient: Array) -> Array:
        free, paired = _blocks(gradient)
        return jnp.hstack([self._shift(free), self._excess().pseudo_solve(paired)])

    def floor(self, gradient: Array) -> Array:
        return self.pairs.floor(_blocks(gradient)[1])

    def error(self, gradient: Array) -> Array:
        """Return the larger of the error of the pairs, and the RMS entry of a relative shift.

        A shift that is left also rotates two components by itself over the gap of their profiles.
        """
        free, paired = _blocks(gradient)
        shift = jnp.sqrt(jnp.sum(self._relative(self._shift(free))) / free.size)
        apart = off_diagonal(self.pairs.skew > FLAT * self.pairs.noise).astype(bool)
        gap = jnp.sqrt(jnp.min(jnp.where(apart, self.pairs.skew, 1)))
        shift = self.inflation * (shift + _TOL_PER_ANGLE * (self.unseen + shift / gap))
        return jnp.maximum(shift, self.pairs.error(paired))

    def length(self, step: Array) -> Array:
        shift, turn = _blocks(step)
        return jnp.maximum(jnp.sqrt(jnp.max(self._relative(shift))), self.pairs.length(turn))


class Fit(NamedTuple):
    """The best `Λ_k` for some patterns, as `diagonals + corrections` (K, M).

    `images` (K, M, N) holds `R_k a_m` for the residuals `R_k`, and `loss` is their energy.
    """

    diagonals: Array
    corrections: Array
    images: Array
    loss: Array

    @classmethod
    def of(cls, point: Array, matrices: PatternSet) -> "Fit":
        """Fit twice: the second time to the residuals of the first, which are known exactly."""
        patterns = point[0]
        gram = patterns @ adjoint(patterns)
        root = inverse_cholesky(squared(gram))

        def best_for(stack: Array) -> Array:
            responses = jnp.sum((jnp.inner(stack, patterns) * adjoint(patterns)).real, 1)
            return responses @ root.T @ root

        diagonals = lax.stop_gradient(best_for(matrices.stack()))
        residuals = jnp.zeros((), patterns.dtype)
        model = sliced_outer_sums(diagonals, list(point))
        for given, fitted in zip(matrices.slices, model, strict=True):
            residuals = residuals - fitted + given
        residuals = hermitian_part(residuals)
        corrections = best_for(residuals)
        residuals -= jnp.tensordot(corrections[:, None] * patterns.T, patterns.conj(), 1)
        loss = matrices.weights @ jnp.sum(squared(residuals), (1, 2))
        return cls(diagonals, corrections, jnp.inner(residuals, patterns).mT, loss)


def _pair_block(
    patterns: Array, fit: Fit, matrices: PatternSet, inflations: Array
) -> tuple[Array, ResolvedCurvature]:
    """Return the gradient and the curvature in `X`.

    For orthogonal patterns these are U-WEDGE's, with the residuals in place of the couplings.
    """
    gram = patterns @ adjoint(patterns)
    lengths = diagonal(gram).real
    sizes = jnp.outer(lengths, lengths)
    # Of the rotation of two patterns at an angle, new diagonals make up for all but this share.
    overlaps = off_diagonal(squared(gram) / sizes)
    felt = jnp.maximum((1 - overlaps) ** 2 / (1 + overlaps), epsilon(gram.dtype))
    couplings = jnp.inner(fit.images, patterns.conj()) * (1 / (sizes * felt))
    shares = squared(patterns)
    to_components = shares.T / lengths**2
    churn = jnp.abs(fit.diagonals) @ shares @ to_components * rounded_share(patterns.T)
    error = matrices.error @ to_components
    frame = Frame(fit.diagonals, fit.corrections, None, off_diagonal(couplings), churn, error)
    _, gradient, pairs = evaluate_frame(LeastSquares(orthogonal=False), frame, matrices.weights)

    powers = matrices.weights @ frame.diagonals() ** 2
    unit = sizes * jnp.sqrt(jnp.outer(powers, powers))
    # Profiles count as equal within the last bit of the input, as the fit inflates it.
    rounding = epsilon(gram.dtype) * jnp.sqrt(inflations)
    noise = jnp.maximum(pairs.noise, jnp.outer(rounding, rounding) / FLAT)
    gradient = jnp.where(pairs.skew > FLAT * noise, gradient, 0)
    curvature = ResolvedCurvature(
        felt * pairs.skew, felt * pairs.hermitian, pairs.balance.T, unit, felt * noise
    )
    return -gradient * (sizes * felt) * powers[:, None], curvature


class PatternFit(NamedTuple):
    """The `Criterion` to search with."""

    orthogonal: bool = False
    rough: bool = False

    def evaluate(self, point: Array, matrices: PatternSet) -> Evaluation:
        """Return a quarter of the loss, and its gradient."""
        patterns, fit, rounding = point[0], Fit.of(point, matrices), _rounding_of(point)
        diagonals = fit.diagonals + fit.corrections
        slopes = matrices.weights[:, None] * diagonals
        pulls = slopes[:, :, None] * fit.images
        coupling = patterns @ adjoint(patterns) * (slopes.T @ diagonals)
        # A rotation rounds each pattern at the size of the largest along an axis.
        terms = jnp.outer(jnp.sum(jnp.abs(coupling), 1), jnp.max(jnp.abs(patterns), 0))
        noise = rounding * terms + epsilon(point.dtype) * jnp.sum(jnp.abs(pulls), 0)
        free = without_noise(-jnp.sum(pulls, 0), _UNSEEN_ROUNDINGS * noise)
        of_fit, of_filters = _inflations(patterns)
        paired, pairs = _pair_block(patterns, fit, matrices, of_fit)
        unseen = jnp.full_like(fit.loss, _UNSEEN_ROUNDINGS * rounding)
        # Where patterns are nearly dependent, new diagonals undo most of a shift, which flattens
        # the loss. And the filters move more than the patterns.
        inflation = jnp.max(of_fit) * jnp.sqrt(jnp.max(of_filters))
        curvature = FitCurvature(patterns, _ridged_root(coupling), pairs, inflation, unseen)
        return Evaluation(0.25 * fit.loss, jnp.hstack([free, paired]), curvature)

    def move(self, step: Array, point: Array) -> Array:
        shift, turn = _blocks(step)
        change = expm1_series(turn, turn @ turn) @ point[0] + shift
        if len(point) == 1:
            return point + change
        return jnp.stack(two_sum(point[0], change + point[1]))


class _ShiftCurvature(NamedTuple):
    """Both blocks of a `FitCurvature`, as one preconditioner for shifts."""

    blocks: FitCurvature

    def pseudo_solve(self, gradient: Array) -> Array:
        patterns = self.blocks.patterns
        gradient = _across(gradient, patterns)
        both = jnp.hstack([gradient, off_diagonal(gradient @ adjoint(patterns))])
        shift, turn = _blocks(self.blocks.pseudo_solve(both))
        return _across(shift + turn @ patterns, patterns)


class ShiftedFit(NamedTuple):
    """The same criterion for a derivative, whose linear system must have only one solution."""

    def evaluate(self, patterns: Array, matrices: PatternSet) -> Evaluation:
        value, gradient, curvature = PatternFit().evaluate(patterns[None], matrices)
        return Evaluation(value, _blocks(gradient)[0], _ShiftCurvature(curvature))

    def velocity(self, step: Array, patterns: Array) -> Array:
        return _across(step, patterns)

    def hessian(self, patterns: Array, matrices: PatternSet) -> Callable[[Array], Array]:
        return linearized_gradient(self, patterns, matrices)  # type: ignore[arg-type]
