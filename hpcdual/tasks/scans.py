"""The kinds of scan that `task: surface` takes, and their samples. All functions are collective."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.config.surface import Surface
from hpcdual.errors import InputError
from hpcdual.fitting.samples import list_rows
from hpcdual.geometry.crs import is_geographic, settle_crs
from hpcdual.geometry.points import bounding_box
from hpcdual.io.identity import Spread
from hpcdual.io.scans.clouds import Cloud
from hpcdual.io.scans.first_version import FirstScan
from hpcdual.io.scans.reading import NO_TRIANGLES, Triangles, mesh_kind, read_scan
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.surface.clouds.distances import sample_surfels
from hpcdual.surface.clouds.first_version import sample_as_first_version
from hpcdual.surface.clouds.reconstruction import Knowledge, Reconstruction, Reconstructor
from hpcdual.surface.clouds.shares import nearest, search_tree
from hpcdual.surface.clouds.strays import find_strays
from hpcdual.surface.clouds.working_set import working_set
from hpcdual.surface.mesh import Mesh, limit_threads, repaired, unit_vectors
from hpcdual.surface.sampling import Distances, Sampling, cover_mesh, sample_mesh
from hpcdual.surface.shapes import make_shape
from hpcdual.surface.trimming import Support
from hpcdual.tasks.inputs import size_limit
from hpcdual.tasks.rows import with_position

_FINEST_GRID = 400
_CELLS_A_SPACING = 1.2
_RTOL = 1e-4  # It leaves residuals of a thousandth of a cell.
_BYTES_A_FACE = 700  # With libigl's two trees.
_MOST_POINTS = 1_200_000  # Three for each of the most surfels.
_FEWEST_POINTS = 9
_LARGEST = 1e70  # Its fourth power is still a double.
_PROBES = 10_000
_LEAST_REACH = 1.5  # Cells, for `trim: auto`.
_SURE = 0.9
_NOTABLE = 0.005  # The share of turned normals that deserves a warning.


@dataclass(frozen=True)
class Defaults:
    """For what the config leaves open. `noise` is rough, and in units of the scan's longest side."""

    grid: int = 200
    rtol: float | None = None
    noise: float = 0.0


@dataclass(frozen=True)
class Sampled:
    """The `distances` are in units of the scan's longest side, and the `support` in the user's.

    What lies outside the part that was `scanned` closes a body where it has no points.
    """

    distances: Distances
    support: Support | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    scanned: Support | None = None


class Scan(Protocol):
    """Between the corners `low` and `high`. `content` makes its fingerprint."""

    low: np.ndarray
    high: np.ndarray
    content: tuple[Any, ...]
    crs: str | None
    defaults: Defaults

    def sample(self, plan: Sampling) -> Sampled: ...


@contextlib.contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _size(low: np.ndarray, high: np.ndarray) -> float:
    if not (size := float((high - low).max())):
        raise InputError("all vertices are at one point")
    return size


def _support(trim: float | str, points: np.ndarray, areas: np.ndarray, cell: float) -> Support:
    return Support.without_gaps(points, areas, _LEAST_REACH * cell if isinstance(trim, str) else trim)


class MeshScan:
    """Rank 0 repairs the mesh, and as many ranks as have room for it take the samples."""

    def __init__(self, job: Job, given: Triangles, source: str, settings: Surface, crs: str | None) -> None:
        self._job, self._given, self._source, self._settings = job, given, source, settings
        self.content: tuple[Any, ...] = (Spread(given.vertices), Spread(given.faces), None)
        self.low, self.high = job.team.from_root(lambda: bounding_box(Mesh(*given).compact().vertices))
        self.crs, self.defaults = crs, Defaults()
        with _naming(source):
            self._size = _size(self.low, self.high)

    def _repaired(self, mesh: Mesh) -> tuple[Mesh, bool]:
        return repaired(mesh, self._settings.normals, close_holes=self._settings.trim is None)

    def _shared(self) -> tuple[Mesh, bool]:
        """The mesh, or none on a rank without room; and whether it is a sheet."""
        job, team, (vertices, faces) = self._job, self._job.team, self._given
        found = team.on_root(lambda: self._repaired(Mesh((vertices - self.low) / self._size, faces)))
        mesh, is_sheet = found or (Mesh(*NO_TRIANGLES), False)
        stride = int(np.ceil(_BYTES_A_FACE * team.max(len(mesh.faces)) / (job.memory / 2)))
        holds = team.lengths(int(stride == 1 or job.host.ranks.index(team.rank) % stride == 0))
        if holds.all():
            return team.broadcast(mesh), team.any(is_sheet)
        return team.deal(lambda rank: mesh if holds[rank] else Mesh(*NO_TRIANGLES)), team.any(is_sheet)

    def sample(self, plan: Sampling) -> Sampled:
        team, size, support = self._job.team, self._size, None
        limit_threads(self._job.threads)
        with _naming(self._source):
            mesh, is_sheet = self._shared()
            distances = sample_mesh(team, mesh, plan, is_sheet)
        if trim := self._settings.trim:
            points, areas = cover_mesh(team, mesh, plan)
            support = _support(trim, self.low + size * points, size**2 * areas, size * plan.cell)
        return Sampled(distances, support, {"kind": "mesh", "open": is_sheet})


class FirstVersionMesh(MeshScan):
    """Version 0.1.0 took every mesh for a body."""

    def _repaired(self, mesh: Mesh) -> tuple[Mesh, bool]:
        return repaired(mesh, "estimate").mesh, False


class FirstVersionCloud:
    def __init__(self, job: Job, given: FirstScan) -> None:
        self._job, self._given, self.content = job, given, tuple(given)
        self.low, self.high = bounding_box(given.vertices)
        self.crs: str | None = None
        self.defaults = Defaults()

    def sample(self, plan: Sampling) -> Sampled:
        points, _, normals = self._given
        assert normals is not None
        scaled = (points - self.low) / _size(self.low, self.high)
        return Sampled(
            sample_as_first_version(self._job.team, scaled, normals, plan), facts={"kind": "cloud"}
        )


class CloudScan:
    """Making it finds the strays, which do not count towards its box."""

    def __init__(self, job: Job, cloud: Cloud, source: str, settings: Surface, seed: int) -> None:
        cloud = cloud.take(with_position(job, source, cloud.points, cloud.rows))
        if job.team.any(np.abs(cloud.points).max(initial=0) > _LARGEST):
            raise InputError(f"{source}: coordinates beyond {_LARGEST:g}; remove those rows")
        self._job, self._cloud, self._source, self._settings = job, cloud, source, settings
        vectors = (None if array is None else Spread(array) for array in (cloud.normals, cloud.scanners))
        self.content: tuple[Any, ...] = ("cloud", Spread(cloud.points), *vectors)
        self.crs, runs = cloud.crs, Runs.of(job.team, len(cloud.points))
        asked = runs.n if settings.surface_points == "vertices" else int(settings.surface_points or 0)
        working, considered = working_set(job, cloud, max(asked, _MOST_POINTS), seed)
        if len(working.points) < _FEWEST_POINTS:
            raise InputError(f"{source}: {len(working.points)} distinct points are too few for a surface")
        self._unused, self._runs = ~considered, runs
        if settings.strays == "auto":
            strays = find_strays(job, working.points)
            self._leave_out(working.numbers[strays])
            working = working.take(~strays)
        self._working = working
        spreads = np.linalg.svd(working.points[:_PROBES] - working.points[0], compute_uv=False)
        if spreads[1] <= 1e-6 * spreads[0]:
            raise InputError(f"{source}: the points lie on a line, and on no one surface")
        self.low, self.high = bounding_box(working.points)
        with _naming(source):
            self._size = _size(self.low, self.high)
            self._known = self._knowledge()
            self._reconstructor = Reconstructor(job, self._scaled(working.points), self._known)
        self.defaults = self._defaults()

    def _defaults(self) -> Defaults:
        """Bare points get a grid as fine as they are, and no more digits in the solve than they have."""
        defaults = Defaults(noise=self._reconstructor.noise if self._reconstructor.is_noisy else 0.0)
        if self._known.normals is not None:
            return defaults
        cells = round(_CELLS_A_SPACING / self._reconstructor.resolution, -1)
        return replace(defaults, grid=int(np.clip(cells, defaults.grid, _FINEST_GRID)), rtol=_RTOL)

    def _leave_out(self, numbers: np.ndarray) -> None:
        self._unused[numbers[self._runs.holds(numbers)] - self._runs.first] = True

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self.low) / self._size

    def _knowledge(self) -> Knowledge:
        settings, (points, _, normals, scanners) = self._settings, self._working
        if settings.normals == "estimate" or (normals is not None and not normals.any()):
            normals = None
        if settings.normals == "given" and normals is None:
            raise InputError("surface.normals is 'given', but the file has none; leave the key out")
        if settings.scanner:
            stations = np.array(settings.scanner)
            scanners = stations[nearest(search_tree(stations), points, 1)[1][:, 0]]
        return Knowledge(
            normals=normals,
            to_scanner=None
            if scanners is None
            else unit_vectors(np.nan_to_num(scanners - points, posinf=0, neginf=0)),
            trust_normals=settings.normals == "given",
            noise=None if settings.noise == "auto" else settings.noise / self._size,
            is_open=settings.trim is not None,
            keep_strays=settings.strays == "keep",
        )

    def _count_strays(self, found: Reconstruction) -> int:
        """Of the points that took no part, those off the surface."""
        if self._settings.strays == "keep":
            return 0
        self._leave_out(self._working.numbers[found.rejected])
        job, unused = self._job, self._cloud.take(self._unused)
        rows = unused.rows[found.is_off(self._scaled(unused.points))]
        if count := int(job.team.sum(len(rows))):
            job.warn(f"{self._source}: left out {count:,} stray points (row {list_rows(job.team, rows)})")
        return count

    def _facts(self, found: Reconstruction) -> dict[str, Any]:
        job, known, source = self._job, self._known, self._source
        noise, normals = found.noise * self._size, "estimated"
        if known.normals is not None:
            normals = "oriented" if found.turned else "given"
            if missing := np.count_nonzero(~known.normals.any(axis=1)):
                job.warn(f"{source}: estimated the normals of {missing:,} points with a zero or missing one")
        if _NOTABLE < found.turned < 1 - _NOTABLE:
            job.warn(f"{source}: the normals disagree in sign; turned {found.turned:.1%} of them")
        if found.is_wall:
            job.warn(
                f"{source}: the points lie in two layers or form a noisy, upright vessel, and were taken for "
                "the sides of a thin wall. If they are one noisy sheet, set surface.noise or surface.trim"
            )
        if found.confidence < _SURE:
            job.warn(
                f"{source}: the outer side is sure for only {found.confidence:.0%} of the surface. Look at "
                "surface.png, and give normals or surface.scanner if parts are inside out"
            )
        job.reporter.say(
            f"noise {noise:.2g}; normals {normals}, sure for {found.confidence:.1%} of the surface"
        )
        return {
            "kind": "cloud",
            "open": found.is_sheet,
            "points": self._runs.n,
            "used_points": len(self._working.points),
            "stray_points": self._count_strays(found),
            "noise": noise,
            "normals": normals,
            "turned_normals": found.turned,
            "orientation_confidence": found.confidence,
        }

    def sample(self, plan: Sampling) -> Sampled:
        size, trim, support, scanned = self._size, self._settings.trim, None, None
        with _naming(self._source):
            found = self._reconstructor.reconstruction(plan)
            distances = sample_surfels(self._job, found.surfels, found.areas, found.is_sheet, plan)
        points, areas, cell = self.low + size * found.surfels.points, size**2 * found.areas, size * plan.cell
        if trim == "auto":
            support = _support(trim, points, areas, cell)
        elif trim:
            support = Support(self._working.points, np.full(len(self._working.points), trim))
        elif not found.is_sheet:  # With twice the reach of `trim: auto`, so that sparse parts are no gaps.
            scanned = _support("auto", points, 4 * areas, 2 * cell)
        return Sampled(distances, support, self._facts(found), scanned)


def open_scan(job: Job, config: Config) -> Scan:
    data, settings = config.data, config.surface
    assert settings is not None
    source, options = str(data.file or data.shape), data.reading
    if data.file is None:
        given: Triangles | Cloud = Triangles(*make_shape(source)) if job.team.is_root else NO_TRIANGLES
    else:
        given = read_scan(job, data.file, size_limit(job), data.coordinates, **options)
    if data.file is None or mesh_kind(data.file):
        for key in ("coordinates", "classes", "sheet"):
            if getattr(data, key):
                raise InputError(f"data.{key} is for tables, and {source} is none")
    crs = settle_crs(data.crs, given.crs if isinstance(given, Cloud) else None, job.warn)
    if crs and is_geographic(crs):
        raise InputError(f"{source}: a surface needs one unit on all axes; project longitude and latitude")
    if isinstance(given, Cloud):
        return CloudScan(job, replace(given, crs=crs), source, settings, config.seed)
    for key in ("scanner", "noise", "strays"):
        if getattr(settings, key) not in (None, "auto"):
            raise InputError(f"surface.{key} is for point clouds, and {source} is a mesh")
    return MeshScan(job, given, source, settings, crs)
