"""The von Mises stress in a surface gauge that follows the top of the computed stress."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.arguments import checked_radius
from dolfinx_ddgoal.goals.gauges.balls import SurfaceGauge, rounded
from dolfinx_ddgoal.goals.hot_spots.search import Search, Spot
from dolfinx_ddgoal.goals.hot_spots.survey import Survey
from dolfinx_ddgoal.goals.invariants import deviator_of, entries_of, von_mises_of
from dolfinx_ddgoal.goals.protocol import Enclosure, Goal, Stress
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.mesh.singularities import NAMES
from dolfinx_ddgoal.reader import Model

# The gauge may read below the top by this share of rtol, within these limits.
_DRIFT_SHARE, _DRIFTS = 0.2, (1e-6, 4e-3)
# It comes to rest after so many moves, and its radius falls by at most this factor on the way.
_MOVES, _SHRINK = 4, 4
# In radii: a shorter move is not made, and a given radius keeps so far from singular ridges.
_SHORTEST, _CLEARANCE = 0.3, 1.5
# A fit's gain up to this share of its largest misfit says more of the fit than of the stress.
_NOISE_SHARE = 0.25
# What is left out gets a note if its stress is higher by this factor.
_HIGHER = 1.05


def hot_spot(
    stress: Any,
    on: ufl.Measure | None = None,
    *,
    radius: float | None = None,
    out_of_plane: Any = None,
) -> Goal:
    """The von Mises stress in a surface gauge, placed where the computed stress is highest.

    The stress in that gauge is guaranteed. That no place is worse is not, since the search rests on
    computed fields. It leaves out supports and sharp corners, with a note if their stress is
    higher. `Result.location` is the place.

    Args:
        stress, out_of_plane: as for `von_mises`.
        on: the boundary facets to search, such as `ds(3)`. By default all.
        radius: that of the gauge. By default one at which it reads the top to a fifth of `rtol`.

    Example:
        goal = ddg.goals.hot_spot(sigma(v), out_of_plane=0)
        result = ddg.solve(a, L, goal, bcs=bcs)
        print(result.upper, result.location)
    """
    if on is not None and not (
        isinstance(on, ufl.Measure) and on.integral_type() == "exterior_facet"
    ):
        raise InputError(
            "A hot spot lies on the surface. Pass a measure of boundary facets, such as ds(1), or "
            "None for all. For cells use `ddg.goals.peak_stress`, and at a known point "
            "`ddg.goals.von_mises` with `ddg.goals.on_surface`."
        )
    radius = None if radius is None else checked_radius(radius)
    return HotSpot(entries_of(stress, out_of_plane), on, radius)


@dataclass(frozen=True)
class _Place:
    """Where the gauge is, the goal in it, and what is left of its freedom to move."""

    spot: Spot
    gauge: SurfaceGauge
    goal: Goal
    moves: int
    least_radius: float


@dataclass(frozen=True, eq=False)
class HotSpot(Goal):
    """What `hot_spot` returns."""

    entries: list[Any]
    on: ufl.Measure | None
    radius: float | None
    drift: float = _DRIFTS[1]
    _place: _Place | None = None
    _survey: Survey | None = None

    @property
    def stress_read(self) -> Stress:
        """The search reads it beyond the gauge too."""
        return Stress(self.entries, None, is_deviator=True)

    @property
    def has_place(self) -> bool:
        """Not before the first search."""
        return self._place is not None

    def for_tolerance(self, rtol: float) -> Goal:
        """A tighter one needs a smaller gauge."""
        return replace(self, drift=float(np.clip(_DRIFT_SHARE * rtol, *_DRIFTS)))

    def columns(self) -> tuple[Any, ...]:
        """Those of the gauge."""
        return self._place.goal.columns() if self._place else ()

    def prepare(self, model: Model, columns: range) -> tuple[Model, Goal]:
        """Read the stress on the surface, and in the gauge."""
        if model.cells.physics.is_scalar:
            raise InputError(
                "A hot spot is that of a stress. For a flux use `ddg.goals.peak_stress`, or "
                "`ddg.goals.mean_stress` with `ddg.goals.on_surface`."
            )
        clearance, place = _CLEARANCE * (self.radius or 0.0), self._place
        survey = Survey(model, deviator_of(self.entries), self.on, clearance)
        if place:
            model, goal = place.goal.prepare(model, columns)
            place = replace(place, goal=goal)
        return model, replace(self, _place=place, _survey=survey)

    def moved(self, model: Model, cells: Cells, u: Floats) -> Goal | None:
        """To the top of the computed stress, if that is clearly better than the present place."""
        place = self._place
        if place and not place.moves:
            return None
        search = self._search(cells, u)
        if place is None:
            if not (tops := search.tops()):
                raise InputError(
                    "The hot spot has nowhere to lie: the facets to search are all periodic, on "
                    "supports, or next to a sharp corner or the end of a support. Search other "
                    "facets, or use a finer mesh or a smaller radius."
                )
            spot = max(tops, key=lambda own: own.value)
            return self._at(model, spot, _MOVES, spot.radius / _SHRINK)
        better = self._compared(search, place.spot)[1]
        return self._at(model, better, place.moves - 1, place.least_radius) if better else None

    def serves_for(self, other: Goal) -> bool:
        """If its gauge is nearly the same, and it has no more moves left."""
        assert isinstance(other, HotSpot) and other._place is not None
        if self._place is None or self._place.moves > other._place.moves:
            return False
        own, theirs = self._place.spot, other._place.spot
        is_near = np.linalg.norm(own.x - theirs.x) <= _SHORTEST * theirs.radius
        return bool(is_near and abs(own.radius - theirs.radius) <= _SHORTEST * theirs.radius)

    def enclose(self, certificate: Certificate, columns: range) -> Enclosure:
        """The interval in the gauge, with notes on where the computed stress is higher."""
        assert self._place is not None
        found = self._place.goal.enclose(certificate, columns)
        u = certificate.u_D[:, 0].transpose(0, 2, 1)
        notes = self._notes(self._search(certificate.stress.mesh.cells, u), self._place)
        return replace(found, notes=(*notes, *found.notes), location=self._place.gauge.point)

    def describe(self, lower: float, upper: float) -> tuple[tuple[str, str], ...]:
        """What is guaranteed, and what is not."""
        assert self._place is not None
        where = "the surface" if self.on is None else "the given facets"
        search = (
            f"the place is where the computed stress on {where} is highest, with supports and "
            "sharp corners left out. The interval is for the stress at this place. It is not "
            "guaranteed that no place is worse, and a gauge's mean may lie a little under the top"
        )
        return (*self._place.goal.describe(lower, upper), ("search", search))

    def _search(self, cells: Cells, u: Floats) -> Search:
        assert self._survey is not None
        least = self._place.least_radius if self._place else 1e-5 * self._survey.extent
        radii = (self.radius, self.radius) if self.radius else (least, np.inf)
        return Search(self._survey, self._survey.samples(cells, u), self.drift, radii)

    def _at(self, model: Model, spot: Spot, moves: int, least_radius: float) -> "HotSpot":
        spot = replace(spot, radius=self.radius or float(f"{spot.radius:.2g}"))
        if (skin := model.frame.skin) is not None:
            # The mesh's surface will move away from under the point, and the true one will not.
            x = skin.projected(model.in_frame(model.cells), spot.x, spot.normal, spot.radius / 4)
            spot = replace(spot, x=x)
        point = model.shift.copy()
        point[: len(spot.x)] += spot.x
        point[np.abs(point) < 1e-9 * spot.radius] = 0.0
        gauge = SurfaceGauge(tuple(point.tolist()), spot.radius)
        goal = von_mises_of(self.entries, gauge, spot.deviator)
        return replace(self, _place=_Place(spot, gauge, goal, moves, least_radius), _survey=None)

    def _compared(self, search: Search, old: Spot) -> tuple[Spot | None, Spot | None]:
        """The top near a place, and the place that is worth the cost of a move, if any is."""
        here = search.climb(old.x, old.normal, min(old.window, old.radius))
        # Another top must be higher beyond the noise of both, which a twin is not.
        bar = (here.value + here.noise) * (1 + 2 * self.drift) if here else -np.inf
        rivals = [own for own in search.tops() if own.value - own.noise > bar]
        if rivals or here is None:
            return here, max(rivals, key=lambda own: own.value, default=None)
        shortest = _SHORTEST * min(old.radius, here.window / 2)
        is_far = np.linalg.norm(here.x - old.x) > max(shortest, here.rises_to / 2)
        is_higher = is_far and here.gain > self.drift * here.value + _NOISE_SHARE * here.noise
        return here, here if is_higher or here.radius < old.radius / 2 else None

    def _notes(self, search: Search, place: _Place) -> list[str]:
        samples, old, notes = search.samples, place.spot, []
        here, better = self._compared(search, old)
        value, window = (here or old).value, (here or old).window
        # A plane of symmetry through the gauge has the gauge's own stress.
        is_apart = np.linalg.norm(samples.x - old.x, axis=1) > window
        left_out = ~samples.is_clear | (~samples.is_free & is_apart)
        worst = samples.highest(search.survey.comm, samples.is_wanted & left_out)
        is_rising = bool(here and here.rises_to)
        if worst and worst.value > (1 if is_rising else _HIGHER) * value:
            where = "on a support"
            if not worst.is_clear:
                where = f"at {NAMES[worst.kind]}, where it is as a rule infinite"
            notes.append(
                f"The computed stress is higher {where}: {worst.value:.3g} near "
                f"{rounded(worst.x - old.x, place.gauge)}. The search left that out."
            )
        if is_rising:
            notes.append(
                "The hot spot is no top of its own: the stress rises on toward a sharp corner or "
                "the end of a support, so the value depends on how close the search went. Model "
                "the real fillet or support, or search only other facets."
            )
        is_elsewhere = better and np.linalg.norm(better.x - old.x) > _SHORTEST * old.radius
        if better and is_elsewhere and (better is not here or better.gain > self.drift * value):
            notes.append(
                f"The last mesh has a better place for the gauge, with a computed stress of "
                f"{better.value:.4g} near {rounded(better.x - old.x, place.gauge)}. The gauge "
                "moves only while a run with a tolerance goes on. Allow that, start from a finer "
                "mesh, or put `ddg.goals.on_surface` there."
            )
        return notes
