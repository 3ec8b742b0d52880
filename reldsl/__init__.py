"""A declarative language for reliability analysis.

The names in ``__all__`` are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from reldsl._version import __version__
from reldsl.errors import ModelError, SimulatorError

if TYPE_CHECKING:
    from reldsl.model import Model, compile
    from reldsl.result import Result

__all__ = ["Model", "ModelError", "Result", "SimulatorError", "__version__", "compile"]

# Loaded on first use, so that `reldsl --help` and worker processes start without NumPy.
_HOMES = {"Model": "model", "compile": "model", "Result": "result"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"reldsl.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'reldsl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
