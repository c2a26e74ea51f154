"""Whether failed runs that hold a search back are an edge of where the simulator works.

A few failures by chance can draw one. So the search *dares* a trial beyond it, several times.
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxflopt._methods.rough.seen import Point
from jaxflopt._methods.trust_region.stopping import Ending

if TYPE_CHECKING:
    from jaxflopt._methods.trust_region.search import Search

_MOST_DARES = 6  # which all fail by chance once in a thousand times, if three runs in ten do
_NEAR = 10.0  # radii: a failure so close may be what has shrunk the region
_SHORT, _FULL = 0.1, 0.9  # lengths of a proposal, in radii


class Edge:
    def __init__(self, search: "Search") -> None:
        self.search, self._failed = search, 0
        self._failed_at: Point | None = None  # the centre at the first of those dares
        self._passed_at: Point | None = None  # and at the last that neither failed nor gained

    def holds_back(self, promises: bool) -> bool:
        """By its cut, or by the small radius that the failures have left."""
        search, proposal, failures = self.search, self.search.proposal, self.search.trials.failures
        if proposal is None or not failures or not search.has_gained(self._passed_at):
            return False
        length = float(np.linalg.norm(proposal.z))
        if promises:
            return proposal.is_cut and length < _SHORT
        distances = np.linalg.norm(search.region(is_cut=False).z(np.array(failures)), axis=1)
        return proposal.is_cut or bool(distances.min() < _NEAR and length > _FULL)

    def backs_off(self) -> bool:
        """After trials along the cut have failed, one that slants inwards shows how it lies."""
        search, proposal = self.search, self.search.proposal
        if search.failed_in_row < 2 or not (proposal and proposal.is_cut):
            return False
        search.failed_in_row, region = 0, search.region()
        for cut in region.cuts:
            z = proposal.z / (np.linalg.norm(proposal.z) or 1) - cut / np.linalg.norm(cut) / 2
            search.simulate([region.x(z / max(float(np.linalg.norm(z)), 1))])
        return bool(len(region.cuts))

    def dare(self, promises: bool) -> None:
        search = self.search
        if search.has_gained(self._failed_at):
            self._failed, self._failed_at = 0, search.centre
        search.radius *= 1 if promises else 4
        search.proposal = search.proposer(search.region(is_cut=False), search.accuracy.margins)
        if search.attempt() is None:
            self._failed += 1
            search.ending = Ending.EDGE if self._failed > _MOST_DARES else None
        elif not search.has_gained(self._failed_at):
            self._passed_at = search.centre
