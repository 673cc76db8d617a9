"""Which regions an update must fit again, so that it ends where a fresh run would.

A fit and a climatology are kept while they still describe a region's profiles. They do not once the profiles reach
other depths or seasons, or once a good share of them has changed.
"""

from dataclasses import dataclass, field

import numpy as np

from gpuargo.models import vertical
from gpuargo.sweep import sources
from gpuargo.sweep.context import Context
from gpuargo.sweep.ledger import Ledger
from gpuargo.sweep.method_table import by_method
from gpuargo.sweep.run import StoredRun

# Of a region's profiles, changed since its fit. A new fit means that every month is mapped again, so more is borne
# while that can be saved.
MOST_CHANGED = 0.1
MOST_CHANGED_IF_ALL_IS_MAPPED = 0.05
MOST_IN_NEWEST_MONTH = 1 / 3


@dataclass
class Refits:
    """Regions go by their numbers."""

    due: set[int] = field(default_factory=set)  # whatever their share of changes
    shares: dict[int, float] = field(default_factory=dict)  # changed since its fit, of each that this update touches
    newest_shares: dict[int, float] = field(default_factory=dict)  # the part of that in the record's newest month

    def chosen(self, all_is_mapped: bool) -> set[int]:
        """The record's newest month counts from the next update on, so that it alone leaves the past as it is."""
        waived = {k: share for k, share in self.newest_shares.items() if share < MOST_IN_NEWEST_MONTH}
        counted = {k: share - waived.get(k, 0.0) for k, share in self.shares.items()}
        due = self.due | {k for k, share in counted.items() if share > MOST_CHANGED}
        if due or all_is_mapped:
            return due | {k for k, share in counted.items() if share > MOST_CHANGED_IF_ALL_IS_MAPPED}
        return due


def _outline(run: StoredRun, profiles: Ledger) -> list:
    """What a fit takes from a region's profiles as a whole."""
    if not len(profiles):
        return []
    levels = vertical.spanned_levels(profiles.top.min(), profiles.bottom.max()).tolist()
    return [levels, *(method.outline(profiles.heads, bool(run.job.mean)) for method in by_method(run.models))]


def _reaches_km(run: StoredRun, sparse_radii: dict[str, float]) -> list[float | None]:
    """How far each region takes profiles from. None for one that takes no part."""
    radius_km = run.job.regions.radius_km
    fills_gaps = any(not method.max_distance_km for method in by_method(run.models))
    widest_km = sources.WIDEST_RADII * radius_km if fills_gaps else 0.0
    within = {key: km for key, km in sparse_radii.items() if km <= widest_km}
    return [within.get(key) if run.too_few(k) else radius_km for k, key in enumerate(run.keys)]


def _fresh_sparse_radii(run: StoredRun) -> dict[str, float]:
    skipped = {run.keys[k]: run.centres[k] for k in range(len(run.keys)) if run.too_few(k) and run.n_profiles[k]}
    return dict(zip(skipped, sources.radii_with_enough(Context.of(run), list(skipped.values())))) if skipped else {}


def refits_of(old_run: StoredRun, new_run: StoredRun, old: Ledger, new: Ledger) -> Refits:
    """The old run has been frozen, and the new one has the same regions with their new counts."""
    added = new.without(old)
    removed = old.without(new)
    newest = new.months.max()
    old_reaches = _reaches_km(old_run, old_run.manifest.sparse_radii)
    new_reaches = _reaches_km(new_run, _fresh_sparse_radii(new_run))
    refits = Refits()
    for k, (centre, reach_km) in enumerate(zip(old_run.centres, old_reaches)):
        is_skipped = bool(old_run.too_few(k))
        if is_skipped != bool(new_run.too_few(k)) or (reach_km is None) != (new_reaches[k] is None):
            refits.due.add(k)
        if k in refits.due or reach_km is None:
            continue
        came = added.near(centre, reach_km)
        went = removed.near(centre, reach_km)
        if not len(came) and not len(went):
            continue
        before = old.near(centre, reach_km)
        after = new.near(centre, reach_km)
        count = max(len(before), len(after))
        revised = np.isin(went.heads.place_hash, came.heads.place_hash).sum()  # Those are in both lists.
        share = (len(came) + len(went) - revised) / count
        refits.shares[k] = old_run.manifest.changed_shares.get(old_run.keys[k], 0.0) + float(share)
        if new.heads.time is not None:
            refits.newest_shares[k] = float((came.months == newest).sum() / count)
        has_failed = not is_skipped and old_run.state(k) != "done"
        if has_failed or _outline(old_run, before) != _outline(new_run, after):
            refits.due.add(k)
    return refits
