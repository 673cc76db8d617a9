"""Finding the copies of one profile that sources label differently. Each answer is (n, 2): a label, and its other."""

from itertools import product

import numpy as np
import pandas as pd

from gpuargo import sphere
from gpuargo.readers.claims import ARCHIVES, archive_of, is_numbered, is_of_argo, origin_of

SAME_TIME_NS = 60 * 10**9
ARCHIVE_TIME_NS = 6 * 3600 * 10**9  # by which an archive's time for a float's profile may differ from Argo's own,
BETWEEN_ARCHIVES_NS = 600 * 10**9  # and from another archive's
DAY_NS = 86_400 * 10**9
# Between copies of a cast. Archives round positions to 0.01° or to a minute of arc.
CAST_KM = 1.3
CAST_NS = 300 * 10**9
SAME_PLACE_KM = 0.01
STATION_KM = 20.0  # between the bottles and the CTD of one named cast, within a day
_NAME_THEIR_CASTS = [ARCHIVES.index("CCHDO"), ARCHIVES.index("an instrument")]
NO_ALIASES = np.zeros((0, 2), np.int64)


def find(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each of `wanted` stands among the rising `keys`, and whether it is there."""
    if not len(keys):
        return np.zeros(len(wanted), int), np.zeros(len(wanted), bool)
    at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return at, keys[at] == wanted


def _nearest_in_time(claims: np.ndarray, others: np.ndarray, within_ns: int) -> np.ndarray:
    """(matched, 2): a claim's label, and that of the same float's nearest among the others."""
    left, right = (
        pd.DataFrame({name: part[name] for name in ("profile", "float_id", "time")}).sort_values(["time", "profile"])
        for part in (claims, others)
    )
    right["row"] = np.arange(len(right))
    pairs = pd.merge_asof(
        left, right.drop(columns="profile"), on="time", by="float_id", tolerance=within_ns, direction="nearest"
    ).dropna()
    return np.column_stack([pairs["profile"], right["profile"].to_numpy()[pairs["row"].to_numpy(int)]])


def relabelled(profile: np.ndarray, aliases: np.ndarray) -> np.ndarray:
    """`aliases` rise by their first label."""
    at, matched = find(aliases[:, 0], profile)
    return np.where(matched, aliases[at, 1], profile) if matched.any() else profile


def _of_cycles(claims: np.ndarray) -> np.ndarray:
    """A copy without a cycle number, and the same float's copy with one."""
    numbered = is_numbered(claims["profile"], claims["float_id"])
    if numbered.all() or not numbered.any():
        return NO_ALIASES
    moments = claims["float_id"] * 2**27 + (claims["time"] + SAME_TIME_NS // 2) // SAME_TIME_NS
    known, first = np.unique(moments[numbered], return_index=True)
    at, matched = find(known, moments[~numbered])
    return np.column_stack([claims["profile"][~numbered], claims["profile"][numbered][first[at]]])[matched]


def _of_floats(claims: np.ndarray) -> np.ndarray:
    """An archive's copy of a float's profile, and Argo's own, or else that of a better archive."""
    aliases = [NO_ALIASES]
    claims = claims[(claims["float_id"] > 0) & (claims["time"] != np.iinfo(np.int64).min)]
    archive = archive_of(claims)
    of_argo = is_of_argo(claims)
    of_better = claims[:0]
    for number in np.unique(archive[~of_argo])[::-1]:
        left = claims[archive == number]
        for others, within_ns in ((claims[of_argo], ARCHIVE_TIME_NS), (of_better, BETWEEN_ARCHIVES_NS)):
            left = left[~np.isin(left["profile"], others["profile"])]
            aliases.append(_nearest_in_time(left, others, within_ns))
            left = left[~np.isin(left["profile"], aliases[-1][:, 0])]
        of_better = np.concatenate([of_better, left])
    return np.vstack(aliases)


def _near_pairs(casts: np.ndarray, position: np.ndarray) -> np.ndarray:
    """(pairs, 2): rows that are close in place and time, or that have one name."""
    from scipy.spatial import KDTree

    scaled = np.column_stack([position / CAST_KM, casts["time"] / CAST_NS])
    close = KDTree(scaled).query_pairs(1.0, p=np.inf, output_type="ndarray")
    named = np.flatnonzero((casts["station"] != 0) & np.isin(archive_of(casts), _NAME_THEIR_CASTS))
    station = np.unique(casts["station"][named], return_inverse=True)[1]
    scaled = np.column_stack([position[named] / STATION_KM, casts["time"][named] / DAY_NS, 2.0 * station])
    return np.vstack([close, named[KDTree(scaled).query_pairs(1.0, p=np.inf, output_type="ndarray")]])


def _may_be_one(one: np.ndarray, other: np.ndarray, km: np.ndarray) -> np.ndarray:
    """Within an archive, a name tells casts apart, and so does any distance if there is no time of day."""
    named = (one["station"] != 0) & (other["station"] != 0)
    by_date = one["time"] % DAY_NS == 0
    names_count = by_date | np.isin(archive_of(one), _NAME_THEIR_CASTS)
    apart = np.where(named, names_count & (one["station"] != other["station"]), by_date & (km > SAME_PLACE_KM))
    return (one["profile"] != other["profile"]) & ~(apart & (archive_of(one) == archive_of(other)))


def _of_casts(claims: np.ndarray) -> np.ndarray:
    """Copies of a ship's cast, the nearest first. Casts of one file, or that are known apart, never become one."""
    casts = claims[~np.isin(claims["profile"], claims["profile"][is_of_argo(claims)])]
    origin = origin_of(casts)
    if not len(casts) or origin.min() == origin.max():
        return NO_ALIASES
    position = sphere.position_km(casts["latitude"], casts["longitude"])
    pairs = _near_pairs(casts, position)
    pairs = pairs[origin[pairs[:, 0]] != origin[pairs[:, 1]]]
    one, other = casts[pairs[:, 0]], casts[pairs[:, 1]]
    km = np.linalg.norm(position[pairs[:, 0]] - position[pairs[:, 1]], axis=1)
    distance = km / CAST_KM + np.abs(one["time"] - other["time"]) / CAST_NS
    distance[(one["station"] != 0) & (one["station"] == other["station"])] = 0
    labels = np.sort(np.column_stack([one["profile"], other["profile"]]))
    order = np.lexsort((labels[:, 1], labels[:, 0], distance))
    may_be_one = _may_be_one(one, other, km)
    apart = {frozenset(pair) for pair in labels[~may_be_one].tolist()}
    labels = labels[order[may_be_one[order]]]

    involved = np.isin(casts["profile"], labels)
    groups: dict[int, list[int]] = {}  # the labels that are one cast with each
    held_by: dict[int, list[int]] = {}  # the files that hold each label
    for label, file in zip(casts["profile"][involved].tolist(), origin[involved].tolist()):
        groups[label] = [label]
        held_by.setdefault(label, []).append(file)
    for first, second in labels.tolist():
        files = [{file for label in groups[end] for file in held_by[label]} for end in (first, second)]
        joined = map(frozenset, product(groups[first], groups[second]))
        if files[0].isdisjoint(files[1]) and apart.isdisjoint(joined):
            group = groups[first] + groups[second]
            groups.update(dict.fromkeys(group, group))
    aliases = [(label, min(group)) for label, group in groups.items() if label != min(group)]
    return np.array(aliases, np.int64).reshape(-1, 2)


def aliases_among(claims: np.ndarray) -> np.ndarray:
    """Every label that stands for another, by rising label."""
    claims = claims.copy()
    aliases = NO_ALIASES
    for kind in (_of_cycles, _of_floats, _of_casts):
        found = kind(claims)
        found = found[np.unique(found[:, 0], return_index=True)[1]]
        claims["profile"] = relabelled(claims["profile"], found)
        aliases = np.vstack([np.column_stack([aliases[:, 0], relabelled(aliases[:, 1], found)]), found])
    return aliases[np.unique(aliases[:, 0], return_index=True)[1]]
