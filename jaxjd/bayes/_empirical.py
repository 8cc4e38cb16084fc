"""Hyperparameters for Rowe's model, derived from a recording."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd._arrays import (
    belongs_on_host,
    deliver,
    for_each,
    inverse_cholesky,
    namespace,
    placed,
    stop_gradient,
    widen,
)
from jaxjd._numerics.linalg import epsilon, hermitian_part, pseudo_inverse
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.channels import examine
from jaxjd._recordings.recording import Recording
from jaxjd.bayes._blind_model import Halves, central_model, variant_models
from jaxjd.bayes._variants import DerivedPrior, PriorErrors, Variants
from jaxjd.mcmc._separation_prior import SeparationPrior, read_prior


class _Choices(NamedTuple):
    n_sources: int
    conjugate: bool
    with_errors: bool


class _Fit(NamedTuple):
    """The centre of a prior for channels of unit variance, and the `halves` of those."""

    mixing: AnyArray
    noise: AnyArray
    source: AnyArray
    halves: Halves
    variants: Variants | None


def _blind(choices: _Choices, standard: AnyArray, floor: float) -> _Fit:
    xp, halves, variants = namespace(standard), Halves.of(standard, floor), None
    model = central_model(halves, min(choices.n_sources, standard.shape[1]))
    missing = (0, 0), (0, choices.n_sources - model.mixing.shape[1])
    if choices.with_errors:
        others = variant_models(halves, model)
        variants = Variants(
            xp.pad(others.mixing - model.mixing, ((0, 0), *missing)),
            halves.sampling_errors()[0],
            xp.linalg.cholesky(others.noise) @ inverse_cholesky(model.noise),
        )
    source = xp.eye(choices.n_sources, dtype=standard.dtype)
    return _Fit(xp.pad(model.mixing, missing), model.noise, source, halves, variants)


def _by_regression(standard: AnyArray, sources: AnyArray, floor: float) -> _Fit:
    xp, (count, size) = namespace(standard), standard.shape
    source = cross_products(sources, sources) / count
    mixing = xp.linalg.solve(source, cross_products(sources, standard) / count).T
    residuals = standard - sources @ mixing.T
    noise = cross_products(residuals, residuals) / count + floor * xp.eye(size, dtype=mixing.dtype)

    def factors(covariance: AnyArray, errors: AnyArray) -> AnyArray:
        return xp.linalg.solve(covariance, covariance + errors / 2).mT

    halves = Halves.of(standard, floor, 0)
    errors = Halves.of(xp.concatenate([residuals, sources], 1), floor, 0).sampling_errors()[1]
    variants = Variants(
        xp.linalg.solve(source, errors[:, size:, :size]).mT,
        halves.sampling_errors()[0],
        factors(noise, errors[:, :size, :size]),
        factors(source, errors[:, size:, size:]),
    )
    return _Fit(mixing, noise, source, halves, variants)


def _derive(choices: _Choices, arguments: Any) -> tuple[SeparationPrior, PriorErrors | None]:
    """Return the prior of one recording, and its errors if they are wanted."""
    (signals, sources, strength), n_sources = arguments, choices.n_sources
    xp, (count, size) = namespace(signals), signals.shape
    recording = Recording.of(signals)
    channels = examine(recording)
    standard, scales = recording.through(channels.gains).whole(), channels.scales
    scales = xp.where(scales > 0, scales, xp.where((scales > 0).any(), scales.max(), 1))
    # This much noise, relative to a channel's variance, keeps its covariance definite.
    floor = epsilon(signals.dtype) ** (2 / 3)
    if sources is None:
        fit = _blind(choices, standard, floor)
    else:
        fit = _by_regression(standard, widen(sources) - widen(sources).mean(0), floor)

    noise, worth = hermitian_part(scales[:, None] * fit.noise * scales), strength * count
    of_offset = xp.diag(xp.arange(n_sources + 1) == 0).astype(noise.dtype)
    columns = (xp.pad(hermitian_part(xp.linalg.inv(fit.source)), (1, 0)) + of_offset) / worth
    prior = SeparationPrior(
        mixing=scales[:, None] * fit.mixing,
        offset=recording.mean,
        noise_df=worth + size + 1,
        noise_scale=worth * noise,
        source_df=worth + n_sources + 1,
        source_scale=worth * fit.source,
        column_covariance=columns if choices.conjugate else None,
        coefficient_covariance=None if choices.conjugate else xp.kron(noise, columns),
    )
    if fit.variants is None:
        return prior, None
    covariance = fit.mixing @ fit.source @ fit.mixing.T + fit.noise
    return prior, PriorErrors(
        fit.variants,
        xp.linalg.solve(covariance, fit.halves.sampling_errors()[1]).mT,
        fit.mixing,
        xp.linalg.solve(covariance, fit.mixing @ fit.source).T,
        scales,
        xp.full_like(worth, count),
        worth,
    )


def _from_itself(choices: _Choices, arguments: Any) -> tuple[SeparationPrior, Variants | None]:
    """Return the default prior. Its recording adds nothing, so the variants stay as they are."""
    prior, errors = _derive(choices, arguments)
    return prior, None if errors is None else errors.variants.in_units(errors.scales)


def _for_later(choices: _Choices, arguments: Any) -> DerivedPrior:
    """Return the prior, with the part of blind variants that is a transform of the sources."""
    prior, errors = _derive(choices, arguments)
    assert errors is not None
    if errors.variants.source is None:
        xp = namespace(errors.mixing)
        gains = (errors.scales / xp.sqrt(xp.diagonal(prior.noise_scale)))[:, None]
        changes = pseudo_inverse(gains * errors.mixing) @ (gains * errors.variants.mixing)
        identity = xp.eye(choices.n_sources, dtype=changes.dtype)
        prior = prior._replace(source_transforms=stop_gradient(identity + changes))
    return DerivedPrior.of(prior, stop_gradient(errors))


def _derived(function: Any, choices: _Choices, signals: Any, sources: Any, strength: Any) -> Any:
    signals = placed(signals, belongs_on_host(signals))
    axes = 2, None if sources is None else 2, 0
    return deliver(for_each(function, choices, (signals, sources, strength), axes), signals)


def _of_posterior(n_samples: int, errors: PriorErrors) -> Variants:
    return errors.of_posterior(n_samples)


def _given_later(errors: PriorErrors, recording: AnyArray) -> Variants:
    """Return the variants of the posterior of a later recording, in its precision."""
    host = all(belongs_on_host(array) for array in (recording, *jax.tree.leaves(errors)))
    errors = jax.tree.map(lambda array: placed(array, host).astype(recording.dtype), errors)
    variants = for_each(_of_posterior, recording.shape[-2], errors, jax.tree.map(np.ndim, errors))
    return deliver(variants, errors.mixing)  # type: ignore[no-any-return]


def _require_enough_samples(name: str, recording: AnyArray) -> None:
    """Check that a recording has the samples to derive a prior from."""
    count, n_channels = recording.shape[-2:]
    if count <= max(n_channels, 3):
        raise ValueError(
            f"{name} has {count} samples of {n_channels} channels, too few to derive a prior; "
            "samples must be in rows"
        )


@entry_point
def separation_prior(
    recording: ArrayLike,
    n_sources: int,
    *,
    sources: ArrayLike | None = None,
    conjugate: bool = True,
    strength: ArrayLike = 1.0,
) -> SeparationPrior:
    """Derive every hyperparameter of Rowe's model from an earlier recording.

    The prior is centred on a second-order separation: a joint diagonalization of the
    lagged and block covariances of the whitened recording. That finds at most one source
    for each channel, and further columns of the mixing are centred on zero.

    The fit is repeated on halves of the recording, and with other guesses of how much of the
    sources is noise. The prior keeps those variants beside its fields, and `separate` moves each
    draw by one of them, so that its intervals allow for the errors of both recordings. A prior
    that is rebuilt from the fields, or in which `_replace` changes more than the `offset`, is an
    explicit one. Of the variants it has only the `source_transforms`.

    Parameters
    ----------
    recording : (n_samples, n_channels)
        The real recording.
    n_sources : int
        The number of sources.
    sources : (n_samples, n_sources), optional
        The sources of that recording, where they are known. A regression on them then
        replaces the separation, and there may be more sources than channels.
    conjugate : bool
        Whether to return the conjugate or the generalized conjugate prior.
    strength : float
        The prior is worth `strength · n_samples` samples with known sources.

    Returns
    -------
    SeparationPrior
        For `separate`, `separate_map` and `jaxjd.mcmc.source_separation`.

    See Also
    --------
    jaxjd.bayes.separate : The posterior of Rowe's model.
    jaxjd.bayes.separate_map : The mode of Rowe's model, without sampling.

    Examples
    --------
    >>> import numpy as np
    >>> from jaxjd.bayes import separation_prior
    >>> sources = np.random.default_rng(0).normal(size=(100, 1))
    >>> separation_prior(sources * [1, 2], 1, sources=sources).mixing.round(2).tolist()
    [[1.0], [2.0]]
    """
    earlier = checks.read_signals("recording", recording)
    checks.require_axes("recording", earlier, "n_samples", "n_channels")
    _require_enough_samples("recording", earlier)
    count = arrays.as_count("n_sources", n_sources)
    known = None
    if sources is not None:
        known = checks.read_array("sources", sources, earlier.dtype, (len(earlier), count))
        centred = known - known.mean(0)
        checks.require_positive_definite("the covariance of the sources", centred.T @ centred)
    weight = checks.read_scalar("strength", strength, earlier.dtype)
    choices = _Choices(count, bool(conjugate), True)
    return _derived(_for_later, choices, earlier, known, weight)  # type: ignore[no-any-return]


class Problem(NamedTuple):
    """Recordings with their checked priors, and the `Variants` of a derived one."""

    data: AnyArray
    prior: Any
    variants: Variants | None

    @classmethod
    def read(cls, data: Any, n_sources: int, prior: Any, with_variants: bool) -> "Problem":
        """Check a user's arguments. Without a prior, each recording gets its own."""
        recording = checks.read_signals("data", data)
        count, (n_samples, size) = arrays.as_count("n_sources", n_sources), recording.shape[-2:]
        if prior is not None:
            checked = read_prior(prior, n_samples, size, recording.dtype)
            checks.require_shape(
                f"for {count} sources, prior.mixing", checked.mixing, (size, count)
            )
            if with_variants and isinstance(prior, DerivedPrior):
                return cls(recording, checked, _given_later(prior.errors, recording))
            return cls(recording, checked, None)
        _require_enough_samples("data", recording)
        choices, strength = _Choices(count, True, with_variants), np.ones((), recording.dtype)
        own, variants = _derived(_from_itself, choices, recording, None, strength)
        no_mean = np.zeros((*recording.shape[:-2], count), recording.dtype)
        return cls(recording, own._replace(source_mean=no_mean), variants)

    @property
    def uses_data_twice(self) -> bool:
        """Whether the prior is the default, whose sources have unit variance in these data."""
        return self.variants is not None and self.variants.source is None

    def own_axes(self) -> Any:
        """Return the number of trailing axes of each array that are no batch axes."""
        depth = self.prior.mixing.ndim - 2
        return Problem(2, *jax.tree.map(lambda array: array.ndim - depth, tuple(self[1:])))
