"""Reading the Zarr store: points sorted into 2° tiles, so that a region touches few chunks.

The root holds one array for each column, along `point`. The group `index` holds the first row of each tile, and the
position, time and size of each profile. A store of Argo data also holds what `copies` needs to update it: each
row's `raw_pressure` and `marks`, and in the group `copies` the best claim to each profile. The groups `origins`,
`rejected` and `texts` say what was read, and from where. Stores from before 0.6 lack them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpuargo import sphere
from gpuargo.errors import InputError, log
from gpuargo.folder import Folder, is_url
from gpuargo.points import Points
from gpuargo.readers import copies
from gpuargo.readers.claims import CLAIM, FILE_BIT, QUALITY_SHIFT, UNKNOWN_QUALITY, is_numbered, order_bits
from gpuargo.readers.copies import Batch
from gpuargo.readers.rules import Rules, Tally
from gpuargo.store.origins import texts_in
from gpuargo.variables import VARIABLES

FORMAT_VERSION = 1
CHUNK_POINTS = 16_384
TILE_DEGREES = 2
TILE_ROWS = 180 // TILE_DEGREES
TILE_COLUMNS = 360 // TILE_DEGREES
CACHED_CHUNKS = 64
PIECE_PROFILES = 2048  # of a piece of the tables that are made from a store,
SLICE_PROFILES = 256  # which is read so many at a time


def is_store(path: str) -> bool:
    """Whether a path is meant as one of our stores, as against some other Zarr group."""
    if is_url(path):
        return True
    if not Path(path).is_dir() or (Path(path) / ".zgroup").exists():
        return False
    root = Folder(path).read_json("zarr.json")
    return root is None or "gpuargo_store" in root.get("attributes", {})


def tile_of(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    row = np.minimum((latitude + 90) // TILE_DEGREES, TILE_ROWS - 1)
    return (row * TILE_COLUMNS + (longitude + 180) // TILE_DEGREES % TILE_COLUMNS).astype(np.int64)


def tiles_near(centre: tuple[float, float], radius_km: float) -> np.ndarray:
    """Every tile that the cap may touch."""
    latitude, longitude = centre
    reach = radius_km / sphere.KM_PER_DEGREE + 1e-6
    south, north = (int(np.clip((latitude + side + 90) // TILE_DEGREES, 0, TILE_ROWS - 1)) for side in (-reach, reach))
    columns = np.arange(TILE_COLUMNS)
    if abs(latitude) + reach < 90:  # Otherwise the cap holds a pole, and every longitude.
        half = np.degrees(np.arcsin(np.sin(np.radians(reach)) / np.cos(np.radians(latitude))))
        west, east = (int((longitude + side + 180) // TILE_DEGREES) for side in (-half, half))
        columns = np.arange(west, east + 1) % TILE_COLUMNS
    return (np.arange(south, north + 1)[:, None] * TILE_COLUMNS + columns).ravel()


class Store:
    def __init__(self, location: str) -> None:
        import zarr

        self.folder = Folder(location)
        self.attributes = (self.folder.read_json("zarr.json") or {}).get("attributes", {})
        version = self.attributes.get("gpuargo_store")
        if version is None:
            raise InputError(f"{location} is not a whole gpuargo store; make one with `gpuargo ingest`")
        if version > FORMAT_VERSION:
            raise InputError(f"{location} has store format {version}, from a newer gpuargo; upgrade to read it")
        self._group = zarr.open_group(self.folder.location, mode="r")
        self.names = {int(code): text for code, text in self.attributes["names"].items()}
        self.variables = tuple(self.attributes.get("variables", VARIABLES))
        self.rules = Rules(**self.attributes["rules"]) if "rules" in self.attributes else None  # None before 0.3
        self.chunk = lru_cache(CACHED_CHUNKS)(self._read_chunk)

    @property
    def has_modes(self) -> bool:
        return bool(self.attributes.get("copies"))

    def serves(self, rules: Rules) -> bool:
        """Whether reading it under these rules would give just what it holds."""
        return not (self.has_modes and rules.research and self.rules and not self.rules.research)

    def warn_of_limits(self, rules: Rules, merging: bool = False) -> None:
        """Say what it cannot do."""
        limits = []
        if rules.research and not self.has_modes:
            limits.append("it holds no data modes or flags, so the research rules cannot be applied")
        if rules.estimated_positions and not (self.rules and self.rules.estimated_positions):
            limits.append("it was made without estimated positions")
        if merging and self.rules is None:
            limits.append("it does not remember data modes, so any file's copy of a profile replaces its own")
        for limit in limits:
            log.warning("%s: %s; ingest the Argo files again to mend that", self.folder, limit)
        if self.rules and self.rules.research and not rules.research:
            log.warning("%s was made under the research rules, so those apply", self.folder)

    @cached_property
    def _arrays(self) -> dict[str, Any]:
        return {name: self._group[name] for name in self.attributes["columns"]}

    def _index(self, name: str) -> np.ndarray:
        return self._array(f"index/{name}")

    @cached_property
    def _tile_starts(self) -> np.ndarray:
        return self._index("tile_start")

    def _read(self, start: int, end: int) -> Points:
        try:
            columns = {name: array[start:end] for name, array in self._arrays.items()}
        except (KeyError, RuntimeError, ValueError) as error:
            raise OSError(f"the store {self.folder} is damaged ({error}); ingest it again") from None
        values = np.column_stack([columns.pop(name) for name in VARIABLES])
        # Every chunk is written, and a lost one would read as its fill value.
        for number in range(start // CHUNK_POINTS, -(-end // CHUNK_POINTS)):
            if not all(self.folder.exists(f"{name}/c/{number}") for name in self._arrays):
                raise OSError(f"the store {self.folder} has lost chunk {number}; ingest it again")
        if "time" in columns:
            columns["time"] = columns["time"].view("M8[ns]")
        return Points(**columns, values=values, names=self.names, variables=self.variables)

    def _read_chunk(self, number: int) -> Points:
        return self._read(number * CHUNK_POINTS, (number + 1) * CHUNK_POINTS)

    @cached_property
    def _slice_starts(self) -> np.ndarray:
        """The first row of each slice of profiles, and then the end."""
        counts = self._index("count")
        return np.append((np.cumsum(counts) - counts)[::SLICE_PROFILES], counts.sum())

    @property
    def _piece_starts(self) -> np.ndarray:
        return self._slice_starts[: -1 : PIECE_PROFILES // SLICE_PROFILES]

    @property
    def n_pieces(self) -> int:
        return len(self._piece_starts)

    def piece(self, number: int) -> Iterator[Points]:
        """Its whole profiles, a slice at a time."""
        slices = PIECE_PROFILES // SLICE_PROFILES
        edges = self._slice_starts[number * slices : (number + 1) * slices + 1].tolist()
        if edges[-1] - edges[0] < 8 * CHUNK_POINTS:  # Thin profiles would read each chunk many times.
            edges = [edges[0], edges[-1]]
        yield from map(self._read, edges, edges[1:])

    def _numbers_near(self, centre: tuple[float, float], radius_km: float, starts: np.ndarray) -> list[int]:
        """Of the runs of rows with these starts, those that a cap may touch."""
        tiles = tiles_near(centre, radius_km)
        first = self._tile_starts[tiles]
        end = self._tile_starts[tiles + 1]
        lows, highs = (np.searchsorted(starts, rows[end > first], "right") - 1 for rows in (first, end - 1))
        return sorted({number for low, high in zip(lows, highs) for number in range(low, high + 1)})

    def pieces_near(self, centre: tuple[float, float], radius_km: float) -> list[int]:
        return self._numbers_near(centre, radius_km, self._piece_starts)

    def chunks(self) -> Iterator[Points]:
        try:
            yield from map(self._read_chunk, range(-(-self.attributes["points"] // CHUNK_POINTS)))
        except OSError as error:
            raise InputError(str(error)) from None

    def claims(self) -> np.ndarray:
        """The claim to each profile of Argo or of another archive, even if it has no good value."""
        return self._own_claims(0) if self.has_modes else np.zeros(0, CLAIM)

    def _own_claims(self, ordinal: int) -> np.ndarray:
        claims = np.zeros(self.attributes["copies"], CLAIM)
        for name in CLAIM.names or ():
            if f"copies/{name}" in self._group:
                claims[name] = self._group[f"copies/{name}"][:]  # type: ignore[index]
        claims["rank"] += order_bits(ordinal, 0) - FILE_BIT
        return claims

    def _unranked(self, points: Points) -> Batch:
        """Of a store that remembers no modes. Its Argo profiles are known by their labels."""
        if self.rules or points.float_id is None or points.time is None:
            return Batch.plain(points)
        rank = is_numbered(points.profile, points.float_id) * (UNKNOWN_QUALITY << QUALITY_SHIFT)
        claims = np.zeros(len(points.starts), CLAIM)
        claims["rank"] = rank[points.starts]
        for name in ("profile", "float_id", "time", "latitude", "longitude"):
            claims[name] = getattr(points.heads, name).view(claims[name].dtype)
        return replace(Batch.plain(points), rank=rank, claims=claims[claims["rank"] > 0])

    def batches(self, rules: Rules, ordinal: int, tally: Tally) -> Iterator[Batch]:
        """Its rows as copies that others can join or replace. `ordinal` is its place among the inputs."""
        if not self.has_modes:
            yield from map(self._unranked, self.chunks())
            return
        claims = self._own_claims(ordinal)
        for number, points in enumerate(self.chunks()):
            rows = slice(number * CHUNK_POINTS, (number + 1) * CHUNK_POINTS)
            marks, raw_pressure = (self._group[name][rows] for name in ("marks", "raw_pressure"))  # type: ignore[index]
            at = np.searchsorted(claims["profile"], points.profile).clip(max=len(claims) - 1)
            rank = np.where(marks != 0, claims["rank"][at], 0)
            if not self.serves(rules):
                passes = (marks[:, None] & copies.RESEARCH != 0) | (marks[:, None] == 0)
                tally["does not pass the research rules"] += int((~passes.any(1)).sum())
                points = points.with_values(np.where(passes, points.values, np.nan))
            yield Batch(points, rank, raw_pressure, marks, claims[: 0 if number else None])

    @cached_property
    def profiles(self) -> tuple[Points, np.ndarray]:
        """Each profile's position and time, and its number of points. No observation is read."""
        time = self._index("time").view("M8[ns]") if "time" in self.attributes["columns"] else None
        return Points.at(self._index("latitude"), self._index("longitude"), 0.0, time), self._index("count")

    def _array(self, path: str) -> np.ndarray:
        return self._group[path][:]  # type: ignore[index, return-value]

    def _of_first_rows(self, name: str) -> np.ndarray:
        """A column's value in each profile."""
        if "origins" in self._group:
            return self._array(f"origins/{name}")
        counts = self._index("count")
        return self._arrays[name].get_coordinate_selection(np.cumsum(counts) - counts)

    @cached_property
    def identified(self) -> Points:
        """As `profiles` gives them, with their labels and floats."""
        floats = self._of_first_rows("float_id") if "float_id" in self._arrays else None
        return replace(self.profiles[0], profile=self._of_first_rows("profile"), float_id=floats, names=self.names)

    def sources(self) -> np.ndarray:
        """The name of the input that each profile came from, or "" if the store does not know."""
        if "origins" not in self._group:
            return np.full(len(self.profiles[0]), "", object)
        return texts_in(self._array("texts/sources"))[self._array("origins/source")]

    def rejected(self) -> tuple[Points, np.ndarray, np.ndarray]:
        """The profiles that were read and have no value left; and the input and the reason of each."""
        if "rejected" not in self._group:
            return self.identified[:0], np.zeros(0, object), np.zeros(0, object)
        time = self._array("rejected/time").view("M8[ns]") if "time" in self._arrays else None
        heads = Points.at(self._array("rejected/latitude"), self._array("rejected/longitude"), 0.0, time)
        floats = self._array("rejected/float_id") if "float_id" in self._arrays else None
        sources, reasons = (
            texts_in(self._array(f"texts/{name}s"))[self._array(f"rejected/{name}")] for name in ("source", "reason")
        )
        return (
            replace(heads, profile=self._array("rejected/profile"), float_id=floats, names=self.names),
            sources,
            reasons,
        )

    def near(self, centre: tuple[float, float], radius_km: float) -> Points:
        """The points within a great-circle distance, sorted."""
        parts = []
        for number in self._numbers_near(centre, radius_km, np.arange(0, self.attributes["points"], CHUNK_POINTS)) or [
            0
        ]:
            chunk = self.chunk(number)
            inside = sphere.distance_km(chunk.heads.latitude, chunk.heads.longitude, centre) <= radius_km
            parts.append(chunk.profiles(np.flatnonzero(inside)))
        return Points.join(parts).sorted()


@lru_cache(maxsize=4)
def open_store(location: str, fingerprint: str) -> Store:
    """A worker's store, kept open with its cached chunks from one task to the next."""
    store = Store(location)
    if store.attributes["fingerprint"] != fingerprint:
        raise OSError(f"the store {location} has changed since the run began")
    return store
