"""The output folder: whose it is, what may be replaced in it, and the files that every task writes."""

import contextlib
import errno
import json
import platform
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hpcdual import __version__
from hpcdual.config.loading import dump_config
from hpcdual.config.schema import Config
from hpcdual.errors import InputError, StorageError
from hpcdual.io.files import PARTIAL, write_json, write_text
from hpcdual.io.identity import Identity
from hpcdual.io.lock import Lock
from hpcdual.io.pieces import VERSION, version_of
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import abort, mpi_library
from hpcdual.parallel.team import Team

_MARKER = ".run.json"
_RESULTS = (
    "summary.json",
    "config.yaml",
    "model.h5",
    "predictions.csv",
    "validation.csv",
    "grid.h5",
    "grid.xdmf",
    "surface.ply",
    "surface_level_*.ply",
    "surface.png",
    "results.csv",
    "study_*.png",
    "report.html",
)
# Users make files of these names themselves, so they are ours only if the marker lists them.
_FURTHER = (
    "grid.tif",
    "grid.nc",
    *(f"surface{level}.{end}" for level in ("", "_level_*") for end in ("stl", "obj")),
)
_WORK = tuple(f"{folder}/*{'[0-9a-f]' * 12}*.h5" for folder in ("shards", "checkpoints", "tiles", "cases"))


def _matches(folder: Path, patterns: Sequence[str]) -> list[Path]:
    return [path for pattern in patterns for path in folder.glob(pattern)]


def _read_marker(folder: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _MARKER).read_text()))
    return {}


def _names(marker: dict[str, Any]) -> tuple[str | None, ...]:
    return *marker.get("results", ()), marker.get("pending")


def is_of_first_version(folder: Path) -> bool:
    return _read_marker(folder).get("format_version") == 1


def run_name(team: Team, folder: Path, identity: Identity) -> str:
    """The run's fingerprint, of version 1 if that is how the folder knows it. Collective."""
    marker = team.from_root(lambda: _read_marker(folder))
    if marker.get("format_version") == 1 and identity.first_version in _names(marker):
        return identity.first_version
    return identity.current


class Output:
    """Rank 0's hold on the folder. A run is known by its identity: its data and the settings that matter.

    The results of another run stay until this one is about to write its own, so a late refusal costs
    nothing. Work in progress is named by fingerprint, and that of two runs can lie side by side.
    """

    def __init__(
        self, folder: Path, identity: str, inputs: Sequence[Path], further: Sequence[str] = (), *, fresh: bool
    ) -> None:
        self.folder, self._identity, self._inputs, self._fresh = folder, identity, inputs, fresh
        self._further = list(further)  # Those of `_FURTHER` that this run writes.
        self._marker: dict[str, Any] = {}
        self._lock = Lock(folder)

    def _marked_further(self) -> list[str]:
        return [pattern for pattern in _FURTHER if pattern in self._marker.get("further", ())]

    def _results(self) -> list[Path]:
        return _matches(self.folder, [*_RESULTS, *{*self._marked_further(), *self._further}])

    def check_place(self) -> bool:
        """The checks that need no identity. Returns whether a run has left files here. Touches nothing."""
        folder = self.folder
        if not next(path for path in (folder, *folder.parents) if path.exists()).is_dir():
            raise InputError(f"output: {folder} is not a folder")
        self._marker = _read_marker(folder)
        results = self._results()
        for path in results:
            is_resolved_config = path.name == "config.yaml" and self._marker
            if not is_resolved_config and any(path.resolve() == given.resolve() for given in self._inputs):
                raise InputError(
                    f"output: the run would overwrite its own input {path}; choose another folder"
                )
        foreign = _matches(folder, [p for p in self._further if p not in self._marked_further()])
        if foreign and not self._fresh:
            raise InputError(f"output: no run here wrote {foreign[0]}; move it, or add --fresh to replace it")
        return bool(results or _matches(folder, _WORK))

    @property
    def has_begun(self) -> bool:
        """After a check: whether some run has begun here whose results are still to come."""
        return bool(self._marker.get("pending"))

    def _is_ours(self) -> bool:
        return self._identity in _names(self._marker)

    def check(self) -> None:
        """Touches nothing."""
        if self.check_place() and not (self._is_ours() or self._fresh):
            raise InputError(
                f"{self.folder} holds the results of another run: choose another --output, or add --fresh"
            )

    def _mark(self, **entries: Any) -> None:
        self._marker = (
            {"format": "hpcdual-run", "format_version": VERSION, "results": []} | self._marker | entries
        )
        write_json(self.folder / _MARKER, self._marker)

    def _take(self, lock: Lock, stack: contextlib.ExitStack) -> None:
        """A job that loses its lock ends at once: its next file could replace one of the new owner's."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock.held(on_loss=abort))
        except OSError as error:
            kind = StorageError if error.errno in (errno.ENOSPC, errno.EDQUOT) else InputError
            raise kind(f"output: cannot write to {self.folder}: {error.strerror}") from None
        self.check()

    @contextlib.contextmanager
    def shared(self, part: str) -> Iterator[None]:
        """Share the folder with other parts of the same run, none of which writes results."""
        self.check()
        with contextlib.ExitStack() as stack:
            self._take(Lock(self.folder, part), stack)
            if not self._is_ours():
                self._mark(pending=self._identity)
            yield

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        self.check()
        created = [path for path in (self.folder, *self.folder.parents) if not path.exists()]
        with contextlib.ExitStack() as stack:
            self._take(self._lock, stack)
            before = self._marker
            unfinished = [f".*{PARTIAL}", f"*/.*{PARTIAL}"]
            discarded = _WORK if self._fresh and self._is_ours() else ()
            for path in _matches(self.folder, [*unfinished, *discarded]):
                path.unlink()
            self._mark(pending=self._identity)
            try:
                yield
            except InputError:
                if self._marker["pending"]:
                    with contextlib.suppress(StorageError):  # After a lost lock, the files are not ours.
                        stack.close()
                        self._withdraw(before, created)
                raise

    def _withdraw(self, marker: dict[str, Any], created: list[Path]) -> None:
        """After a refusal before any result, leave the folder as it was found."""
        if marker:
            write_json(self.folder / _MARKER, marker)
            return
        for path in _matches(self.folder, (*_WORK, _MARKER)):
            path.unlink()
        for folder in (*(self.folder / Path(pattern).parent for pattern in _WORK), *created):
            with contextlib.suppress(OSError):
                folder.rmdir()

    def begin_results(self, config: Config, resolved_identity: str, keep: Sequence[str] = ()) -> None:
        """Clear old results, and another run's work unless its fingerprint is in `keep`. Write the config."""
        self._lock.confirm()
        in_use = {identity[:12] for identity in (*keep, self._identity)}
        stale = [path for path in _matches(self.folder, _WORK) if in_use.isdisjoint(path.stem.split("-"))]
        again = self._identity in self._marker["results"]
        for path in self._results() + ([] if again else stale):
            path.unlink()
        names = {self._identity, resolved_identity, *(self._marker["results"] if again else ())}
        self._marker.pop("further", None)
        if self._further:
            self._marker["further"] = self._further
        self._mark(format_version=version_of(self._identity), results=sorted(names), pending=None)
        write_text(self.folder / "config.yaml", dump_config(config))


@contextlib.contextmanager
def holding(job: Job, output: Output, part: str | None = None) -> Iterator[None]:
    """`Output.held`, or `shared` for a part, on rank 0, with its failures raised on all ranks."""
    with contextlib.ExitStack() as stack:
        job.team.on_root(lambda: stack.enter_context(output.shared(part) if part else output.held()))
        yield
        job.team.on_root(stack.close)


def summary(job: Job, task: str, results: dict[str, Any]) -> dict[str, Any]:
    modules = ("numpy", "scipy", "numba", "h5py", "mpi4py")
    versions = {name: sys.modules[name].__version__ for name in modules if name in sys.modules}
    return {
        "task": task,
        **results,
        "ranks": job.team.size,
        "threads_per_rank": job.threads,
        "resumed": bool(job.resumed),
        "reused": job.resumed,
        "warnings": job.warnings,
        "seconds": sum(stage["seconds"] for stage in job.stages.totals.values()),
        "peak_memory_bytes": max(stage["peak_memory_bytes"] for stage in job.stages.totals.values()),
        "total_peak_memory_bytes": max(
            stage["total_peak_memory_bytes"] for stage in job.stages.totals.values()
        ),
        "stages": job.stages.totals,
        "by_rank": job.stages.by_rank,
        "versions": {
            "hpcdual": __version__,
            "python": platform.python_version(),
            **versions,
            "mpi": mpi_library(),
        },
    }
