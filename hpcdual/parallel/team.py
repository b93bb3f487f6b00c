"""The ranks of a job and their collective operations.

Every method is collective unless it says otherwise. Without a communicator, the team is one process
and the same calls return at once.
"""

import contextlib
import functools
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from hpcdual.errors import HpcdualError

T = TypeVar("T")

CHUNK_BYTES = 2**30  # MPI counts are 32-bit before MPI 4.
_ARRAYS, _OBJECTS = 1, 2


def _chunks(buffer: Any) -> list[memoryview]:
    view = memoryview(buffer)
    flat = view.cast("B") if view.nbytes else memoryview(b"")
    return [flat[start : start + CHUNK_BYTES] for start in range(0, len(flat), CHUNK_BYTES)]


def _pack(value: Any) -> list[Any]:
    """A pickle, followed by the memory of its arrays, uncopied."""
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return [header, *(buffer.raw() for buffer in buffers)]


@functools.cache
def _private_key() -> int:
    from mpi4py import MPI

    def release(comm: Any, key: int, copies: Any) -> None:
        for copy in copies:
            copy.Free()

    return MPI.Comm.Create_keyval(delete_fn=release)


class Team:
    def __init__(self, comm: Any = None) -> None:
        self.rank: int = comm.Get_rank() if comm is not None else 0
        self.size: int = comm.Get_size() if comm is not None else 1
        self.bytes_sent = self.messages_sent = 0
        self.seconds_waiting = 0.0
        if self.size > 1:
            from mpi4py import MPI

            self._mpi = MPI
            if comm.Get_attr(_private_key()) is None:  # Two copies of our own, which go when `comm` does.
                copies, requests = zip(comm.Idup(), comm.Idup(), strict=True)
                self._wait(list(requests))
                comm.Set_attr(_private_key(), copies)
            self._comm, self._failures = comm.Get_attr(_private_key())

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def _wait(self, requests: list[Any], timeout: float = np.inf) -> bool:
        """Poll, and give up the core meanwhile: a spinning rank would starve one that shares it."""
        start = time.perf_counter()
        while not (done := self._mpi.Request.Testall(requests)):
            waited = time.perf_counter() - start
            if waited > timeout:
                break
            if waited > 5e-3:
                time.sleep(min(waited / 200, 1e-3))
            else:
                os.sched_yield()
        self.seconds_waiting += time.perf_counter() - start
        return bool(done)

    def _post_sends(self, buffer: Any, rank: int, tag: int) -> list[Any]:
        chunks = _chunks(buffer)
        self.bytes_sent += sum(map(len, chunks))
        self.messages_sent += len(chunks)
        return [self._comm.Isend([chunk, self._mpi.BYTE], rank, tag) for chunk in chunks]

    def _post_receives(self, buffer: Any, rank: int, tag: int) -> list[Any]:
        return [self._comm.Irecv([chunk, self._mpi.BYTE], rank, tag) for chunk in _chunks(buffer)]

    def swap(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        """Send arrays to some ranks and fill arrays from some. Only those ranks need to call."""
        requests = [r for rank, into in incoming.items() for r in self._post_receives(into, rank, _ARRAYS)]
        requests += [r for rank, array in outgoing.items() for r in self._post_sends(array, rank, _ARRAYS)]
        if requests:
            self._wait(requests)

    def send(self, value: Any, rank: int) -> None:
        """Not collective: pairs with `receive`."""
        parts = _pack(value)
        sizes = np.array([len(part) for part in parts], np.int64)
        messages = [np.array([len(parts)], np.int64), sizes, *parts]
        self._wait([request for part in messages for request in self._post_sends(part, rank, _OBJECTS)])

    def receive(self, rank: int) -> Any:
        def fill(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
            self._wait([request for a in arrays for request in self._post_receives(a, rank, _OBJECTS)])
            return arrays

        (count,) = fill(np.empty(1, np.int64))
        (sizes,) = fill(np.empty(count[0], np.int64))
        header, *buffers = fill(*(np.empty(size, np.uint8) for size in sizes))
        return pickle.loads(header.data, buffers=buffers)

    def broadcast(self, value: Any) -> Any:
        """Rank 0's value on every rank, along a binomial tree."""
        for step in (2**k for k in range((self.size - 1).bit_length())):
            if step <= self.rank < 2 * step:
                value = self.receive(self.rank - step)
            elif self.rank < step and self.rank + step < self.size:
                self.send(value, self.rank + step)
        return value

    def gather(self, value: T, to: int = 0) -> list[T]:
        """Every rank's value on rank `to`, in the order of the ranks, and an empty list elsewhere."""
        values, place = [value], (self.rank - to) % self.size
        for step in (2**k for k in range((self.size - 1).bit_length())):
            if place & step:
                self.send(values, (self.rank - step) % self.size)
                return []
            if place + step < self.size:
                values += self.receive((self.rank + step) % self.size)
        return values[self.size - to :] + values[: self.size - to]

    def all_gather(self, value: T) -> list[T]:
        return self.broadcast(self.gather(value))

    def deal(self, share: Callable[[int], T]) -> T:
        """Rank 0 makes `share(rank)` for one rank after the other, and last for itself."""
        if not self.is_root:
            return self.receive(0)
        for rank in range(1, self.size):
            self.send(share(rank), rank)
        return share(0)

    def _reduce(self, values: Any, operation: str) -> np.ndarray:
        result = np.array(values, dtype=float, order="C")
        if self.size > 1:
            for chunk in _chunks(result.reshape(-1)):
                buffer = [chunk, self._mpi.DOUBLE]
                self._wait([self._comm.Iallreduce(self._mpi.IN_PLACE, buffer, getattr(self._mpi, operation))])
                self.bytes_sent += len(chunk)
                self.messages_sent += 1
        return result

    def sum(self, values: Any) -> np.ndarray:
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> np.ndarray:
        return self._reduce(values, "MAX")

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The inner products of the rows of two distributed arrays (c, n)."""
        return self.sum(np.vecdot(x, y))

    def norm(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(self.dot(x, x))

    def transpose(self, counts: Sequence[int] | np.ndarray) -> np.ndarray:
        """Entry r of the result is what rank r has at this rank's position."""
        outgoing = np.array(counts, np.int64)
        incoming = outgoing.copy()
        if self.size > 1:
            self._wait([self._comm.Ialltoall(outgoing, incoming)])
        return incoming

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the `HpcdualError` of any. The body must not be collective."""
        failure = None
        try:
            yield
        except HpcdualError as error:
            failure = error
        if self.max(failure is not None):
            shared = [error for error in self.all_gather(failure) if error is not None]
            raise failure if self.size == 1 and failure else min(shared, key=lambda e: e.exit_status)

    def on_root(self, function: Callable[[], T]) -> T:
        """Run on rank 0 alone, and share its errors. The other ranks get None."""
        with self.together():
            result: Any = function() if self.is_root else None
        return result

    def from_root(self, function: Callable[[], T]) -> T:
        return self.broadcast(self.on_root(function))

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        """End the whole job on an exception that the other ranks do not raise too, or they would hang."""
        try:
            yield
        except BaseException as error:
            if self.size > 1:
                expected = isinstance(error, HpcdualError)
                if not (expected and self._wait([self._failures.Ibarrier()], timeout=10)):
                    details = f"error: {error}\n" if expected else traceback.format_exc()
                    print(f"hpcdual: rank {self.rank}: {details}", end="", file=sys.stderr, flush=True)
                    time.sleep(0.2)  # The launcher drops output that is still on its way.
                    self._comm.Abort(getattr(error, "exit_status", 1))
            raise
