"""The hyperparameters of Rowe's model of source separation."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxjd._arguments import arrays, checks


class SeparationPrior(NamedTuple):
    """The prior of the model `x = μ + Λ s + e`, for p channels and m sources.

    The noise `e` is normal with covariance `Ψ`, and the sources with covariance `R`. Both
    are inverse Wishart in SciPy's convention, which has `df = ν − p − 1` for Rowe's `ν`.
    `C = (μ, Λ)` is normal. Give exactly one of its two covariances.

    `jaxjd.bayes.separation_prior` derives all fields from a recording, and `_replace`
    changes any of them. The result of a change to more than the `offset` is an explicit prior,
    whose intervals do not allow for the errors of that recording's noise and offset.

    Attributes
    ----------
    mixing : (p, m)
        The mean of `Λ`.
    offset : (p,)
        The mean of `μ`.
    noise_df, noise_scale : float above p − 1, and (p, p)
        The distribution of `Ψ`.
    source_df, source_scale : float above m − 1, and (m, m)
        The distribution of `R`.
    column_covariance : (m + 1, m + 1), optional
        `M` of the conjugate prior: the stacked rows of `C` have the covariance `Ψ ⊗ M`.
    coefficient_covariance : (p (m + 1), p (m + 1)), optional
        `Δ` of the generalized conjugate prior: the covariance of the stacked rows of `C`.
    source_mean : (n_samples, m) or (m,), optional
        The mean of the sources, by default zero.
    source_transforms : (n_transforms, m, m), optional
        How uncertain the rotation and the scale of the sources are. `bayes.separate` takes the
        prior to be an equal mixture, in which `Λ` becomes `Λ T` and the sources `T⁻¹ s` for each
        `T`. Without them the model is Rowe's. Neither the kernel nor `separate_map` uses them.

    See Also
    --------
    jaxjd.bayes.separation_prior : Build one from a recording.
    """

    mixing: ArrayLike
    offset: ArrayLike
    noise_df: ArrayLike
    noise_scale: ArrayLike
    source_df: ArrayLike
    source_scale: ArrayLike
    column_covariance: ArrayLike | None = None
    coefficient_covariance: ArrayLike | None = None
    source_mean: ArrayLike | None = None
    source_transforms: ArrayLike | None = None


def read_prior(prior: Any, n_samples: int, n_channels: int, dtype: np.dtype) -> SeparationPrior:
    """Return the prior with checked arrays in every field that it uses."""
    if not isinstance(prior, SeparationPrior):
        raise ValueError(f"prior must be a SeparationPrior, not {type(prior).__name__}")
    if (prior.column_covariance is None) == (prior.coefficient_covariance is None):
        raise ValueError(
            "prior needs exactly one of column_covariance (conjugate) and "
            "coefficient_covariance (generalized conjugate)"
        )
    mixing = arrays.real_array("prior.mixing", prior.mixing, dtype)
    checks.require_axes("prior.mixing", mixing, "n_channels", "n_sources")
    n_sources = mixing.shape[1]
    shapes: dict[str, list[tuple[int, ...]]] = {
        "mixing": [(n_channels, n_sources)],
        "offset": [(n_channels,)],
        "noise_df": [()],
        "noise_scale": [(n_channels,) * 2],
        "source_df": [()],
        "source_scale": [(n_sources,) * 2],
        "source_mean": [(n_samples, n_sources), (n_sources,)],
    }
    if prior.coefficient_covariance is None:
        shapes["column_covariance"] = [(n_sources + 1,) * 2]
    else:
        shapes["coefficient_covariance"] = [(n_channels * (n_sources + 1),) * 2]
    if prior.source_transforms is not None:
        if (
            prior.source_mean is not None
            and not arrays.is_traced(prior.source_mean)
            and np.any(prior.source_mean)
        ):
            raise ValueError(
                "a source_mean fixes the rotation, so pass source_transforms=None with it"
            )
        shapes["source_transforms"] = [
            (*np.shape(prior.source_transforms)[:1], n_sources, n_sources)
        ]
    if prior.source_mean is None:
        prior = prior._replace(source_mean=np.zeros(n_sources))

    fields = {}
    for name, allowed in shapes.items():
        fields[name] = checks.read_array(f"prior.{name}", getattr(prior, name), dtype, *allowed)
        if name.endswith(("scale", "covariance")):
            checks.require_positive_definite(f"prior.{name}", fields[name])
    checks.require_proper_df("prior.noise_df", fields["noise_df"], n_channels)
    checks.require_proper_df("prior.source_df", fields["source_df"], n_sources)
    return SeparationPrior(**fields)
