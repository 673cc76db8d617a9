"""Which input each of a store's profiles came from, and which profiles were read and rejected."""

import os
from dataclasses import dataclass, field

import numpy as np

from gpuargo.points import NO_FLOAT
from gpuargo.readers.claims import ordinal_of
from gpuargo.readers.copies import WITHDRAWN, Batch, Winners
from gpuargo.readers.matching import find
from gpuargo.readers.rejections import NO_REJECTIONS, NO_TIME, REJECTION, identities

IMPOSSIBLE = "no value that a sea could have"
Groups = dict[str, dict[str, np.ndarray]]  # of a store, each with its arrays


@dataclass
class Sightings:
    """Each profile of some inputs, as often as it was seen. One that had rows is rejected only if none is left."""

    profiles: list[np.ndarray] = field(default_factory=list)  # as `REJECTION`
    sources: list[np.ndarray] = field(default_factory=list)

    def note(self, batch: Batch) -> None:
        heads = batch.points.heads
        with_rows = np.zeros(len(heads), REJECTION)
        for name in ("profile", "latitude", "longitude"):
            with_rows[name] = getattr(heads, name)
        with_rows["float_id"] = NO_FLOAT if heads.float_id is None else heads.float_id
        with_rows["time"] = NO_TIME if heads.time is None else heads.time.view(np.int64)
        with_rows["reason"] = IMPOSSIBLE
        distinct = np.unique(_identities(with_rows), return_index=True)[1]
        self.profiles += [batch.rejected, with_rows[distinct]]
        self.sources.append(np.full(len(batch.rejected) + len(distinct), batch.source, np.int32))


def _identities(profiles: np.ndarray) -> np.ndarray:
    return identities(profiles["profile"], profiles["float_id"], profiles["time"])


def _as_bytes(texts: list[str]) -> np.ndarray:
    return np.frombuffer("\0".join(texts).encode(errors="replace") + b"\0", np.uint8)


def texts_in(packed: np.ndarray) -> np.ndarray:
    return np.array(packed.tobytes().decode().split("\0")[:-1], object)


def _short_names(paths: list[str]) -> list[str]:
    """Without the folders that they all share."""
    shared = os.path.dirname(os.path.commonprefix(paths))
    return [path.removeprefix(shared).lstrip("/") for path in paths]


def origin_groups(
    sightings: list[Sightings], heads: np.ndarray, winners: Winners, paths: list[str], timed: bool
) -> Groups:
    """`heads` are the store's profiles."""
    seen = np.concatenate([NO_REJECTIONS, *(part for each in sightings for part in each.profiles)])
    sources = np.concatenate([part for each in sightings for part in each.sources])
    known = _identities(seen)
    kept = identities(heads["profile"], heads["float_id"], heads["time"] if timed else np.full(len(heads), NO_TIME))
    order = np.argsort(known, kind="stable")
    first_seen = sources[order[find(known[order], kept)[0]]]
    ranked = ordinal_of(heads["rank"])

    # Copies of one of Argo's or an archive's profiles share a label, and of those the winner's own account stands.
    labels = winners.label(seen["profile"])
    is_claimed = np.isin(labels, winners.best["profile"])
    is_lost = np.where(is_claimed, ~np.isin(labels, heads["profile"]), ~np.isin(known, kept))
    seen["reason"][np.isin(labels, winners.best["profile"][winners.best["withdrawn"]])] = WITHDRAWN
    lost = np.flatnonzero(is_lost)
    lost = lost[np.argsort(seen["reason"][lost] == IMPOSSIBLE, kind="stable")]
    lost = np.sort(lost[np.unique(np.where(is_claimed, labels, known.view(np.int64))[lost], return_index=True)[1]])
    reasons, numbers = np.unique(seen["reason"][lost].astype(str), return_inverse=True)
    rejected = {name: seen[name][lost] for name in REJECTION.names or ()}
    return {
        "origins": {
            "profile": heads["profile"],
            "float_id": heads["float_id"],
            "source": np.where(ranked < len(paths), ranked, first_seen).astype(np.int32),
        },
        "rejected": rejected | {"reason": numbers.astype(np.int32), "source": sources[lost]},
        "texts": {"sources": _as_bytes(_short_names(paths)), "reasons": _as_bytes(reasons.tolist())},
    }
