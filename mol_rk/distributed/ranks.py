"""Keeps the ranks in step: what fails on one fails on all."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from mol_rk.distributed.libraries import load_mpi, load_petsc

T = TypeVar("T")


class Ranks:
    """The processes of one run. Every method is collective."""

    def __init__(self, comm: Any) -> None:
        self._mpi = mpi = load_mpi()
        load_petsc()
        if hasattr(comm, "tompi4py"):  # PETSc's own kind of communicator
            comm = comm.tompi4py()
        if not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise TypeError(
                f"`comm` must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r:.60}."
            )
        self.comm, self.rank, self.count = comm, comm.Get_rank(), comm.Get_size()
        self.for_petsc = mpi.Intracomm(comm)  # petsc4py does not know subclasses

    def sum(self, local: Any) -> np.ndarray:
        return self._reduce(local, self._mpi.SUM)

    def max(self, local: Any) -> np.ndarray:
        """MPI does not say what becomes of NaN here, so keep it out."""
        return self._reduce(local, self._mpi.MAX)

    def start(self, size: int) -> int:
        """Where this rank's `size` items begin, if those of all ranks follow in order."""
        return self.comm.scan(size) - size

    def first(self, holds: bool) -> int | None:
        """The lowest rank on which a condition holds."""
        rank = -int(self.max(-self.rank if holds else -self.count))
        return rank if rank < self.count else None

    def first_value(self, value: T | None) -> T | None:
        """The value of the lowest rank that has one."""
        rank = self.first(value is not None)
        return None if rank is None else self.comm.bcast(value, rank)

    def together(self, function: Callable[..., T], *args: Any) -> T:
        """Call a function, and if it raises on any rank, raise that on all.

        Calls must not be nested: a rank that left the outer one would miss the inner one.
        """
        try:
            result = function(*args)
        except BaseException as error:
            self._raise_first(error)
            raise
        self._raise_first(None)
        return result

    def _raise_first(self, own: BaseException | None) -> None:
        """Raise a copy of the lowest rank's exception, except on that rank."""
        rank = self.first(own is not None)
        if rank is None:
            return
        if own is not None and rank == self.rank:
            if self.count > 1:
                own.add_note(f"Raised on rank {rank} of {self.count}.")
            self.comm.bcast(_packed(own), rank)
            return
        raise pickle.loads(self.comm.bcast(None, rank))

    def _reduce(self, local: Any, operation: Any) -> np.ndarray:
        values = np.array(local, order="C")
        self.comm.Allreduce(self._mpi.IN_PLACE, values.reshape(-1), operation)
        return values


def _packed(error: BaseException) -> bytes:
    """The exception, or if it cannot travel, its nearest built-in class, which is caught alike."""
    with suppress(Exception):
        packed = pickle.dumps(error)
        if type(pickle.loads(packed)) is type(error):
            return packed
    text = f"{type(error).__name__}: {error}"
    stand_in = BaseException(text)
    for kind in reversed(type(error).__mro__):
        if kind.__module__ == "builtins" and issubclass(kind, BaseException):
            with suppress(TypeError):
                stand_in = kind(text)
    for note in getattr(error, "__notes__", ()):
        stand_in.add_note(note)
    return pickle.dumps(stand_in)
