"""Bytes between ranks: MPI's own operations, cut to its limits, waited for politely, and counted."""

import functools
import os
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

CHUNK_BYTES = 2**30  # MPI counts are 32-bit before MPI 4.
_SPIN_SECONDS = 5e-3  # A longer wait is no message on its way but another rank at work, so we sleep.
_LONGEST_SLEEP = 1e-3
_PIECES, ARRAYS, OBJECTS, _NOTES = range(4)  # Tags.


def _chunks(buffer: Any) -> list[memoryview]:
    view = memoryview(buffer)
    flat = view.cast("B") if view.nbytes else memoryview(b"")
    return [flat[start : start + CHUNK_BYTES] for start in range(0, len(flat), CHUNK_BYTES)]


@functools.cache
def _private_key() -> int:
    from mpi4py import MPI

    def release(comm: Any, key: int, copies: Any) -> None:
        for copy in copies:
            copy.Free()

    return MPI.Comm.Create_keyval(delete_fn=release)


class Meter:
    """What a rank has sent, and how long it has worked and waited.

    A step is the work between two collective calls. While `steps` is a list, it gets each one's CPU time.
    """

    def __init__(self) -> None:
        self.bytes_sent = self.messages_sent = 0
        self.wide_steps = 0  # Collective calls with an entry for every rank.
        self.seconds_waiting = self.cpu_waiting = 0.0
        self.steps: list[float] | None = None
        self._step_began = 0.0

    @property
    def cpu_seconds(self) -> float:
        """Of all threads, without the polling."""
        return time.process_time() - self.cpu_waiting

    def end_step(self) -> None:
        if self.steps is not None:
            now = self.cpu_seconds
            self.steps.append(now - self._step_began)
            self._step_began = now

    def count(self, size: int, messages: int = 1) -> None:
        self.bytes_sent += int(size)
        self.messages_sent += messages


class Wire:
    """For a communicator of several ranks. Buffers are contiguous arrays or bytes."""

    def __init__(self, comm: Any, meter: Meter) -> None:
        from mpi4py import MPI

        self._mpi, self._meter, self.rank, self.size = MPI, meter, comm.Get_rank(), comm.Get_size()
        self._notes: list[tuple[Any, np.ndarray]] = []
        if comm.Get_attr(_private_key()) is None:  # Two copies of our own, which go when `comm` does.
            copies, requests = zip(comm.Idup(), comm.Idup(), strict=True)
            self._wait(list(requests))
            comm.Set_attr(_private_key(), copies)
        self._comm, self._failures = comm.Get_attr(_private_key())

    def _wait(self, requests: list[Any], timeout: float = np.inf) -> bool:
        """Poll, and give up the core meanwhile: a spinning rank would starve one that shares it."""
        start, cpu_at_start = time.perf_counter(), time.thread_time()
        while not (done := self._mpi.Request.Testall(requests)):
            waited = time.perf_counter() - start
            if waited > timeout:
                break
            if waited > _SPIN_SECONDS:
                time.sleep(min(waited / 200, _LONGEST_SLEEP))  # Sleeping adds at most 0.5% to the wait.
            else:
                os.sched_yield()
        self._meter.seconds_waiting += time.perf_counter() - start
        self._meter.cpu_waiting += time.thread_time() - cpu_at_start
        return bool(done)

    def transfer(self, outgoing: Mapping[int, Any], incoming: Mapping[int, Any], tag: int) -> None:
        """Send buffers to some ranks and fill buffers from some. Only those ranks need to call."""
        requests = []
        for rank, buffer in incoming.items():
            requests += [self._comm.Irecv([chunk, self._mpi.BYTE], rank, tag) for chunk in _chunks(buffer)]
        for rank, buffer in outgoing.items():
            for chunk in _chunks(buffer):
                requests.append(self._comm.Isend([chunk, self._mpi.BYTE], rank, tag))
                self._meter.count(len(chunk))
        if requests:
            self._wait(requests)

    def note(self, number: int, rank: int) -> None:
        """Send a whole number, without waiting for it to be received."""
        self._notes = [(request, kept) for request, kept in self._notes if not request.Test()]
        buffer = np.array([number], np.int64)
        self._notes.append((self._comm.Isend(buffer, rank, _NOTES), buffer))
        self._meter.count(buffer.nbytes)

    def notes_from(self, rank: int, *, wait: bool) -> list[int]:
        """Those that have arrived; with `wait`, at least one."""
        numbers: list[int] = []
        # The first probe may only set the library to work, and the second then sees what has arrived.
        while (wait and not numbers) or self._comm.Iprobe(rank, _NOTES) or self._comm.Iprobe(rank, _NOTES):
            self.transfer({}, {rank: (buffer := np.empty(1, np.int64))}, _NOTES)
            numbers.append(int(buffer[0]))
        return numbers

    def broadcast(self, buffer: Any, root: int) -> None:
        for chunk in _chunks(buffer):
            self._wait([self._comm.Ibcast([chunk, self._mpi.BYTE], root)])
            self._meter.count(len(chunk))

    def reduce(self, array: np.ndarray, operation: str) -> None:
        """In place, for doubles or 64-bit integers, with the result on every rank."""
        kind = self._mpi.DOUBLE if array.dtype.kind == "f" else self._mpi.INT64_T
        for chunk in _chunks(array.reshape(-1)):
            operator = getattr(self._mpi, operation)
            self._wait([self._comm.Iallreduce(self._mpi.IN_PLACE, [chunk, kind], operator)])
            self._meter.count(len(chunk))

    def sum_before(self, counts: np.ndarray) -> np.ndarray:
        """The sum over the lower ranks."""
        result = np.zeros_like(counts)
        self._wait([self._comm.Iexscan(counts, result)])
        self._meter.count(counts.nbytes)
        return result if self.rank else np.zeros_like(counts)  # MPI leaves rank 0's undefined.

    def transpose(self, counts: np.ndarray) -> np.ndarray:
        result = np.empty_like(counts)
        self._meter.wide_steps += 1
        self._wait([self._comm.Ialltoall(counts, result)])
        self._meter.count(counts.nbytes)
        return result

    def lengths(self, length: int) -> np.ndarray:
        """Every rank's."""
        result = np.empty(self.size, np.int64)
        self._meter.wide_steps += 1
        self._wait([self._comm.Iallgather(np.array([length], np.int64), result)])
        self._meter.count(8)
        return result

    def gather(self, content: Any, lengths: np.ndarray, root: int | None) -> np.ndarray:
        """Every rank's bytes, one after the other, on `root`, or for None on all ranks."""
        receives = root in (None, self.rank)
        whole = np.empty(lengths.sum() if receives else 0, np.uint8)
        if lengths.sum() <= CHUNK_BYTES:
            into = [whole, lengths.tolist(), self._mpi.BYTE] if receives else None
            own = [content, self._mpi.BYTE]
            self._wait(
                [self._comm.Iallgatherv(own, into) if root is None else self._comm.Igatherv(own, into, root)]
            )
            self._meter.count(len(content))
        else:
            receivers = range(self.size) if root is None else [root]
            parts = np.split(whole, np.cumsum(lengths)[:-1]) if receives else []
            self.transfer(dict.fromkeys(receivers, content), dict(enumerate(parts)), _PIECES)
        return whole

    def all_to_all(
        self, outgoing: np.ndarray, sent: np.ndarray, incoming: np.ndarray, received: np.ndarray, most: int
    ) -> None:
        """Flat bytes in the order of the ranks, with their counts. No rank has more than `most` of either."""
        if most <= CHUNK_BYTES:
            # The library would copy the own block a little at each poll, so we copy it ourselves.
            own, starts = sent[self.rank], (np.cumsum(sent) - sent, np.cumsum(received) - received)
            incoming[starts[1][self.rank] :][:own] = outgoing[starts[0][self.rank] :][:own]
            sides = []
            for buffer, counts, start in zip((outgoing, incoming), (sent, received), starts, strict=True):
                foreign = np.where(np.arange(self.size) == self.rank, 0, counts)
                sides.append([buffer, (foreign.tolist(), start.tolist()), self._mpi.BYTE])
            self._wait([self._comm.Ialltoallv(*sides)])
            others = np.delete(sent, self.rank)
            self._meter.count(others.sum(), int(np.count_nonzero(others)))
        else:
            parts = np.split(outgoing, np.cumsum(sent)[:-1]), np.split(incoming, np.cumsum(received)[:-1])
            self.transfer(dict(enumerate(parts[0])), dict(enumerate(parts[1])), _PIECES)

    def all_fail(self, timeout: float) -> bool:
        """Whether every other rank calls this too, in time."""
        return self._wait([self._failures.Ibarrier()], timeout)

    def abort(self, status: int) -> None:
        self._comm.Abort(status)
