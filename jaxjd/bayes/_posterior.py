"""What the Bayesian functions return."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxjd._arguments.arrays import AnyArray, is_traced
from jaxjd._arguments.extras import import_extra
from jaxjd._arguments.memory import machine_bytes
from jaxjd._arguments.warning import warn_caller
from jaxjd._summary import Summary, interval_columns
from jaxjd.bayes._likelihood import pointwise_of

#: The entries of `observed` that are data. The others are constants of the model.
_DATA = "matrices", "n_samples", "data"
#: The names of the axes. One that comes twice needs a second name, and ArviZ reserves "sample".
_DIMENSIONS = {
    "matrices": "matrix channel channel_2",
    "n_samples": "matrix",
    "data": "observation channel",
    "diagonalizer": "component channel",
    "diagonals": "matrix component",
    "noise_variance": "matrix",
    "prior_variance": "matrix",
    "basis": "channel component",
    "gamma": "component",
    "mixing": "channel source",
    "offset": "channel",
    "noise_covariance": "channel channel_2",
    "source_covariance": "source source_2",
    "sources": "observation source",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Posterior:
    """Draws from a posterior, and what follows from them. An immutable JAX pytree.

    Attributes
    ----------
    draws : dict of (chain, draw, ...)
        The draws of each parameter.
    mean : dict
        Posterior means. That of an orthonormal matrix is orthonormal.
    map : dict
        The mode: the point of highest posterior density that was found. Where there are
        several `modes`, it need not be the one with the largest of the `mode_shares`.
    rhat, ess : dict
        The rank-normalized R-hat and the bulk effective sample size of all chains together, for
        each entry, as ArviZ defines them.
    ess_tail : dict or None
        The effective sample size for the 5% and the 95% quantile, whichever is less. It tells how
        well the ends of an interval are known. Posteriors stored without it have None.
    nested_rhat : dict or None
        With 32 chains or more, the R-hat of eight superchains, each of which is a group of
        consecutive chains with one start. Unlike `rhat`, it is near 1 for short chains too, once
        they have forgotten that start.
    logdensity : (chain, draw)
        The log posterior density of each draw, up to a constant.
    num_capped : (chain,)
        The updates whose rejection loop reached its cap. They cost time, not accuracy.
    aligned : dict of (chain, draw, ...)
        Stand-ins for those draws that the model identifies only up to a rotation. `rhat`,
        `ess` and `summary` use them.
    model, observed : str and dict, or None
        The name of the likelihood and its data, which `to_arviz` exports.
    _modes : dict or None
        Private. What `modes` and `mode_shares` are read from, at a size that `jit` can return.

    See Also
    --------
    diagonalize : One of the samplers that return it.
    jaxjd.plot.intervals : Draw its intervals.
    """

    draws: dict[str, Array]
    mean: dict[str, Array]
    map: dict[str, Array]
    rhat: dict[str, Array]
    ess: dict[str, Array]
    logdensity: Array
    num_capped: Array
    aligned: dict[str, Array]
    model: str | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    observed: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)
    ess_tail: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)
    nested_rhat: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)
    _modes: dict[str, Array] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def modes(self) -> Array | None:
        """(n_modes, M, N) The diagonalizer at each mode that was found, heaviest first.

        Only `common_components` and `diagonalize` search for modes, and other posteriors have
        None. In a batch and under `jit`, copies of the first mode, with no share, fill up the list.
        """
        return self._of_modes("rows")

    @property
    def mode_shares(self) -> Array | None:
        """(n_modes,) The share of the draws that lie nearest to each of the `modes`."""
        return self._of_modes("shares")

    def _of_modes(self, name: str) -> Array | None:
        if self._modes is None:
            return None
        if is_traced(self._modes):
            return self._modes[name]
        shares, masses = (np.asarray(self._modes[part]) for part in ("shares", "masses"))
        count = np.sum(shares + masses > 0, -1).max(initial=1)
        return jax.lax.slice_in_dim(self._modes[name], 0, count, axis=shares.ndim - 1)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}: {np.shape(array)}" for name, array in self.draws.items())
        return f"{type(self).__name__}({shapes})"

    def summary(self, probability: float = 0.95) -> Summary:
        """Return means, standard deviations, central credible intervals and diagnostics.

        Parameters
        ----------
        probability : float
            The posterior probability of each interval.

        Returns
        -------
        Summary
            The columns `mean`, `sd`, `lower`, `upper`, `rhat`, `ess` and `ess_tail` of each
            parameter, and `nested_rhat` if there is one. It also has the modes and their shares.
        """
        axes = self.logdensity.ndim - 2, self.logdensity.ndim - 1
        diagnostics = {
            title: getattr(self, title) for title in ("rhat", "nested_rhat", "ess", "ess_tail")
        }
        summary = Summary(
            (
                name,
                {"mean": np.asarray(self.mean[name])}
                | interval_columns(self.aligned.get(name, self.draws[name]), axes, probability)
                | {title: np.asarray(one[name]) for title, one in diagnostics.items() if one},
            )
            for name in self.rhat
        )
        summary.modes, summary.mode_shares = jax.device_get((self.modes, self.mode_shares))
        return summary

    def _draws_of_the_model(self) -> dict[str, Array]:
        return self.draws

    def _pointwise(self, of_draw: Callable[..., NDArray]) -> NDArray:
        """Return the log-likelihood (..., chain, draw, observation)."""
        assert self.observed is not None
        draws = {name: np.asarray(self._draws_of_the_model()[name], float) for name in self.rhat}
        observed = {name: np.asarray(array, float) for name, array in self.observed.items()}
        values = [
            of_draw(
                {name: array[index] for name, array in draws.items()},
                {name: array[index[:-2]] for name, array in observed.items()},
            )
            for index in np.ndindex(self.logdensity.shape)
        ]
        return np.reshape(values, (*self.logdensity.shape, -1))

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Export the draws and the observed data to ArviZ, with named dimensions.

        This needs the extra `arviz`.

        Parameters
        ----------
        log_likelihood : bool
            Whether to add the log-likelihood of each observation, where `arviz.loo` can compare
            models by it: that of a matrix for `diagonalize`, of a snapshot for the covariance model
            of `subspace`, and of a sample for `separate` with a `prior`. It takes 8 bytes for each
            draw, and is left out with a warning where that would exceed a quarter of the memory.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The latter from ArviZ 1.0 on. Batch axes come after chain and draw.
        """
        arviz = import_extra("arviz", "arviz")
        axes = self.logdensity.ndim - 2, self.logdensity.ndim - 1
        groups: Any = {
            "posterior": self.draws | self.aligned,
            "sample_stats": {"lp": self.logdensity},
        }
        of_draw = pointwise_of(self.model, self.draws)  # type: ignore[arg-type]
        if log_likelihood and of_draw is not None and self.observed is not None:
            name = "matrices" if "matrices" in self.observed else "data"
            if 32 * self.logdensity.size * self.observed[name].shape[axes[0]] > machine_bytes():
                warn_caller("the pointwise log-likelihood is too large and left out; raise thin")
            else:
                groups["log_likelihood"] = {name: self._pointwise(of_draw)}
        groups = jax.tree.map(lambda array: np.moveaxis(np.asarray(array), axes, (0, 1)), groups)
        observed = {name: np.asarray(one) for name, one in (self.observed or {}).items()}
        if observed:
            groups["observed_data"] = {name: observed[name] for name in observed.keys() & _DATA}
        batch = [f"batch_{axis}" for axis in range(axes[0])]
        dims = {name: batch + own.split() for name, own in _DIMENSIONS.items()}
        dims["lp"] = batch
        return (
            arviz.from_dict(**groups, dims=dims)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups, dims=dims)
        )


def best_draw(draws: Any, logdensity: AnyArray) -> Any:
    """Return the draw of highest density, from arrays (chain, draw, ...)."""
    index = divmod(logdensity.argmax(), logdensity.shape[1])
    return jax.tree.map(lambda array: array[index], draws)


def mean_of_draws(array: AnyArray) -> AnyArray:
    """Return the mean of (chain, draw, ...). In one long sum NumPy would round too much."""
    return array[0, 0] + (array - array[0, 0]).mean(1).mean(0)


def average(draws: dict[str, AnyArray]) -> dict[str, AnyArray]:
    """Return the means of arrays (chain, draw, ...)."""
    return jax.tree.map(mean_of_draws, draws)  # type: ignore[no-any-return]
