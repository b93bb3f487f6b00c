"""What the name of a column says about it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

Role = Literal["east", "north", "up", "down", "time", "id"]

_LONGITUDES = {"lon", "long", "lng", "longitude", "longitud", "lons", "längengrad"}
_LATITUDES = {"lat", "latitude", "latitud", "lats", "breitengrad"}
_WORDS: dict[Role, set[str]] = {
    "east": {"x", "east", "easting", "eastings", "rechtswert", "ostwert", *_LONGITUDES},
    "north": {"y", "north", "northing", "northings", "hochwert", "nordwert", *_LATITUDES},
    "up": {"z", "elevation", "elev", "height", "altitude", "alt", "rl", "höhe"},
    "down": {"depth", "tiefe"},
    "time": {"t", "time", "date", "datetime", "timestamp", "day", "year", "datum", "zeit"},
    "id": {"id", "fid", "oid", "pid", "uid", "objectid", "pointid"},
}
# Words beside the telling one: units, systems and the like.
_QUALIFIER = re.compile(
    r"in|[kc]?m|ft|feet|met(er|re)s?|deg(rees?)?|dd|dec(imal)?|utm|wgs|gps|utc|\d+|"
    r"coord(inate)?s?|pos(ition)?|loc(ation)?|point|target|site|grid"
)
_LETTERS: dict[str, Role] = {"e": "east", "n": "north"}
# As the first column these count the rows. Elsewhere they may be measurements, as NO is.
_COUNTER = re.compile(r"|n[or]?|num(ber)?|index|idx|row|(point|pt|site|station|sample|obs)(no|nr|number)?")


def same_name(name: str) -> str:
    """What is left of a column's name when case, spacing and a spreadsheet's text mark are ignored."""
    return " ".join(unicodedata.normalize("NFKC", name).removeprefix("'").casefold().split())


def _words(name: str) -> list[str]:
    """`decimalLongitude (°)` has the words decimal and longitude."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[a-zA-Z]{3})(?=\d)", " ", name)
    return re.findall(r"[^\W_]+", re.sub(r"\(.*\)|\[.*\]", " ", same_name(spaced)))


def _telling_word(name: str) -> str:
    """The one word that is no qualifier, or nothing."""
    words = [word for word in _words(name) if not _QUALIFIER.fullmatch(word)]
    if len(words) == 1:
        return re.sub(
            r"^([xyz])(coord|coordinate|pos|loc|location|utm)$|^(?:utm|pos)([xyz])$", r"\1\3", words[0]
        )
    return "time" if words == ["date", "time"] else ""


def role(name: str) -> Role | None:
    word = _telling_word(name)
    if (
        _words(name)[-1:] == ["id"]
        or same_name(name).startswith("identifi")
        or name.startswith(("Unnamed: ", "__index_level_"))
    ):
        return "id"
    return next((role for role, words in _WORDS.items() if word in words), None)


def roles(names: Sequence[str]) -> list[Role | None]:
    """Of a whole header, in which E and N, or a counter before the coordinates, can be told too."""
    found, words = [role(name) for name in names], [_telling_word(name) for name in names]
    if "east" not in found and "north" not in found and {"e", "n"} <= set(words):
        found = [_LETTERS.get(word, known) for word, known in zip(words, found, strict=True)]
    if {"east", "north"} <= set(found) and not found[0] and _COUNTER.fullmatch("".join(_words(names[0]))):
        found[0] = "id"
    return found


def is_in_degrees(name: str) -> bool:
    return _telling_word(name) in _LONGITUDES | _LATITUDES


def horizontal_pair(names: Sequence[str], degrees: bool = False) -> tuple[int, int] | None:
    """The positions of east and north. Where there are two pairs, `degrees` tells which is meant."""
    found, pair = roles(names), []
    for wanted in ("east", "north"):
        matches = [k for k, role in enumerate(found) if role == wanted]
        if len(matches) > 1:
            matches = [k for k in matches if is_in_degrees(names[k]) == degrees]
        if len(matches) != 1:
            return None
        pair.append(matches[0])
    return pair[0], pair[1]


def map_axes(names: Sequence[str]) -> tuple[int, int]:
    """Which of a model's axes run east and north: the first two, unless their names say otherwise."""
    return horizontal_pair(names) or (0, 1)


def match_names(wanted: Sequence[str], header: Sequence[str], degrees: bool = False) -> list[int | None]:
    """For each wanted name the column that has it, or else the only other one with the same role."""
    keys, header_roles = [same_name(name) for name in header], roles(header)
    matches: list[int | None] = []
    for name in wanted:
        if name in header:
            matches.append(header.index(name))
        else:
            matches.append(keys.index(same_name(name)) if same_name(name) in keys else None)
    wanted_roles = roles(wanted)
    for axis, (name, needed) in enumerate(zip(wanted, wanted_roles, strict=True)):
        if matches[axis] is not None or needed in (None, "id") or wanted_roles.count(needed) > 1:
            continue
        alike = [k for k, role in enumerate(header_roles) if role == needed and k not in matches]
        if len(alike) > 1 and needed in ("east", "north"):
            alike = [k for k in alike if is_in_degrees(header[k]) == (degrees or is_in_degrees(name))]
        if len(alike) == 1:
            matches[axis] = alike[0]
    return matches


def can_go_by_position(wanted: Sequence[str], header: Sequence[str]) -> bool:
    """Whether no name of the header speaks against taking its columns in their order."""
    matches = match_names(wanted, header)
    return len(header) == len(wanted) and all(k in (None, axis) for axis, k in enumerate(matches))
