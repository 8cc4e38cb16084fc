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
)
from jaxjd._numerics.linalg import epsilon, hermitian_part
from jaxjd._numerics.long_sums import cross_products
from jaxjd._recordings.channels import examine
from jaxjd._recordings.recording import Recording
from jaxjd.bayes._blind_model import BlindModel, Halves, central_model, variant_models
from jaxjd.mcmc._separation_prior import SeparationPrior, read_prior


class _Choices(NamedTuple):
    n_sources: int
    conjugate: bool
    with_variants: bool


class Variants(NamedTuple):
    """How each of many models differs from the centre of a prior.

    The `mixing` and the `offset` are added to a draw. `noise` is the factor `G` of `G Ψ Gᵀ`.
    """

    mixing: AnyArray
    offset: AnyArray
    noise: AnyArray


def _by_regression(standard: AnyArray, sources: AnyArray, floor: float) -> BlindModel:
    xp = namespace(standard)
    mixing = xp.linalg.solve(cross_products(sources, sources), cross_products(sources, standard)).T
    errors, identity = standard - sources @ mixing.T, xp.eye(len(mixing), dtype=mixing.dtype)
    return BlindModel(mixing, None, cross_products(errors, errors) / len(errors) + floor * identity)


def _derive(choices: _Choices, arguments: Any) -> tuple[SeparationPrior, Variants | None]:
    """Return the prior of one recording, and the variants of a blind one if they are wanted."""
    (signals, sources, strength), n_sources = arguments, choices.n_sources
    xp, (count, size) = namespace(signals), signals.shape
    recording, rank = Recording.of(signals), min(n_sources, size)
    channels = examine(recording)
    standard, scales = recording.through(channels.gains).whole(), channels.scales
    scales = xp.where(scales > 0, scales, xp.where((scales > 0).any(), scales.max(), 1))
    # This much noise, relative to a channel's variance, keeps its covariance definite.
    floor = epsilon(signals.dtype) ** (2 / 3)

    def in_units(mixing: AnyArray) -> AnyArray:
        missing = [(0, 0)] * (mixing.ndim - 1) + [(0, n_sources - mixing.shape[-1])]
        return scales[:, None] * xp.pad(mixing, missing)

    variants = None
    if sources is None:
        halves = Halves.of(standard, floor)
        model, covariance = central_model(halves, rank), xp.eye(n_sources, dtype=standard.dtype)
        if choices.with_variants:
            others = variant_models(halves, model)
            factors = xp.linalg.cholesky(others.noise) @ inverse_cholesky(model.noise)
            changes = in_units(others.mixing - model.mixing), scales * others.offset
            variants = Variants(*changes, factors * (scales[:, None] / scales))
    else:
        sources = sources - sources.mean(0)
        model = _by_regression(standard, sources, floor)
        covariance = cross_products(sources, sources) / count

    noise, worth = hermitian_part(scales[:, None] * model.noise * scales), strength * count
    of_offset = xp.diag(xp.arange(n_sources + 1) == 0).astype(noise.dtype)
    columns = (xp.pad(hermitian_part(xp.linalg.inv(covariance)), (1, 0)) + of_offset) / worth
    prior = SeparationPrior(
        mixing=in_units(model.mixing),
        offset=recording.mean,
        noise_df=worth + size + 1,
        noise_scale=worth * noise,
        source_df=worth + n_sources + 1,
        source_scale=worth * covariance,
        column_covariance=columns if choices.conjugate else None,
        coefficient_covariance=None if choices.conjugate else xp.kron(noise, columns),
    )
    return prior, variants


def _with_transforms(choices: _Choices, arguments: Any) -> SeparationPrior:
    """Return the prior, with the part of any variants that is a transform of the sources."""
    prior, variants = _derive(choices, arguments)
    if variants is None:
        return prior
    mixing: AnyArray = prior.mixing
    xp = namespace(mixing)
    gains = 1 / xp.sqrt(xp.diagonal(prior.noise_scale))[:, None]
    changes = xp.linalg.pinv(gains * mixing) @ (gains * variants.mixing)
    identity = xp.eye(choices.n_sources, dtype=mixing.dtype)
    return prior._replace(source_transforms=stop_gradient(identity + changes))


def _derived(function: Any, choices: _Choices, signals: Any, sources: Any, strength: Any) -> Any:
    signals = placed(signals, belongs_on_host(signals))
    axes = 2, None if sources is None else 2, 0
    return deliver(for_each(function, choices, (signals, sources, strength), axes), signals)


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
    for each channel, and further columns of the mixing are centred on zero. Repeating it on
    halves of the recording gives the `source_transforms`, which carry its uncertainty.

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
    return _derived(
        _with_transforms, _Choices(count, bool(conjugate), True), earlier, known, weight
    )  # type: ignore[no-any-return]


class Problem(NamedTuple):
    """Recordings with their checked priors, and the `Variants` of a default one."""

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
            return cls(recording, checked, None)
        _require_enough_samples("data", recording)
        choices, strength = _Choices(count, True, with_variants), np.ones((), recording.dtype)
        own, variants = _derived(_derive, choices, recording, None, strength)
        no_mean = np.zeros((*recording.shape[:-2], count), recording.dtype)
        return cls(recording, own._replace(source_mean=no_mean), variants)

    def own_axes(self) -> Any:
        """Return the number of trailing axes of each array that are no batch axes."""
        depth = self.prior.mixing.ndim - 2
        return Problem(2, *jax.tree.map(lambda array: array.ndim - depth, tuple(self[1:])))
