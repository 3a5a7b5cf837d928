"""Keeping the command's process from work that it has no use for.

These settings are for a whole process, so only the command makes them, and never the library.
"""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib.util import LazyLoader, find_spec, module_from_spec


def prepare_process() -> None:
    """Make the settings that suit every command."""
    # The matrices are small, so more threads only add start-up time and contention.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # At exit Python would search all that was imported for garbage, several times.
    atexit.register(gc.freeze)


def prepare_to_read(logs: Sequence[str]) -> None:
    """Make the settings that suit reading logs, before the libraries for that are imported."""
    # Imports make many objects and no garbage, and a replay's arrays are freed without a search.
    gc.set_threshold(100_000)
    # Once glibc has freed so large a block, it reuses the memory of smaller ones. Otherwise it
    # would hand each batch's memory back to the system, and then fault it in again.
    bytes(16 << 20)
    # SciPy names all of NumPy's parts, which would load its Fortran and testing tools.
    for part in ("f2py", "testing"):
        _load_on_first_use("numpy", part)
    # A plug-in source, which has an address, may well give data frames to Arrow.
    if "pandas" not in sys.modules and not any("://" in log for log in logs):
        _keep_pandas_from_arrow()


def _load_on_first_use(package: str, part: str) -> None:
    name = f"{package}.{part}"
    spec = None if name in sys.modules else find_spec(name)
    if spec is not None and spec.loader is not None:
        spec.loader = LazyLoader(spec.loader)
        module = sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(module)
        setattr(sys.modules[package], part, module)


def _keep_pandas_from_arrow() -> None:
    """Make Arrow's first array while pandas seems to be missing.

    Arrow imports pandas then, only to see whether it was given a Series, and it looks just once.
    """
    import pyarrow

    finder = _WithoutPandas()
    sys.meta_path.insert(0, finder)
    try:
        pyarrow.array([0])
    finally:
        sys.meta_path.remove(finder)


class _WithoutPandas:
    """An import hook under which pandas is not installed."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)
