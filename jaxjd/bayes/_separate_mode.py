"""The mode of Rowe's model with the sources integrated out, in NumPy or in JAX.

The data tell only the mean and the covariance `Σ = Λ R Λᵀ + Ψ`. So under a weak prior the posterior
is a long and narrow ridge, along which the EM algorithm takes thousands of steps. L-BFGS takes
far fewer, if its first guess of the curvature is the Fisher information, which knows that ridge.
"""

import math
from typing import Any, NamedTuple

import jax

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import Secants, inverse_cholesky, namespace, repeat_while, stop_gradient, widen
from jaxjd._numerics.linalg import epsilon, hermitian_part, svd
from jaxjd.mcmc._source_separation import Position, SeparationTarget

#: A derived prior takes about ten steps, a vague one hundreds, and one that the data refute more.
_MOST_STEPS = 5000
#: The usual number of past steps for L-BFGS.
_MEMORY = 10


def _scatter_term(covariance: AnyArray, df: AnyArray, scatter: AnyArray) -> tuple[AnyArray, ...]:
    """Return `log (|X|^(−df/2) etr(−X⁻¹ S / 2))`, its gradient, and `X⁻¹`."""
    xp, whitener = namespace(covariance), inverse_cholesky(covariance)
    white = whitener @ scatter @ whitener.T
    excess = white - df * xp.eye(len(white), dtype=white.dtype)
    value = df * xp.log(xp.diagonal(whitener)).sum() - xp.trace(white) / 2
    return value, whitener.T @ excess @ whitener / 2, whitener.T @ whitener


def _joined(*blocks: AnyArray) -> AnyArray:
    return namespace(blocks[0]).concatenate([block.ravel() for block in blocks])  # type: ignore[no-any-return]


class _Density(NamedTuple):
    """The log density of a vector that holds `C − C0`, `Ψ` and `R`."""

    target: Any

    def blocks(self, vector: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        size, count = self.target.prior.mixing.shape
        first, second = size * (count + 1), len(vector) - count**2
        return (
            vector[:first].reshape(size, count + 1),
            vector[first:second].reshape(size, size),
            vector[second:].reshape(count, count),
        )

    def design(self) -> AnyArray:
        """Return the rows whose product with `C` is the mean of the samples."""
        rows = self.target.rows
        return namespace(rows.ones).concatenate([rows.ones, rows.source_mean], 1)  # type: ignore[no-any-return]

    def powers(self) -> tuple[AnyArray, AnyArray]:
        """Return twice the powers of `1 / |Ψ|` and of `1 / |R|` in the prior."""
        prior, (size, count) = self.target.prior, self.target.prior.mixing.shape
        from_coefficients = count + 1 if self.target.conjugate else 0
        return prior.noise_df + size + 1 + from_coefficients, prior.source_df + count + 1

    def value_and_gradient(self, vector: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp, target, prior = namespace(vector), self.target, self.target.prior
        (change, noise, source), design = self.blocks(vector), self.design()
        mixing, (noise_power, source_power) = prior.mixing + change[:, 1:], self.powers()
        errors = target.rows.data - target.rows.source_mean @ prior.mixing.T - design @ change.T
        fit, by_covariance, precision = _scatter_term(
            mixing @ source @ mixing.T + noise, target.num_samples, errors.T @ errors
        )
        of_source, by_source, _ = _scatter_term(source, source_power, prior.source_scale)
        if target.conjugate:
            white = change @ target.whitener.T
            scatter = prior.noise_scale + white @ white.T
            of_rest, by_noise, noise_precision = _scatter_term(noise, noise_power, scatter)
            pull = noise_precision @ white @ target.whitener
        else:
            white = target.whitener @ change.ravel()
            of_rest, by_noise, _ = _scatter_term(noise, noise_power, prior.noise_scale)
            of_rest, pull = of_rest - white @ white / 2, white @ target.whitener
        by_mixing = xp.concatenate([0 * change[:, :1], 2 * by_covariance @ mixing @ source], 1)
        return fit + of_source + of_rest, _joined(
            precision @ errors.T @ design + by_mixing - pull.reshape(change.shape),
            hermitian_part(by_noise + by_covariance),
            hermitian_part(by_source + mixing.T @ by_covariance @ mixing),
        )

    def scoring_step(self, vector: AnyArray, gradient: AnyArray, damping: AnyArray) -> AnyArray:
        """Divide a gradient by the Fisher information, with `damping` more samples in the prior.

        In axes where `Ψ` and `R` are the identity and `Λ` is diagonal, each pair of indices has
        one equation of its own, if only the diagonal of the prior precision of `C` is kept.
        """
        xp, target, count = namespace(vector), self.target, self.target.num_samples
        change, noise, source = self.blocks(vector)
        # With less, a flat prior would leave only rounding in the differences at the end.
        damping = damping + epsilon(vector.dtype) ** (2 / 3) * count
        noise_power, source_power = (power + damping for power in self.powers())
        channels, sources = xp.linalg.cholesky(noise), xp.linalg.cholesky(source)
        seen = xp.linalg.solve(channels, (target.prior.mixing + change[:, 1:]) @ sources)
        left, _, right = svd(seen, full_matrices=True)
        gains = left.T @ seen @ right.T
        channels, sources = channels @ left, sources @ right.T
        unit = xp.eye(change.shape[1], dtype=vector.dtype)
        columns = xp.concatenate([unit[:1], xp.linalg.solve(sources, unit[1:])])

        signal = (gains**2).sum(1, keepdims=True)
        if target.conjugate:
            firmness = ((target.whitener @ columns.T) ** 2).sum(0, keepdims=True)
        else:
            whitener = target.whitener.reshape(-1, *change.shape)
            firmness = ((channels.T @ whitener @ columns.T) ** 2).sum(0)
        known = ((self.design() @ columns.T) ** 2).sum(0) + damping
        variances = 1 / (firmness + known / (1 + signal))

        # First the step that the prior alone would allow, and then less what `Σ` resists.
        by_change, by_noise, by_source = self.blocks(gradient)
        by_change = variances * (channels.T @ by_change @ columns.T)
        by_noise = 2 / noise_power * channels.T @ by_noise @ channels
        by_source = 2 / source_power * sources.T @ by_source @ sources
        moved = by_noise + gains @ by_source @ gains.T + 2 * by_change[:, 1:] @ gains.T
        slack = (1 + signal) * (1 + signal.T) / count + 1 / noise_power
        slack += signal * signal.T / source_power + 2 * variances[:, 1:] @ (gains**2).T
        force = hermitian_part(moved) / hermitian_part(slack)
        on_change = xp.concatenate([0 * change[:, :1], force @ gains], 1)
        return _joined(
            channels @ (by_change - variances * on_change) @ columns,
            hermitian_part(channels @ (by_noise - force / noise_power) @ channels.T),
            hermitian_part(
                sources @ (by_source - gains.T @ force @ gains / source_power) @ sources.T
            ),
        )


class _Ascent(NamedTuple):
    """A point, the memory of the steps that led there, and the `gain` of the last."""

    point: AnyArray
    value: AnyArray
    gradient: AnyArray
    memory: Secants
    gain: AnyArray
    damping: AnyArray
    count: Any


def _climb(density: _Density, start: AnyArray) -> _Ascent:
    xp, (noise_power, source_power) = namespace(start), density.powers()
    # The density is a sum over this many samples, so a smaller gain is lost in its rounding.
    least = epsilon(start.dtype) * (density.target.num_samples + noise_power + source_power)

    def step(state: _Ascent) -> _Ascent:
        direction = state.memory.solve(
            state.gradient, lambda vector: density.scoring_step(state.point, vector, state.damping)
        )
        slope = direction @ state.gradient

        def trial(length: AnyArray) -> tuple[AnyArray, ...]:
            return length, *density.value_and_gradient(state.point + length * direction)

        # A covariance that is not definite gives NaN, and so a shorter step.
        length, value, gradient = repeat_while(
            lambda last: ~(last[1] > state.value) & (last[0] * slope > least) & xp.isfinite(slope),
            lambda last: trial(last[0] / 3),
            trial(xp.ones_like(slope)),
        )
        taken = length * direction
        memory = state.memory.after(taken, state.gradient - gradient)
        # The ridge is curved. Damping shortens the steps along it, and leaves those onto it whole.
        damping = state.damping / xp.where(length < 1, length, 2)
        point, gain = state.point + taken, value - state.value
        new = _Ascent(point, value, gradient, memory, gain, damping, state.count + 1)
        old = state._replace(gain=gain)
        return jax.tree.map(lambda *pair: xp.where(gain > 0, *pair), new, old)  # type: ignore[no-any-return]

    value, gradient = density.value_and_gradient(start)
    memory, damping = Secants.empty(_MEMORY, start), xp.ones_like(value)
    return repeat_while(  # type: ignore[no-any-return]
        lambda state: (state.gain > least) & (state.count < _MOST_STEPS),
        step,
        _Ascent(start, value, gradient, memory, value + math.inf, damping, xp.int32(0)),
    )


def marginal_mode(target: SeparationTarget, start: Position) -> Position:
    """Climb from `start` to a maximum of `target.marginal_logdensity`. No gradient flows back."""
    target, start = jax.tree.map(widen, stop_gradient((target, start)))
    xp, prior = namespace(start["mixing"]), target.prior
    few_rows = target.rows.split(xp.linalg.qr(target.rows.matrix(), "r"))
    density = _Density(target._replace(rows=few_rows))
    change = xp.column_stack([start["offset"] - prior.offset, start["mixing"] - prior.mixing])
    top = _climb(density, _joined(change, start["noise_covariance"], start["source_covariance"]))
    change, noise, source = density.blocks(xp.where(xp.isnan(top.value), math.nan, top.point))
    return {
        "mixing": prior.mixing + change[:, 1:],
        "offset": prior.offset + change[:, 0],
        "noise_covariance": noise,
        "source_covariance": source,
    }
