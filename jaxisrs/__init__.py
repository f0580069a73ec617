"""A differentiable model of wideband optical fiber links with distributed Raman amplification.

The names exported here, and `jaxisrs.plot`, are the public interface. Every other module is private.
"""

import time
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxisrs._api import *  # noqa: F403

__version__ = "0.2.0"
_IMPORTED_AT = time.time()  # a source file that is newer may not be the code that is running


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `jaxisrs --help` does not wait for JAX.
    if name == "plot":
        return import_module("jaxisrs.plot")
    if name == "__all__" or not (name.startswith("_") or find_spec(f"jaxisrs.{name}")):
        public = {key: value for key, value in vars(import_module("jaxisrs._api")).items() if not key.startswith("_")}
        globals().update(public, __all__=sorted(public))
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module 'jaxisrs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "plot"]
