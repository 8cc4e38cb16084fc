"""What this installation consists of."""

import importlib.metadata
import platform

import jax

from jaxjd._native import loader
from jaxjd._native.cuda import first_stage


def show_config() -> None:
    """Print the versions, the device, and whether the CUDA kernel and the CPU engine are on.

    Without the engine every solver still works, but compiles for seconds on each new shape. The
    last line gives the engine's instruction set, or the reason why it is not loaded. The line
    before it says whether a GPU would run the CUDA kernel, and if not, why not.

    Examples
    --------
    >>> import jaxjd
    >>> jaxjd.show_config()  # doctest: +ELLIPSIS
    jaxjd ...
    CUDA kernel: ...
    CPU engine: ...
    """
    versions = (
        f"{name} {importlib.metadata.version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy")
    )
    engine, x64 = loader.load(), "on" if jax.config.read("jax_enable_x64") else "off"
    print(
        f"jaxjd {importlib.import_module('jaxjd').__version__}, Python {platform.python_version()}"
    )
    print(", ".join(versions))
    print(f"device: {jax.device_count()} x {jax.devices()[0].device_kind}, x64 {x64}")
    print(f"CUDA kernel: {first_stage.describe(jax.local_devices()[0])}")
    print(f"CPU engine: {'loaded' if engine.loaded else 'not loaded'} ({engine.detail})")
