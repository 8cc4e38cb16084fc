"""The thresholds by which an iteration stops. The JAX code and the engine get the same record."""

from typing import NamedTuple

from jax.typing import DTypeLike

from jaxjd._numerics.linalg import is_single


def default_tol(dtype: DTypeLike) -> float:
    """Return the default of `tol` for a real or complex dtype."""
    return 1e-5 if is_single(dtype) else 1e-7


class StoppingRule(NamedTuple):
    """When `tol` counts as met, and when an iteration gives up.

    `tests/engine/test_stopping.py` shows what goes wrong without each threshold.
    """

    #: The error is what one step would remove. An iteration whose curvature is right meets a
    #: default `tol` in about this many steps. A slower one is in a valley that is flatter than its
    #: curvature says, and has further to go. So `tol` shrinks in proportion to the steps.
    brisk_steps: float = 10
    #: It shrinks no further than this. The default of double precision has that margin already.
    finest_target: float = default_tol("f8")
    #: A run that has met `tol` goes on while each step cuts the error by this factor. One or two
    #: such steps take an exactly diagonalizable set to rounding error.
    quadratic_gain: float = 0.02

    #: A step is idle unless it lowers the objective, or the error to this share of its low.
    least_gain: float = 0.9
    #: After this many idle steps in a row, rounding is taken to have stopped the run.
    patience: float = 30
    #: Weak components pass a saddle unseen in the objective. So it takes this many steps that go
    #: downhill by their slopes to count as one idle step.
    downhill_patience: float = 8
    #: Whether the iteration lowers an objective. If not, its error need not fall far from the
    #: solution either, and only steps at an error below the resolution are idle.
    descends: bool = True
    #: The error up to which a run that rounding has stopped counts as converged, by its precision.
    single_resolution: float = 4e-5
    double_resolution: float = 2e-6

    #: The rough stage only provides a start. It aims no lower than single precision can reach, and
    #: gives up sooner. Single precision counts no further than the default of its steps.
    rough_tol: float = 2e-7
    rough_patience: float = 8
    most_rough_steps: float = 2**24

    #: No run ends as converged before this many steps, unless `max_steps` is lower.
    least_steps: float = 0
    #: For this many steps `early_tol` stands in for a looser `tol`, which then starts afresh.
    early_steps: float = 0
    early_tol: float = 0
    #: A run on the log-det loss also ends once a step promises less than this share of the loss.
    slack: float = 0
    #: Steps times N³ that take a few milliseconds, and are spent whatever the slack.
    cheap_work: float = 1e7

    #: A search that ends within this many steps had a stationary start, which may be a saddle.
    few_steps: float = 2
    #: The search is repeated at most this often to leave saddles. A nudge breaks every symmetry, so
    #: the first one nearly always does.
    most_nudges: float = 3

    def cheap_steps(self, size: int) -> int:
        """Return the steps on `size` components that are taken before the slack counts."""
        return int(self.cheap_work // size**3)

    def resolution(self, dtype: DTypeLike) -> float:
        """Return the resolution of a real or complex dtype."""
        return self.single_resolution if is_single(dtype) else self.double_resolution

    def in_full(self) -> "StoppingRule":
        """Return the rule without the shortcuts that end a run away from a stationary point."""
        return self._replace(slack=0, rough_tol=StoppingRule().rough_tol)
