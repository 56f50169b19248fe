"""Finds the tops of the computed stress, and a radius for each. Everything is collective.

The computed stress jumps between facets, so a top is that of a quadratic fit to the samples.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.goals.gauges.balls import CORE
from dolfinx_ddgoal.goals.gauges.traces import DEGREE
from dolfinx_ddgoal.goals.hot_spots.survey import Samples, Survey
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.mesh.singularities import SHARP

# A fit reaches so many radii, and takes in at least the samples of so many facets per dimension.
_WINDOW, _FACETS = 2.0, 2
# It keeps to facets that turn by less than this from its centre.
_TURN = np.radians(50)
# How often a fit is moved to its top, and how many separate tops are compared.
_ROUNDS, _STARTS = 4, 6
# The largest radius, as a share of the part.
_WIDEST = 0.1
# In radii: how far from a sharp edge the point stays, and how far inside the gauge then reads.
_INSET, _ONE_SIDED = 0.1, 0.35
# In a notch the surface's rotation offsets the fall of the stress: wholly at a round hole. It
# counts for this times the squared curvature, but a share of the fall is taken to be left.
_OFFSET, _LEFT = 2.5, 0.15


@dataclass(frozen=True)
class Spot:
    """A top of the computed stress, the same on every rank.

    Attributes:
        x, normal: in the cells' coordinates.
        value, noise: the fit there, and how far the samples are from it.
        gain: how far it is above the place where the climb began.
        rises_to: if it is no top but the rim of what is left out, the distance to that ridge.
    """

    x: Floats
    normal: Floats
    radius: float
    deviator: Floats
    value: float
    noise: float
    gain: float
    window: float
    rises_to: float


@dataclass(frozen=True)
class Search:
    """One on some samples.

    Attributes:
        drift: by what share the gauge may read below the top.
        radii: the least and the greatest to choose.
    """

    survey: Survey
    samples: Samples
    drift: float
    radii: tuple[float, float]

    def tops(self) -> list[Spot]:
        """Those near the highest samples. None if no sample is eligible."""
        found, left = list[Spot](), self.samples.is_eligible
        while len(found) < _STARTS and (start := self.samples.highest(self.survey.comm, left)):
            if found and start.value < 0.8 * found[0].value:
                break
            spot = self.climb(start.x, start.normal, self.radii[0])
            assert spot is not None
            found.append(spot)
            for centre in (start.x, spot.x):
                left &= np.linalg.norm(self.samples.x - centre, axis=1) > spot.window
        return found

    def climb(self, x: Floats, normal: Floats, window: float) -> Spot | None:
        """The top near a place. None if no sample there is eligible."""
        spot, first = None, None
        for _ in range(_ROUNDS):
            near, window = self._around(x, window)
            is_own = near.is_free & (near.normal @ normal > np.cos(_TURN))
            if not np.any(is_own & near.is_eligible):
                break
            fit = _Fit(near[is_own], x, normal, window)
            first = float(fit.at(x)) if first is None else first
            spot = self._top(near, is_own, fit, first)
            # A window as wide as a notch's gauge would flatten the top, and so widen the gauge.
            x, normal = spot.x, spot.normal
            window = _WINDOW * min(spot.radius, fit.radius(self.drift, offset=0.0))
        return spot

    def _around(self, x: Floats, window: float) -> tuple[Samples, float]:
        """The samples of all ranks in a ball, which grows until it has enough."""
        count = _FACETS * (len(x) - 1) * self.survey.per_facet
        distance = np.linalg.norm(self.samples.x - x, axis=1)
        nearest = np.sort(distance[self.samples.is_free])[:count]
        nearest = np.sort(np.concatenate(self.survey.comm.allgather(nearest)))[:count]
        window = max(window, 1.01 * nearest.max(initial=0.0))
        return self.samples[distance <= window].gathered(self.survey.comm), window

    def _top(self, near: Samples, is_own: Bools, fit: "_Fit", first: float) -> Spot:
        own = near[is_own]
        # Toward its rim the fit has little weight.
        distance, values = np.linalg.norm(own.x - fit.centre, axis=1), fit.at(own.x)
        is_close = distance <= max(fit.window / 2, distance[own.is_eligible].min())
        best = np.where(is_close & own.is_eligible, values, -np.inf).argmax()
        rises = np.any(is_close & ~own.is_clear & (values > values[best]))
        radius = min(fit.radius(self.drift), own.room[best] / 2, _WIDEST * self.survey.extent)
        radius = float(np.clip(radius, *self.radii))

        # Only on a plane of symmetry is the gauge mirrored, so a top close to one goes there.
        beyond, allowed = near[~is_own], own.is_eligible
        beyond = beyond[np.linalg.norm(beyond.x - own.x[best], axis=1) <= radius]
        allowed &= np.linalg.norm(own.x - own.x[best], axis=1) <= radius
        rollers = beyond[np.abs(np.sum(beyond.roller * beyond.normal, axis=1)) > 1 - 1e-12]
        for first in np.unique(rollers.roller, axis=0, return_index=True)[1][::-1]:
            heights = (own.x - rollers.x[first]) @ rollers.roller[first]
            on_plane = allowed & (np.abs(heights) <= 1e-6 * radius)
            allowed = on_plane if on_plane.any() else allowed
        best = np.where(allowed, values, -np.inf).argmax()

        # At a sharp edge the gauge keeps to one side, so the slope counts too.
        x, normal, value = own.x[best], own.normal[best], float(values[best])
        edges = beyond[beyond.is_free & (beyond.normal @ normal < np.cos(SHARP))]
        if len(edges.x):
            other = edges.normal[np.linalg.norm(edges.x - x, axis=1).argmin()]
            outward = other - normal * (other @ normal)
            fall = value - fit.at(x - _ONE_SIDED * radius * outward)
            if fall > self.drift * value > 0:
                radius = max(self.radii[0], float(radius * self.drift * value / fall))
            x = x - _INSET * radius * outward
        figures = value, fit.noise, value - first, fit.window, float(own.room[best] if rises else 0)
        return Spot(x, normal, radius, own.deviator[best], *figures)


class _Fit:
    """The quadratic nearest to the samples in a window, over the plane across a normal."""

    def __init__(self, samples: Samples, centre: Floats, normal: Floats, window: float) -> None:
        self.centre, self.window = centre, window
        self._axes = np.linalg.svd(normal[None])[2][1:].T / window
        root = 1 - np.sum((samples.x - centre) ** 2, axis=1) / window**2
        terms = self._terms(samples.x) * root[:, None]
        self._factors = np.linalg.lstsq(terms, root * samples.value, rcond=1e-4)[0]
        self.noise = float(np.abs(root * samples.value - terms @ self._factors).max())

        places = (samples.x - centre) @ self._axes
        spread = places - places.mean(axis=0)
        self._width = window * np.ptp(spread @ np.linalg.eigh(spread.T @ spread)[1], axis=0).min()
        turns = np.linalg.lstsq(spread, samples.normal - normal, rcond=1e-4)[0]
        turns = turns @ self._axes * window
        # For each principal direction: the curvature, negative in a notch, and the share of strain.
        self._curvatures, self._directions = np.linalg.eigh((turns + turns.T) / 2)
        slope = np.linalg.lstsq(spread, (samples.u - samples.u.mean(axis=0)) @ self._axes)[0]
        strains = np.sum(((slope + slope.T) @ self._directions) ** 2, axis=0)
        self._shares = strains / (strains.sum() or 1.0)

    def at(self, x: Floats) -> Floats:
        """Its values."""
        return self._terms(x) @ self._factors

    def radius(self, drift: float, offset: float = _OFFSET) -> float:
        """That of a gauge which fits on the face, and reads this share below a top."""
        dim = self._axes.shape[1]
        square = self._factors[1 + dim :].reshape(dim, dim)
        falls = np.abs(np.diag(self._directions.T @ square @ self._directions))
        falls = falls / (abs(self._factors[0]) or 1.0) + self._curvatures**2 / 2
        offsets = offset * self._shares * self._curvatures.clip(None, 0) ** 2
        net = np.maximum(falls - offsets, _LEFT * falls).sum()
        # Under the weight, the mean square of a coordinate is (CORE × radius)² / (dim + 2 + 2 k).
        loss = net * (CORE / self.window) ** 2 / (dim + 2 + 2 * DEGREE[dim + 1])
        return min(self._width or self.window, np.sqrt(drift / loss) if loss else np.inf)

    def _terms(self, x: Floats) -> Floats:
        s = (x - self.centre) @ self._axes
        squares = (s[..., None] * s[..., None, :]).reshape(*s.shape[:-1], -1)
        return np.concatenate([np.ones_like(s[..., :1]), s, squares], axis=-1)
