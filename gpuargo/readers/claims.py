"""What each source says that it holds: a claim to every profile, with the rank that decides between copies.

A rank's leading bits are the copy's quality: delayed mode over adjusted over real time, and then a core file over a
synthetic one. The rest are the date of its update, then whether it is a file or a store, and then its place among the
inputs. Another archive's copy has the lowest quality, and has the archive's number in place of a date.
"""

import re

import numpy as np

from gpuargo.points import changes

QUALITY_SHIFT = 59
UPDATE_SHIFT = 43  # days since 1970, in 16 bits
FILE_BIT = 1 << 42  # Below it, each copy has a number that falls with its place among the inputs.
UNKNOWN_QUALITY = 1  # of a store that remembers no modes
ARCHIVES = ("an instrument", "WOD", "EN4", "CORA", "CCHDO")  # A later one's copy wins. Stores hold these numbers.
CLAIM = np.dtype(
    [
        ("profile", "i8"),
        ("rank", "i8"),
        ("float_id", "i8"),
        ("time", "i8"),
        ("latitude", "f8"),  # NaN for a copy that was rejected or withdrawn
        ("longitude", "f8"),
        # A store from before 0.6 has none of the rest, and they are read as zero.
        ("station", "i8"),  # a hash of a cast's name in its archive
        ("size", "i4"),  # how many values a cast has, good or bad
        ("listing", "i4"),  # which of the GDAC's complete lists it is from: see `listing_of`
        ("withdrawn", "?"),
    ]
)
NO_LISTING, FLOAT_LISTING, SYNTHETIC_LISTING = range(3)
BASINS = ("atlantic", "indian", "pacific")
AS_FULL = 0.9  # of the fullest copy's values, with which another copy of a cast counts as no thinner
REVISED_AS_FULL = 0.5  # Likewise for a file of the archive that a store's copy came from.


def order_bits(ordinal: int, member: int) -> int:
    """For the `member`-th file within input number `ordinal`. The last two bits are for copies within one file."""
    return FILE_BIT + (FILE_BIT - 1) - (min(ordinal, 2**22 - 1) << 20) - (member % 2**18 << 2)


def ordinal_of(rank: np.ndarray) -> np.ndarray:
    """The number of the input that `order_bits` was given."""
    return (FILE_BIT - 1 - (rank & (FILE_BIT - 1))) >> 20


def archive_rank(archive: str, order: int) -> int:
    return (ARCHIVES.index(archive) << UPDATE_SHIFT) + order


def is_numbered(profile: np.ndarray, float_id: np.ndarray) -> np.ndarray:
    """Whether labels are made from the float's number and the cycle's."""
    return (float_id > 0) & (profile // 100_000 == float_id)


def archive_of(claims: np.ndarray) -> np.ndarray:
    """The number in `ARCHIVES`. That of Argo's own copies is larger than any."""
    return claims["rank"] >> UPDATE_SHIFT


def is_of_argo(claims: np.ndarray) -> np.ndarray:
    return claims["rank"] >> QUALITY_SHIFT > 0


def origin_of(claims: np.ndarray) -> np.ndarray:
    """The same for the claims of one file or store."""
    return (claims["rank"] & ((1 << UPDATE_SHIFT) - 1)) >> 2


def _updated(claims: np.ndarray) -> np.ndarray:
    """The day of each of Argo's copies, or 0 if it has none."""
    return np.where(is_of_argo(claims), (claims["rank"] >> UPDATE_SHIFT) & 0xFFFF, 0)


def listing_of(source: str) -> int:
    """Whether the GDAC's name for a file shows that it lists all of a float's profiles, or all of a basin's on a day.

    A basin's day is numbered by its date, and then the basin.
    """
    name = source.replace("\\", "/").removesuffix(".gz")
    if daily := re.search(rf"({'|'.join(BASINS)})_ocean/(\d+/)*(\d{{8}})_prof\.nc$", name):
        return int(daily[3]) * 10 + BASINS.index(daily[1])
    if of_float := re.search(r"(^|[/:])\d{5,7}_(S?)prof\.nc$", name):
        return SYNTHETIC_LISTING if of_float[2] else FLOAT_LISTING
    return NO_LISTING


def _latest_by(keys: np.ndarray, days: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The latest of the `days` that have each wanted key, or 0."""
    if not len(keys):
        return np.zeros(len(wanted), np.int64)
    order = np.lexsort((-days, keys))
    first = order[changes(keys[order])]
    at = np.searchsorted(keys[first], wanted).clip(max=len(first) - 1)
    return np.where(keys[first[at]] == wanted, days[first[at]], 0)


def _listed_on(claims: np.ndarray) -> np.ndarray:
    """For each claim, the day of the newest file that would list its profile if the data centre still had it."""
    days = _updated(claims)
    listing = np.where(claims["rank"] & FILE_BIT > 0, claims["listing"], NO_LISTING)
    daily = listing > SYNTHETIC_LISTING
    of_day = _latest_by(listing[daily], days[daily], claims["listing"])
    core, synthetic = (
        _latest_by(claims["float_id"][listing == kind], days[listing == kind], claims["float_id"])
        for kind in (FLOAT_LISTING, SYNTHETIC_LISTING)
    )
    is_synthetic = (claims["rank"] >> QUALITY_SHIFT) % 2 == 0
    return np.maximum.reduce([of_day, core, np.where(is_synthetic, synthetic, 0)])


def _thinner(claims: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Of claims in order of label, the casts of which another copy is much fuller. An unknown size is never so."""
    counts = np.diff(starts, append=len(claims))
    fullest = claims[np.repeat(np.lexsort((-claims["size"], claims["profile"]))[starts], counts)]
    revises = (archive_of(claims) == archive_of(fullest)) & (claims["rank"] & FILE_BIT > fullest["rank"] & FILE_BIT)
    return (claims["size"] > 0) & (claims["size"] < np.where(revises, REVISED_AS_FULL, AS_FULL) * fullest["size"])


def best_of(claims: np.ndarray) -> np.ndarray:
    """The claim that wins each profile, by rising label.

    A profile that a newer file has withdrawn keeps a claim with that file's date, which older copies cannot beat.
    """
    if not len(claims):
        return claims
    claims = claims[np.argsort(claims["profile"], kind="stable")]
    starts = np.flatnonzero(changes(claims["profile"]))
    days = _updated(claims)
    newest = np.maximum.reduceat(days, starts)
    listed = np.maximum.reduceat(_listed_on(claims), starts)
    restored = claims["withdrawn"] & (days < np.repeat(newest, np.diff(starts, append=len(claims))))
    best = claims[np.lexsort((-claims["rank"], _thinner(claims, starts) | restored, claims["profile"]))[starts]]
    gone = (newest > 0) & (newest < listed)
    best["rank"][gone] += (listed - _updated(best))[gone] << UPDATE_SHIFT
    best["latitude"][gone] = np.nan
    best["withdrawn"] |= gone
    return best
