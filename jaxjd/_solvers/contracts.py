"""The three parts that a solver is made of, and the records that they exchange.

An `InputKind` knows a class of matrices: which of them are valid, where to start, and what the
user is told. It owns a `Criterion`, which says what a solution is. An `Iteration` supplies the
steps towards one. The pipeline joins them, and knows nothing else about them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from numpy.typing import NDArray

from jaxjd._numerics.compensated import careful_congruence
from jaxjd._numerics.eigenspace import Spectrum
from jaxjd._numerics.linalg import adjoint
from jaxjd._parallel.devices import Device
from jaxjd._solvers.stopping_rule import StoppingRule

#: A pytree of weighted matrices, in a form on which a criterion and its kind of input agree. An
#: iteration needs `origin()` of it, the point that stands for no change. For a rough criterion it
#: also needs `for_loop()`, the set in the layout that is fastest to evaluate. The kinds that take a
#: `CongruenceCriterion` give it sets with `weights` (K,) and `stack()`, the Hermitian matrices.
MatrixSet = Any


class Limits(NamedTuple):
    """The arrays that say when an iteration stops.

    Attributes
    ----------
    tol, max_steps
        The user's.
    steps_taken
        The steps of earlier stages, from which the iteration counts on.
    zero_of_loss
        The value of the objective at a loss of zero, if the stopping rule has a slack.
    ticket
        If given, the steps are noted on the host under this number, and the host may end them.
    device
        The device that the iteration is lowered for, if that is known when it is traced.
    """

    tol: Array
    max_steps: Array
    steps_taken: Array | None = None
    zero_of_loss: Array | None = None
    ticket: Array | None = None
    device: Device | None = None


class Outcome(NamedTuple):
    """The rows at which an iteration ended, the steps of all stages so far, and a `Status`."""

    rows: Array
    num_steps: Array
    status: Array


class Curvature(Protocol):
    """An approximate Hessian that is cheap to invert, as a pytree of arrays."""

    def solve(self, gradient: Array, floor: Array) -> Array:
        """Apply the inverse, with the eigenvalues raised to `floor`."""

    def floor(self, gradient: Array) -> Array:
        """Return the `floor` for a step. The approximation is only trusted near a solution."""

    def pseudo_solve(self, gradient: Array) -> Array:
        """Apply the pseudo-inverse, which leaves out the directions that are flat."""

    def error(self, gradient: Array) -> Array:
        """Return the distance from a solution that `tol` bounds, free of units."""

    def length(self, step: Array) -> Array:
        """Return the size of a step, where 1 is about as far as one step should go."""


class Evaluation(NamedTuple):
    """A criterion at one point, with a `Curvature`. The gradient has the shape of a step."""

    value: Array
    gradient: Array
    curvature: Any


class Criterion(Protocol):
    """A stationarity condition, which an iteration solves and the derivative keeps. Hashable."""

    @property
    def orthogonal(self) -> bool:
        """Whether the rows stay orthonormal."""

    @property
    def rough(self) -> bool:
        """Whether it trades the last digits for speed, as a first stage may."""

    def evaluate(self, rows: Array, matrices: MatrixSet) -> Evaluation:
        """Return the objective up to a constant, its gradient, and a `Curvature`."""

    def move(self, step: Array, rows: Array) -> Array:
        """Return the rows after a step."""

    def velocity(self, step: Array, rows: Array) -> Array:
        """Return the change of the rows along a step, to first order."""

    def hessian(self, rows: Array, matrices: MatrixSet) -> Callable[[Array], Array]:
        """Return the exact, symmetric map from a step to the change of the gradient.

        The map is a pytree, such as a `jax.tree_util.Partial`.
        """


class CongruenceCriterion(Criterion, Protocol):
    """A loss of the matrices `B C_k B*`, as the kinds `Definite`, `Square` and `Symmetric` take it.

    Its objective must not depend on the scales of the rows. It is handed the matrices in the
    coordinates of a start, so `rows` are near the identity.
    """

    #: The power of the unit of the input that the loss carries.
    loss_degree: int

    def roughly(self) -> "CongruenceCriterion":
        """Return the criterion for the first stage, in single precision. It may be this one."""

    def loss(self, stack: Array, weights: Array) -> Array:
        """Return the loss that the user sees, of the (K, M, M) matrices that unit rows give."""


class Reading(NamedTuple):
    """What the stopping rule is told of a point: the objective, and the error that `tol` bounds.

    The step there was `downhill` if its slopes say so, although it may be too small to change the
    objective. It was a plain `newton` step if it used no memory of earlier ones. The point
    `diverges` if it seems to be on its way to infinity.
    """

    value: Array
    error: Array
    downhill: Array | bool = False
    newton: bool = False
    diverges: Array | None = None


class Start(NamedTuple):
    """The `constants` of a run and its first `state`, as pytrees. A state has the field `rows`.

    Without a `reading`, the first step must only evaluate the start, and is not counted. That keeps
    a second copy of the criterion out of the program.
    """

    constants: Any
    state: Any
    reading: Reading | None = None


class Iteration(NamedTuple):
    """An algorithm, which `driver.iterate` runs.

    Attributes
    ----------
    start
        `start(criterion, matrices)` begins at `matrices.origin()`.
    step
        `step(criterion, constants, state, target)` returns the next state and its reading. An
        error of at most `target` meets `tol`. It must close over no arrays.
    rule
        When to stop.
    in_place
        Whether each step transforms the set itself, and so rounds it.
    kernel
        `kernel(criterion, matrices, limits)` runs a whole rough stage natively, or returns None.
    """

    start: Callable[[Any, MatrixSet], Start]
    step: Callable[[Any, Any, Any, Array], tuple[Any, Reading]]
    rule: StoppingRule = StoppingRule()
    in_place: bool = False
    kernel: Callable[[Any, MatrixSet, Limits], Outcome | None] | None = None

    def stopping(self, **thresholds: float) -> "Iteration":
        """Return the iteration with other thresholds in its rule."""
        return self._replace(rule=self.rule._replace(**thresholds))  # type: ignore[arg-type]


class Problem(NamedTuple):
    """One checked problem: matrices (K, N, N) of size near 1, and weights that sum to 1.

    `matrices` are made Hermitian if the kind of input is. That rounds them, so `given` keeps the
    user's own digits.
    """

    matrices: Array
    weights: Array
    regularization: Array
    given: Array

    def restrict(self, basis: Array | None) -> "Problem":
        """Return the problem in the coordinates of an orthonormal (N, M) `basis`."""
        if basis is None:
            return self
        matrices = careful_congruence(adjoint(basis), self.matrices)
        return self._replace(matrices=matrices, given=matrices)


class Findings(NamedTuple):
    """What a kind of input learns about a problem before the search, as constants.

    `usable` (K,) marks the matrices on which the criterion is defined. `notes` is any pytree that
    the kind wants back later.
    """

    usable: Array
    notes: Any = None


class Resumption(NamedTuple):
    """The `rows` that replace the start of a search, if it is `wanted`."""

    wanted: Array
    rows: Array


class Search(NamedTuple):
    """What a search is given. `init` is the user's start within `basis`, if there is one.

    With several starts, each has its own `turn`: a unitary (M, M) matrix by which the kind varies
    its start. That of the first is the identity.
    """

    problem: Problem
    basis: Array | None
    findings: Findings
    init: Array | None
    limits: Limits
    turn: Array | None = None
    resumption: Resumption | None = None

    def turned(self, rows: Array) -> Array:
        """Return rows (..., M, N) after any `turn`."""
        return rows if self.turn is None else self.turn @ rows

    def resumed(self, start: Array) -> Array:
        """Return the rows of any `resumption` that is wanted, and otherwise `start`."""
        return start if self.resumption is None else jnp.where(*self.resumption, start)


class Doubts(NamedTuple):
    """What speaks against a stationary point being a minimum.

    Attributes
    ----------
    inexact
        Whether the matrices are further from diagonal than `tol` and rounding explain.
    symmetric
        Whether the components seem to share a symmetry of the set, which no step would break.
    suspect, saddle
        Whether moving one pair of components may lower the loss, and whether that is certain.
    nudged
        Rows nearby that share no symmetry with the set, from which to search again.
    """

    inexact: Array
    symmetric: Array
    suspect: Array
    saddle: Array
    nudged: Array


class Solved(NamedTuple):
    """A problem with its unit-norm filters `rows` (M, N) and their patterns `columns` (N, M)."""

    problem: Problem
    findings: Findings
    rows: Array
    columns: Array


class Linearization(NamedTuple):
    """The condition that a solution is stationary, to first order in a step and in the problem.

    Attributes
    ----------
    hessian, curvature
        As a `Criterion` gives them.
    drift
        The change of the gradient that the change of the problem causes.
    motion
        Maps a step to the changes of the rows and of the columns. It need not keep their norms.
    measure
        A shortcut, if the kind has one. It maps a relative step that keeps the norms of the rows
        to the changes of what `InputKind.measure` returns.
    """

    hessian: Any
    curvature: Any
    drift: Array
    motion: Callable[[Array], tuple[Array, Array]]
    measure: Callable[[Array], tuple[Array, Array]] | None = None


class RefusedProblem(NamedTuple):
    """A problem that a message is about, in NumPy's double precision.

    `eps` is that of the solve, and `name(*index)` spells an index into the user's `matrices`.
    """

    matrices: NDArray
    weights: NDArray
    n_components: int
    eps: float
    name: Callable[..., str]


class InputKind(Protocol):
    """A class of matrices, with the criterion that is solved on them. Hashable.

    `problems.kind.BaseKind` has defaults for most of this.
    """

    @property
    def criterion(self) -> Criterion:
        """What a solution is."""

    @property
    def loss_degree(self) -> int:
        """The power of the unit of the input that the loss carries."""

    #: Whether the input must be Hermitian.
    hermitian: bool
    #: Whether with `n_components` the solution stays in the leading subspace, or only starts there.
    confined: bool

    def in_full(self) -> "InputKind":
        """Return the kind without shortcuts. A derivative holds only at a stationary point."""

    def subspace_matrix(self, problem: Problem) -> Array:
        """Return the matrix whose leading eigenvectors span the leading subspace of the set."""

    def subspace_spectrum(self, problem: Problem, cut: int) -> Spectrum:
        """Return the spectrum of `subspace_matrix`, of which the first `cut` vectors are used."""

    def examine(self, problem: Problem, basis: Array | None) -> Findings:
        """Examine the problem, within `basis` if there is one."""

    def search(self, iteration: Iteration, search: Search) -> Outcome:
        """Find the filters. This is never differentiated."""

    def linearize(self, solved: Solved, change: Problem) -> Linearization:
        """Linearize at a solution. A field of `change` is None if it does not change.

        The result must be differentiable in `solved` in turn, which gives higher derivatives.
        """

    def measure(self, rows: Array, problem: Problem, findings: Findings) -> tuple[Array, Array]:
        """Return the diagonals (K, M) and the loss that the user sees, for unit-norm `rows`."""

    def doubts(self, rows: Array, problem: Problem, findings: Findings, blur: Array) -> Doubts:
        """Look for a saddle at stationary `rows`. Relative entries are known up to `blur`."""

    def prominence(self, diagonals: Array, weights: Array) -> Array:
        """Return the number (M,) by which the components are sorted, from the largest down."""

    def explain_unusable(self, refused: RefusedProblem) -> str:
        """Say on the host why `examine` found a matrix unusable, and what to do instead."""


class Method(NamedTuple):
    """The choices of a call that are fixed at compile time."""

    kind: InputKind
    iteration: Iteration
    n_components: int
    follows_init: bool = False
    n_starts: int = 1

    def in_full(self) -> "Method":
        """Return the method without shortcuts."""
        iteration = self.iteration._replace(rule=self.iteration.rule.in_full())
        return self._replace(kind=self.kind.in_full(), iteration=iteration)


class Inputs(NamedTuple):
    """The arrays of a call, in their working dtypes, with batch axes that broadcast."""

    matrices: Array
    weights: Array
    init: Array | None
    tol: Array
    max_steps: Array
    regularization: Array
    turn: Array | None = None
    ticket: Array | None = None

    def own_axes(self) -> Any:
        """Return the number of trailing axes of each array that are no batch axes."""
        init, turn = (None if rows is None else 2 for rows in (self.init, self.turn))
        ticket = None if self.ticket is None else 0
        return Inputs(3, 1, init, 0, 0, 0, turn, ticket)  # type: ignore[arg-type]
