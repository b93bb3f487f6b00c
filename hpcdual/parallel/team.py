"""The ranks of a job and their collective operations.

Every method is collective unless it says otherwise. Without a communicator, the team is one process
and the same calls return at once.
"""

import contextlib
import itertools
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from hpcdual.errors import HpcdualError
from hpcdual.parallel.wire import ARRAYS, OBJECTS, Meter, Wire

T = TypeVar("T")

_COPY_UP_TO = 2**16  # Bytes. A larger array travels as a message of its own, uncopied.
_PATIENCE = 10.0  # Seconds for the other ranks to raise the same error.


def _send_object(value: Any, send: Callable[[Any], None]) -> None:
    """The length of an envelope, the envelope, and then the memory of each large array."""
    large: list[memoryview] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes > _COPY_UP_TO:
            large.append(buffer.raw())
            return False
        return True

    header = pickle.dumps(value, protocol=5, buffer_callback=is_small)
    envelope = pickle.dumps((header, [len(buffer) for buffer in large]))
    for message in (np.array([len(envelope)], np.int64), envelope, *large):
        send(message)


def _receive_object(fill: Callable[[np.ndarray], None]) -> Any:
    def receive(size: int) -> np.ndarray:
        fill(buffer := np.empty(size, np.uint8))
        return buffer

    header, sizes = pickle.loads(receive(int(receive(8).view(np.int64)[0])).data)
    return pickle.loads(header, buffers=[receive(size) for size in sizes])


class Team:
    def __init__(self, comm: Any = None) -> None:
        self.rank: int = comm.Get_rank() if comm is not None else 0
        self.size: int = comm.Get_size() if comm is not None else 1
        self.meter = Meter()
        if self.size > 1:
            self._wire = Wire(comm, self.meter)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def _collectively(self) -> Wire:
        self.meter.end_step()
        return self._wire

    def send(self, value: Any, rank: int) -> None:
        """Not collective: pairs with `receive`."""
        _send_object(value, lambda message: self._wire.transfer({rank: message}, {}, OBJECTS))

    def receive(self, rank: int) -> Any:
        return _receive_object(lambda buffer: self._wire.transfer({}, {rank: buffer}, OBJECTS))

    def note(self, number: int, rank: int) -> None:
        """Not collective, and it does not wait: pairs with `notes_from`."""
        self._wire.note(number, rank)

    def notes_from(self, rank: int, *, wait: bool = False) -> list[int]:
        return self._wire.notes_from(rank, wait=wait)

    def swap(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        """Send contiguous arrays to some ranks and fill arrays from some. It waits for those alone."""
        if self.size > 1:
            self._collectively().transfer(outgoing, incoming, ARRAYS)

    def exchange(self, outgoing: Mapping[int, T]) -> dict[int, T]:
        """Send objects to some ranks. Returns those that were sent to this one, in the order of the ranks."""
        packed = {rank: pickle.dumps(value, 5) for rank, value in outgoing.items() if rank != self.rank}
        lengths = np.zeros(self.size, np.int64)
        lengths[list(packed)] = [len(content) for content in packed.values()]
        lengths = self.transpose(lengths)
        incoming = {rank: np.empty(lengths[rank], np.uint8) for rank in np.flatnonzero(lengths).tolist()}
        self.swap({rank: np.frombuffer(content, np.uint8) for rank, content in packed.items()}, incoming)
        arrived = {rank: pickle.loads(incoming.pop(rank).data) for rank in list(incoming)}
        if self.rank in outgoing:
            arrived[self.rank] = outgoing[self.rank]
        return {rank: arrived[rank] for rank in sorted(arrived)}

    def all_to_all(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray, most: int) -> np.ndarray:
        """Rank r gets the next `sent[r]` rows, and gives `received[r]`. No rank has more than `most` rows."""
        if self.size == 1:
            return rows
        rows, result = np.ascontiguousarray(rows), np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = rows.itemsize * int(np.prod(rows.shape[1:]))
        outgoing, incoming = (array.reshape(-1).view(np.uint8) for array in (rows, result))
        self._collectively().all_to_all(outgoing, sent * width, incoming, received * width, most * width)
        return result

    def broadcast(self, value: Any, root: int = 0) -> Any:
        """The value of `root` on every rank."""
        if self.size == 1:
            return value
        wire = self._collectively()
        if self.rank != root:
            return _receive_object(lambda buffer: wire.broadcast(buffer, root))
        _send_object(value, lambda message: wire.broadcast(message, root))
        return value

    def _gather(self, value: T, root: int | None) -> list[T]:
        if self.size == 1:
            return [value]
        content, wire = pickle.dumps(value, 5), self._collectively()
        lengths = wire.lengths(len(content))
        contents = wire.gather(content, lengths, root).data
        bounds = itertools.pairwise([0, *np.cumsum(lengths).tolist()])
        return [pickle.loads(contents[start:stop]) for start, stop in bounds] if len(contents) else []

    def concatenate(self, rows: np.ndarray) -> np.ndarray:
        """All ranks' rows, of one type and width, on every rank. Unlike `all_gather`, it unpacks nothing."""
        if self.size == 1:
            return rows
        content, wire = np.ascontiguousarray(rows).reshape(-1).view(np.uint8), self._collectively()
        counts, width = wire.lengths(len(rows)), rows.itemsize * int(np.prod(rows.shape[1:]))
        return (
            wire.gather(content, counts * width, None).view(rows.dtype).reshape(counts.sum(), *rows.shape[1:])
        )

    def gather(self, value: T, to: int = 0) -> list[T]:
        """Every rank's value on rank `to`, in the order of the ranks, and an empty list elsewhere."""
        return self._gather(value, to)

    def all_gather(self, value: T) -> list[T]:
        return self._gather(value, None)

    def deal(self, share: Callable[[int], T]) -> T:
        """Rank 0 makes `share(rank)` for one rank after the other, and last for itself."""
        if not self.is_root:
            return self.receive(0)
        for rank in range(1, self.size):
            self.send(share(rank), rank)
        return share(0)

    def _reduce(self, values: Any, operation: str, dtype: type) -> np.ndarray:
        result: np.ndarray = np.array(values, dtype=dtype, order="C")
        if self.size > 1:
            self._collectively().reduce(result, operation)
        return result

    def sum(self, values: Any, dtype: type = float) -> np.ndarray:
        """Entry by entry over the ranks, as doubles or as `np.int64`. `max` and `min` likewise."""
        return self._reduce(values, "SUM", dtype)

    def max(self, values: Any, dtype: type = float) -> np.ndarray:
        return self._reduce(values, "MAX", dtype)

    def min(self, values: Any, dtype: type = float) -> np.ndarray:
        return self._reduce(values, "MIN", dtype)

    def any(self, condition: Any) -> bool:
        return bool(self.max(bool(condition)))

    def sum_before(self, counts: Any) -> np.ndarray:
        """The sum of whole numbers over the lower ranks."""
        own = np.array(counts, np.int64, ndmin=1)
        result = self._collectively().sum_before(own) if self.size > 1 else np.zeros_like(own)
        return result.reshape(np.shape(counts))

    def lengths(self, length: int) -> np.ndarray:
        """Every rank's whole number."""
        return self._collectively().lengths(length) if self.size > 1 else np.array([length], np.int64)

    def transpose(self, counts: Sequence[int] | np.ndarray) -> np.ndarray:
        """Entry r of the result is what rank r has at this rank's position."""
        outgoing = np.array(counts, np.int64)
        return self._collectively().transpose(outgoing) if self.size > 1 else outgoing

    def dot(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The inner products of the rows of two distributed arrays (c, n)."""
        return self.sum(np.vecdot(x, y))

    def norm(self, x: np.ndarray) -> np.ndarray:
        return np.sqrt(self.dot(x, x))

    def bounding_box(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the points (n, d) of all ranks; infinite and reversed if there are none."""
        ends = self.max([[-axis.min(initial=np.inf), axis.max(initial=-np.inf)] for axis in points.T])
        return -ends[:, 0], ends[:, 1].copy()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank the `HpcdualError` of any. The body must not be collective."""
        failure = None
        try:
            yield
        except HpcdualError as error:
            failure = error
        if self.any(failure is not None):
            shared = [error for error in self.all_gather(failure) if error is not None]
            raise min(shared, key=lambda error: error.exit_status)

    def on_root(self, function: Callable[[], T]) -> T | None:
        """Run on rank 0 alone, and share its errors. The other ranks get None."""
        with self.together():
            result = function() if self.is_root else None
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
                if not (expected and self._wire.all_fail(_PATIENCE)):
                    details = f"error: {error}\n" if expected else traceback.format_exc()
                    print(f"hpcdual: rank {self.rank}: {details}", end="", file=sys.stderr, flush=True)
                    time.sleep(0.2)  # The launcher drops output that is still on its way.
                    self._wire.abort(getattr(error, "exit_status", 1))
            raise
