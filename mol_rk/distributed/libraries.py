"""mpi4py and petsc4py, which are optional and start MPI when they are imported."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np


def load_mpi() -> Any:
    """The module ``mpi4py.MPI``."""
    return _load("mpi4py.MPI")


def load_petsc() -> Any:
    """The module ``petsc4py.PETSc``."""
    petsc = _load("petsc4py.PETSc")
    if petsc.ScalarType is not np.float64:
        raise ImportError(
            f"mol_rk needs a PETSc built for real double precision, not {petsc.ScalarType}. "
            "That build solves complex problems too."
        )
    return petsc


@contextmanager
def temporary_options(options: dict[str, str], prefix: str) -> Iterator[None]:
    """Put options into PETSc's database for a while, except those that the user has set."""
    database = load_petsc().Options(prefix or None)
    added = [name for name in options if not database.hasName(name)]
    try:
        for name in added:
            database.setValue(name, options[name])
        yield
    finally:
        for name in added:
            database.delValue(name)


def _load(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, RuntimeError) as error:  # mpi4py without an MPI library
        raise ImportError(
            f'`comm` needs mpi4py and petsc4py, and linear_solver="petsc" needs petsc4py, but '
            f"{name} cannot be imported ({error}). Install them with `pip install 'mol_rk[mpi]'`, "
            "or use your system's PETSc as docs/mpi.md shows."
        ) from None
