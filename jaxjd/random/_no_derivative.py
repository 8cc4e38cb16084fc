"""Draws that have no derivative, and say so when one is used.

An accept step makes a draw jump as its parameters change. Differentiating the arithmetic alone
would miss those jumps, and give a biased number without a word.
"""

from collections.abc import Callable
from typing import Any

from jaxjd._numerics.no_derivative import refusing_derivative


def without_derivative(name: str, draw: Callable[..., Any], *arguments: Any) -> Any:
    """Return `draw(*arguments)`, which must close over no traced array."""
    reason = (
        f"{name} has no derivative, since its draws jump where an accept step changes; pass its "
        "arguments through jax.lax.stop_gradient, and use the score function to differentiate an "
        "expectation"
    )
    return refusing_derivative(reason, draw, *arguments)
