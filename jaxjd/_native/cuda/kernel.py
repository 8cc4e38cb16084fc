"""The shapes that the kernel serves, and how it is laid out for each."""

from pathlib import Path
from typing import NamedTuple

from jaxjd._solvers.iterations import lbfgs

SOURCE = Path(__file__).parents[1] / "src" / "cuda" / "first_stage.cu"
ENTRY = "jaxjd_first_stage"

_WARP = 32
#: A thread holds this many bytes of a matrix, and about 25 matrices. More would spill registers.
_TILE_BYTES = 16
#: A block of more threads would leave each of them too few registers.
_MOST_THREADS = 256
#: With fewer threads to a row, a small problem would leave most of its warp idle.
_FEWEST_LANES = 4


class Kernel(NamedTuple):
    """The kernel for `count` matrices of `size` × `size`, and for one criterion."""

    count: int  # type: ignore[assignment]
    size: int
    is_complex: bool
    logdet: bool
    orthogonal: bool

    @property
    def _number_bytes(self) -> int:
        return 8 if self.is_complex else 4

    @property
    def lanes(self) -> int:
        """The threads that share a row, a power of two."""
        needed = -(-self.size * self._number_bytes // _TILE_BYTES)
        return max(1 << (needed - 1).bit_length(), _FEWEST_LANES)

    @property
    def threads(self) -> int:
        return -(-self.size * self.lanes // _WARP) * _WARP

    @property
    def shared_bytes(self) -> int:
        """The size of `Shared` in `src/cuda/block.h`, which does not compile if it needs more."""
        tile = -(-self.size // self.lanes) * self._number_bytes
        scratch = 2 * self.threads // self.lanes * (self.lanes + 1)
        floats = self.count * (1 + 2 * self.size) + self.threads // _WARP
        unaligned = (self.count * self.size * self.lanes + scratch) * tile + 4 * floats
        return -(-unaligned // _TILE_BYTES) * _TILE_BYTES

    def fits(self, shared_bytes: int) -> bool:
        """Return whether a card with this much shared memory for a block can run it."""
        return self.size > 1 and self.threads <= _MOST_THREADS and self.shared_bytes <= shared_bytes

    def flags(self) -> list[str]:
        """Return the flags that any compiler of the source needs."""
        macros = {
            "COUNT": self.count,
            "SIZE": self.size,
            "COMPLEX": self.is_complex,
            "LOGDET": self.logdet,
            "ORTHOGONAL": self.orthogonal,
            "LANES": self.lanes,
            "THREADS": self.threads,
            "SHARED_BYTES": self.shared_bytes,
        }
        defined = [f"-DJAXJD_{name}={int(value)}" for name, value in macros.items()]
        rule = lbfgs.ITERATION.rule._asdict()
        defined += [f"-DJAXJD_{name.upper()}={float(value)!r}F" for name, value in rule.items()]
        return ["-std=c++17", f"-I{SOURCE.parent}", *defined]
