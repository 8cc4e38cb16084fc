"""Counting the launches and host waits of a program that was compiled for a GPU.

The compiled program tells what each loop and each branch launches, but not how often it runs. So
every loop and branch gets a label while it is lowered, and a run on the CPU counts them by label.
"""

import contextlib
import hashlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax._src.interpreters import mlir
from jax._src.lib.mlir import ir
from jax.extend.core import jaxpr_as_fun, primitives

#: The instructions that put work on the stream. A library call counts as one launch.
_LAUNCHES = {"fusion", "copy", "sort", "fft", "custom-call"}
#: These are only bookkeeping. Any other instruction is an error, and so cannot go uncounted.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "add-dependency"}
_LARGEST_BATCHED_SVD = 32


class Cost(NamedTuple):
    """What one call makes a GPU do. The host waits whenever it must read a condition."""

    launches: int
    waits: int
    library_calls: Counter[str]


def _label(jaxprs: list[Any]) -> str:
    """Return a name for a loop or a choice that is the same on every platform."""
    steps = [
        (step.primitive.name, *(str(result.aval) for result in step.outvars))
        for jaxpr in jaxprs
        for step in jaxpr.eqns
    ]
    return hashlib.sha256(repr(steps).encode()).hexdigest()[:12]


def _tallied(jaxpr: Any, runs: Counter[str], name: str) -> Any:
    """Return a jaxpr that also counts its runs."""
    runs[name] += 0

    def with_tally(*operands: Any) -> Any:
        jax.debug.callback(lambda: runs.update([name]))
        return jaxpr_as_fun(jaxpr)(*operands)

    return jax.make_jaxpr(with_tally)(*jaxpr.in_avals)


def _labelling(rule: Callable[..., Any], runs: Counter[str] | None) -> Callable[..., Any]:
    def lower(context: Any, *operands: Any, **parts: Any) -> Any:
        if parts.get("branches_platforms") is not None:
            return rule(context, *operands, **parts)
        bodies = parts.get("branches") or [parts["body_jaxpr"]]
        label = _label(bodies)
        if runs is not None:
            bodies = [_tallied(body, runs, f"{label}.{at}") for at, body in enumerate(bodies)]
            parts |= {"branches": bodies} if "branches" in parts else {"body_jaxpr": bodies[0]}
        results = rule(context, *operands, **parts)
        for result in results[:1]:
            attributes = ir.DictAttr.get({"label": ir.StringAttr.get(label)})
            result.owner.attributes["mhlo.frontend_attributes"] = attributes
        return results

    return lower


@contextlib.contextmanager
def labelled(runs: Counter[str] | None = None) -> Iterator[None]:
    """Label what is lowered meanwhile. With `runs`, it counts the runs of each body there."""
    entries = {one: mlir._lowerings[one] for one in (primitives.while_p, primitives.cond_p)}
    for primitive, entry in entries.items():
        mlir.register_lowering(primitive, _labelling(entry.rule, runs))
    try:
        yield
    finally:
        mlir._lowerings.update(entries)


def _computations(text: str) -> dict[str, list[str]]:
    """Return the instructions of each computation of an HLO module."""
    computations: dict[str, list[str]] = {}
    for line in text.splitlines():
        if start := re.match(r"(ENTRY )?%([\w.\-]+) .*\{$", line):
            lines = computations["ENTRY" if start[1] else start[2]] = []
        elif computations and line.startswith("  "):
            lines.append(line)
    return computations


def _branches(line: str) -> list[str]:
    """Return the computations of a conditional in JAX's order, in which false comes first."""
    if listed := re.search(r"branch_computations=\{([^}]*)", line):
        return re.findall(r"%([\w.\-]+)", listed[1])
    return re.findall(r"(?:true|false)_computation=%([\w.\-]+)", line)[::-1]


def _members_in_turn(line: str) -> int:
    """Return how many calls jaxlib makes for this one, if cuSOLVER cannot take its whole batch."""
    if not re.search(r'custom_call_target="cusolver_(gesvd|gesvdj|orgqr|ormqr)_ffi"', line):
        return 1
    *batch, rows, columns = map(int, re.findall(r"\[([\d,]+)\]", line)[0].split(","))
    batched = "gesvdj_ffi" in line and max(rows, columns) <= _LARGEST_BATCHED_SVD
    return 1 if batched else math.prod(batch)


def cost(text: str, runs: Counter[str]) -> Cost:
    """Return the cost of an optimized HLO module, given the `runs` of its loops and branches."""
    computations, totals, calls = _computations(text), Counter[str](), Counter[str]()

    def field(pattern: str, line: str) -> str:
        if not (found := re.search(pattern, line)):
            raise ValueError(f"there is no {pattern} in {line[:200]}")
        return found[1]

    def runs_of(line: str, branch: int) -> float:
        label = field(r'label="(\w+)"', line)
        if f"{label}.{branch}" not in runs:
            raise ValueError(f"the run on the CPU had no such loop or branch: {line[:200]}")
        # Copies of one loop have one label, and launch the same in each step.
        copies = re.findall(rf' (?:while|conditional)\(.*label="{label}"', text)
        return runs[f"{label}.{branch}"] / len(copies)

    def visit(name: str, times: float) -> None:
        for line in computations[name]:
            operation = field(r"[\])}] ([a-z\-]+)\(", line)
            if operation == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                trips = times * int(known[1]) if known else runs_of(line, 0)
                visit(field(r"body=%([\w.\-]+)", line), trips)
                if not known:
                    totals["waits"] += trips + times
                    visit(field(r"condition=%([\w.\-]+)", line), trips + times)
            elif operation == "conditional":
                totals["waits"] += times
                for at, branch in enumerate(_branches(line)):
                    visit(branch, runs_of(line, at))
            elif operation == "call":
                visit(field(r"to_apply=%([\w.\-]+)", line), times)
            elif operation in _LAUNCHES:
                totals["launches"] += times
                if operation == "custom-call":
                    count = times * _members_in_turn(line)
                    calls[field(r'custom_call_target="([^"]*)', line)] += count
                    totals["launches"] += count - times
            elif operation not in _FREE:
                raise ValueError(f"it is not known what this launches: {line[:200]}")

    visit("ENTRY", 1)
    rounded = Counter({name: round(count) for name, count in calls.items()})
    return Cost(round(totals["launches"]), round(totals["waits"]), rounded)
