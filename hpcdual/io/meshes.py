"""Writing meshes, of which each rank has a run. All writers are collective."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcdual.errors import StorageError
from hpcdual.io.shared_file import shared_file
from hpcdual.parallel.team import Team

_LINES_AT_ONCE = 2**16


def _require_countable(path: Path, count: int, items: str) -> None:
    if count > np.iinfo(np.int32).max:
        raise StorageError(
            f"cannot write {path}: its format cannot number {count:,} {items}; lower evaluate.grid"
        )


def _comments(start: str, notes: Sequence[str]) -> str:
    """A line for each note, in ASCII."""
    return (
        "".join(f"{start} {' '.join(note.split())}\n" for note in notes).encode("ascii", "replace").decode()
    )


def write_ply(
    team: Team, path: Path, vertices: np.ndarray, faces: np.ndarray, notes: Sequence[str] = ()
) -> None:
    """The faces count all ranks' vertices. With doubles, since single precision loses metres of a map."""
    n_vertices, n_faces = team.sum([len(vertices), len(faces)], np.int64)
    _require_countable(path, n_vertices, "vertices")
    header = (
        f"ply\nformat binary_little_endian 1.0\n{_comments('comment', notes)}element vertex {n_vertices}\n"
        "property double x\nproperty double y\nproperty double z\n"
        f"element face {n_faces}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    with shared_file(team, path) as file:
        file.append([header.encode()] if team.is_root else [])
        file.append([vertices.astype("<f8", copy=False)])
        file.append([records])


def _lines(template: str, rows: np.ndarray) -> Iterator[bytes]:
    for start in range(0, len(rows), _LINES_AT_ONCE):
        part = rows[start : start + _LINES_AT_ONCE]
        yield (template * len(part) % tuple(part.ravel().tolist())).encode()


def write_obj(
    team: Team, path: Path, vertices: np.ndarray, faces: np.ndarray, notes: Sequence[str] = ()
) -> None:
    """As `write_ply`, with the shortest digits that read back to the same doubles."""
    with shared_file(team, path) as file:
        file.append([_comments("#", notes).encode()] if team.is_root else [])
        file.append(list(_lines("v %r %r %r\n", vertices)))
        file.append(list(_lines("f %d %d %d\n", faces + 1)))


def write_stl(
    team: Team, path: Path, corners: np.ndarray, normals: np.ndarray, notes: Sequence[str] = ()
) -> None:
    """From the corners (n, 3, 3) and unit normals of the faces. The format has only single precision."""
    n_faces = int(team.sum(len(corners), np.int64))
    _require_countable(path, n_faces, "faces")
    title = _comments("hpcdual", notes[:1]).strip().encode()[:80].ljust(80)
    records = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
    records["normal"], records["corners"] = normals, corners
    with shared_file(team, path) as file:
        file.append([title, n_faces.to_bytes(4, "little")] if team.is_root else [])
        file.append([records])
