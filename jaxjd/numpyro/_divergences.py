"""The divergence of each pair of the distributions, registered with NumPyro's `kl_divergence`."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, kl_divergence

from jaxjd._arguments import arrays, checks
from jaxjd._arguments.arrays import AnyArray
from jaxjd._arguments.entry import entry_point
from jaxjd.numpyro._distributions import Bingham, UniformStiefel, VonMisesFisher
from jaxjd.stats import _divergences

#: The formula for each pair of laws on a sphere, by whether each is a Bingham distribution.
_FORMULAS: dict[tuple[bool, bool], Callable[[AnyArray, AnyArray], Array]] = {
    (False, False): _divergences.von_mises_fisher_divergence,
    (False, True): _divergences.von_mises_fisher_to_bingham,
    (True, False): _divergences.bingham_to_von_mises_fisher,
    (True, True): _divergences.bingham_divergence,
}


def _frame_shape(law: Distribution) -> tuple[int, ...]:
    """Return the event shape, in which a unit vector counts as one column."""
    return (*law.event_shape, 1)[:2]


def _parameter(law: Distribution) -> AnyArray:
    """Return `A` or `c`. The uniform law has `c = 0`, in a precision that widens no other."""
    if isinstance(law, UniformStiefel):
        return np.zeros(law.event_shape[0], np.float32)
    return law.A if isinstance(law, Bingham) else law.c


@entry_point
def _divergence(p: Distribution, q: Distribution) -> Array:
    if _frame_shape(p) != _frame_shape(q):
        raise ValueError(
            "p and q must be distributions on the same set, but have the event shapes "
            f"{p.event_shape} and {q.event_shape}"
        )
    checks.require_broadcast(p=p.batch_shape, q=q.batch_shape)
    if isinstance(p, UniformStiefel) and isinstance(q, UniformStiefel):
        return jnp.zeros(())
    formula = _FORMULAS[isinstance(p, Bingham), isinstance(q, Bingham)]
    return formula(*arrays.real_arrays(p=_parameter(p), q=_parameter(q)))


for _pair in itertools.product([Bingham, UniformStiefel, VonMisesFisher], repeat=2):
    kl_divergence.register(*_pair)(_divergence)
