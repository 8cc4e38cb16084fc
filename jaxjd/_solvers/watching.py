"""Running a long eager call on another thread, so that Ctrl-C stops it and a bar can follow it.

Python handles a signal only between its own instructions. So the calling thread just waits, and
tells the solve to stop if anything is raised meanwhile. The solve knows its call by a ticket.
"""

import ctypes
import itertools
import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxjd._arguments.entry import unchecked
from jaxjd._arguments.precision import is_eager_call
from jaxjd._native import loader
from jaxjd._native.engine import serves
from jaxjd._parallel.batch_axes import batch_shape
from jaxjd._progress import AWAITED, Notes, draw_bar
from jaxjd._solution import Solution
from jaxjd._solvers.contracts import Inputs, Method

#: With fewer real multiplications in a step of all batch elements, even the default number of
#: sweeps takes about a second. With more, a solve takes milliseconds, and a thread costs little.
_LEAST_WATCHED_WORK = 2**21
#: JAX's code can only be stopped by a call to the host in each step. On a CPU, a step of one batch
#: element with this many multiplications takes ten times as long as that.
_LEAST_STOPPABLE_STEP = 10**7
#: The time from one bar to the next. On Windows a longer wait would also hold back Ctrl-C.
_REFRESH_SECONDS = 0.1

#: A thread is started only if none is idle. The engine has notes for this many calls.
_WORKERS = ThreadPoolExecutor(64, "jaxjd")
_TICKETS = itertools.cycle(range(1, 2**16))


def _start(solve: Any, inputs: Inputs, ticket: int) -> Future[Solution]:
    """Start a solve with those settings of this thread that change its result."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    @unchecked
    def work() -> Solution:
        with jax.enable_x64(x64), jax.default_device(device):
            # A solve without a ticket cannot be stopped, but need not start after its compile.
            ready = solve.lower(inputs).compile() if inputs.ticket is None else solve
            if ticket not in AWAITED and inputs.ticket is None:
                raise CancelledError
            return jax.block_until_ready(ready(inputs))  # type: ignore[no-any-return]

    try:
        return _WORKERS.submit(work)
    except RuntimeError:
        # A process that is at its limits, or shutting down, gets no more threads.
        done: Future[Solution] = Future()
        done.set_result(work())
        return done


def _read_notes(engine: Any, ticket: int) -> Notes:
    numbers = (ctypes.c_double * 3)()
    engine.jaxjd_read_notes(ticket, numbers)
    return Notes(*numbers)


def _draw(notes: Notes, members: int, tol: float) -> None:
    """Show the batch elements that are done, or else how many of the digits that `tol` asks for."""
    if notes == Notes():
        share, text = 0.0, "preparing"
    elif notes.members_done and members > 1:
        share, text = notes.members_done / members, f"{notes.members_done:.0f}/{members} problems"
    else:
        with np.errstate(all="ignore"):
            digits = np.log(notes.error) / np.log(max(tol, np.finfo(float).eps))
        share = float(np.clip(np.nan_to_num(digits), 0, 1))
        text = f"step {max(notes.num_steps, 0):.0f}, error {notes.error:.0e}"
    draw_bar(share, f"{text:<24}", last=False)


def call_watched(
    solve: Callable[[Inputs], Solution], method: Method, inputs: Inputs, progress: bool
) -> Solution:
    """Return `solve(inputs)`. A small call, or one that is not eager, goes straight there."""
    count, size, _ = inputs.matrices.shape[-3:]
    # Any of three arrays may bring the batch. This sum is quicker to find than its shape.
    entries = inputs.matrices.size + (inputs.weights.size - count) * size * size
    entries += 0 if inputs.init is None else (inputs.init.size - method.n_components * size) * count
    work = entries * size * method.n_starts * (4 if inputs.matrices.dtype.kind == "c" else 1)
    # In an export the work can be a symbol.
    if not isinstance(work, int) or (work < _LEAST_WATCHED_WORK and not progress):
        return solve(inputs)
    # Only the main thread gets signals.
    wanted = progress or threading.current_thread() is threading.main_thread()
    if not (wanted and is_eager_call()):
        return solve(inputs)

    ticket, on_cpu = next(_TICKETS), jax.default_backend() == "cpu"
    engine = loader.load().library if on_cpu and serves(method) else None
    members = method.n_starts * math.prod(batch_shape(inputs, inputs.own_axes()))
    if engine:
        engine.jaxjd_open_notes(ticket)
    if engine or progress or (on_cpu and count * size**3 >= _LEAST_STOPPABLE_STEP):
        inputs = inputs._replace(ticket=np.array(ticket, np.int32))  # type: ignore[arg-type]
    AWAITED[ticket] = Notes()
    try:
        future = _start(solve, inputs, ticket)
        while not wait([future], _REFRESH_SECONDS).done:
            if progress:
                notes = _read_notes(engine, ticket) if engine else AWAITED[ticket]
                _draw(notes, members, float(inputs.tol))
        solution = future.result()
    except BaseException:
        if engine:
            engine.jaxjd_ask_to_stop(ticket)
        raise
    finally:
        del AWAITED[ticket]
    if progress:
        statuses, steps = np.asarray(solution.status), np.asarray(solution.num_steps)
        text = f"{'stopped' if statuses.any() else 'done'} at step {steps.max(initial=0)}"
        draw_bar(1 - np.count_nonzero(statuses) / max(statuses.size, 1), f"{text:<24}", last=True)
    return solution
