"""The errors of a prior that was derived from a recording, which Rowe's model cannot express.

Such a prior is firm, since nothing else holds the sources in place. But its centre is only an
estimate, part of its noise is a guess, and the model takes the samples of a source to be
independent. So each draw is moved by one of many variants of that centre.

All of this takes NumPy's arrays as well as JAX's.
"""

from typing import Any, NamedTuple

import jax

from jaxjd._arguments.arrays import AnyArray
from jaxjd._arrays import namespace
from jaxjd._numerics.linalg import hermitian_part
from jaxjd.mcmc._separation_prior import SeparationPrior


class Variants(NamedTuple):
    """How each of many models differs from the centre of a prior.

    The `mixing` and the `offset` are added to a draw. `noise` is the factor `G` of `G Ψ Gᵀ`, and
    `source` that of `R`. It is None where the recording itself defines the scale of the sources.
    """

    mixing: AnyArray
    offset: AnyArray
    noise: AnyArray
    source: AnyArray | None = None

    def in_units(self, scales: AnyArray) -> "Variants":
        """Return the variants for channels that are multiplied by `scales`."""
        noise = self.noise * (scales[:, None] / scales)
        return Variants(scales[:, None] * self.mixing, scales * self.offset, noise, self.source)

    def moved(self, draws: dict[str, Any]) -> dict[str, Any]:
        """Move each draw by the variant that has the same leading indices."""
        changed = {"mixing": draws["mixing"] + self.mixing, "offset": draws["offset"] + self.offset}
        for name, factor in {
            "noise_covariance": self.noise,
            "source_covariance": self.source,
        }.items():
            if factor is not None:
                changed[name] = hermitian_part(factor @ draws[name] @ factor.mT)
        return draws | changed


class PriorErrors(NamedTuple):
    """What an earlier recording tells about its own errors, with its channels at unit variance.

    Attributes
    ----------
    variants
        Those of the centre of the prior.
    covariance
        The sampling error `δΣ Σ⁻¹` of the covariance of the channels, for each variant.
    mixing, filters
        `Λ` at the centre, and `R Λᵀ Σ⁻¹`, which gives the mean of the sources of a sample.
    scales
        The standard deviations of the channels.
    n_samples, worth
        The length of the recording, and the number of samples that the prior counts for.
    """

    variants: Variants
    covariance: AnyArray
    mixing: AnyArray
    filters: AnyArray
    scales: AnyArray
    n_samples: AnyArray
    worth: AnyArray

    def of_posterior(self, n_samples: int) -> Variants:
        """Return the variants of the centre of the posterior, given a later recording.

        That recording tells only its mean and its covariance. To first order, the posterior
        replaces a share of the earlier errors of those two by the later ones. These are the errors
        of another variant, scaled to the later length.
        """
        xp, (size, n_sources), own = namespace(self.mixing), self.mixing.shape, self.variants
        identity = xp.eye(size, dtype=self.mixing.dtype)
        noise_share = identity - self.mixing @ self.filters

        def difference(errors: AnyArray) -> AnyArray:
            return (self.n_samples / n_samples) ** 0.5 * xp.roll(errors, 1, 0) - errors

        # The precision of the offset is `worth Ψ⁻¹` in the prior, and `n Σ⁻¹` in the likelihood.
        pull = xp.linalg.solve(noise_share + self.worth / n_samples * identity, noise_share)
        change = n_samples / (n_samples + self.worth) * difference(self.covariance)
        source = xp.eye(n_sources, dtype=change.dtype) + self.filters @ change @ self.mixing / 2
        return Variants(
            own.mixing + noise_share @ change @ self.mixing,
            own.offset + difference(own.offset) @ pull.T,
            own.noise @ (identity + noise_share @ change / 2),
            source if own.source is None else own.source @ source,
        ).in_units(self.scales)


class DerivedPrior(SeparationPrior):
    """A `SeparationPrior` that knows its `errors`. They are no field, so it unpacks like any."""

    errors: PriorErrors

    @classmethod
    def of(cls, fields: Any, errors: PriorErrors) -> "DerivedPrior":
        prior = cls(*fields)
        prior.errors = errors
        return prior

    def _replace(self, /, **changes: Any) -> SeparationPrior:  # type: ignore[misc, override]
        """Return an explicit prior, since the errors depend on every field but the offset."""
        prior = SeparationPrior(*self)._replace(**changes)
        return self.of(prior, self.errors) if changes.keys() <= {"offset"} else prior

    __replace__ = _replace  # type: ignore[assignment]


def _children(prior: DerivedPrior) -> tuple[list[tuple[Any, Any]], None]:
    names = *prior._fields, "errors"
    return [(jax.tree_util.GetAttrKey(name), getattr(prior, name)) for name in names], None


def _from_children(_: None, children: Any) -> DerivedPrior:
    *fields, errors = children
    return DerivedPrior.of(fields, errors)


jax.tree_util.register_pytree_with_keys(DerivedPrior, _children, _from_children)
