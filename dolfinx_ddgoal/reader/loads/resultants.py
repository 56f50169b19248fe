"""Fits a traction to its resultant on the cells as they are. See docs/theory/loads.md."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.enclosure import kinks
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads import pullback
from dolfinx_ddgoal.reader.loads.wording import worded
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.mesh.simplices import Simplices, read_roughly
from dolfinx_ddgoal.reader.ufl import forms
from dolfinx_ddgoal.reader.ufl.derived import derived_constant


@dataclass(frozen=True)
class Region:
    """Where a load acts, and the test function on which it does.

    Attributes:
        subject: what messages call the load.
    """

    v: ufl.Argument
    measure: ufl.Measure
    subject: str
    dim: int

    @classmethod
    def of(cls, v: Any, measure: Any, subject: str) -> "Region":
        """From a user's arguments."""
        opening = messages.capital(subject)
        if not isinstance(v, ufl.Argument) or not isinstance(
            space := v.ufl_function_space(), fem.FunctionSpace
        ):
            raise InputError(f"{opening} acts on a {type(v).__name__}. Pass the test function.")
        dim = space.mesh.topology.dim
        if v.ufl_shape not in ((dim,), (space.mesh.geometry.dim,)):
            raise InputError(
                f"{opening} needs a displacement, and `v` has shape {v.ufl_shape}. To spread a "
                "flow Q over a region, write `Q * ddg.goals.mean(v, region)`."
            )
        if not isinstance(measure, ufl.Measure):
            raise InputError(
                f"The region of {subject} is a {type(measure).__name__}. Pass a measure, such as "
                "ds(2)."
            )
        if (domain := measure.ufl_domain()) and domain.ufl_cargo() is not space.mesh._cpp_object:
            raise InputError(f"The region of {subject} is on another mesh. Use the mesh of `v`.")
        return cls(v, measure, subject, dim)

    @property
    def mesh(self) -> Any:
        """That of the test function."""
        return self.v.ufl_function_space().mesh

    @property
    def name(self) -> str:
        """As in "ds(2)"."""
        tags, kind = self.measure.subdomain_id(), measures.MEASURES[self.measure.integral_type()]
        return kind if tags == "everywhere" else f"{kind}({tags})"

    def cells(self) -> Simplices:
        """The user's, if the region has any part of them. Collective."""
        simplices = read_roughly(self.mesh)
        if not total(simplices.comm, self.weights(simplices).sum()):
            raise InputError(f"The region of {self.subject} is empty. Choose one of the mesh's.")
        return simplices

    def weights(self, simplices: Simplices) -> Floats:
        """How often it counts each cell or side. Collective."""
        return measures.weights(simplices, self.measure, self.subject)

    def constant(self, value: Floats) -> fem.Constant:
        """Unlike a literal, it does not make dolfinx compile a form for each value."""
        return fem.Constant(self.mesh, np.array(value, dtype=float))

    def arm(self, origin: Any) -> Any:
        """x − origin."""
        x = ufl.SpatialCoordinate(self.mesh)
        return ufl.as_vector([x[i] - origin[i] for i in range(self.dim)])

    def work(self, traction: Any) -> ufl.Form:
        """The form of a traction."""
        density = sum(traction[i] * self.v[i] for i in range(self.dim))
        is_inner = self.measure.integral_type() == "interior_facet"
        return (ufl.avg(density) if is_inner else density) * self.measure

    def resultant(self, simplices: Simplices, traction: Any) -> Floats:
        """Its integral, as the reader will find it. Collective."""
        integrals, found = forms.lowered(self.work(traction), self.subject), np.zeros(self.dim)
        parts = forms.read_parts(simplices, integrals, self.subject, {})
        with together(simplices.comm):
            for part in parts:
                for term in pullback.pulled_back(simplices, part, False).terms:
                    sizes = simplices.sizes(part.rows, part.kind != "cell")
                    vertices, rows = self.dim + (part.kind == "cell"), np.arange(len(sizes))
                    whole = np.broadcast_to(np.eye(vertices), (len(sizes), vertices, vertices))
                    means = kinks.project([*term.formulas.values()], rows, whole, sizes, 0).values
                    found[[index[0] for index in term.formulas]] += sizes @ means[:, 0]
        return total(simplices.comm, found)


@dataclass(frozen=True)
class LinearTraction:
    """The traction of least norm with a resultant. It is a rigid motion.

    Attributes:
        at: a point on the line of the force; `None` for the centroid.
        couple: `(3,)`.
    """

    region: Region
    force: Floats
    at: Floats | None
    couple: Floats

    def form(self) -> ufl.Form:
        """Its work. Collective."""
        region, dim = self.region, self.region.dim
        fitted = derived_constant(region.cells(), self._fitted)
        traction, centroid = fitted[0, :], fitted[1, :]
        words = f"a force of {messages.vector(self.force)} on {region.name}, through "
        words += "its centroid" if self.at is None else messages.point(self.at)
        if self.at is not None or self.couple.any():
            arm = region.arm(centroid)
            traction += ufl.as_vector([ufl.dot(fitted[2 + i, :], arm) for i in range(dim)])
        if self.couple.any():
            size = f"{self.couple[2]:.6g}" if dim == 2 else messages.vector(self.couple)
            words += f", with a couple of {size}"
        return worded(region.work(traction), fitted, words)

    def _fitted(self, simplices: Simplices) -> Floats:
        """By rows: the mean traction, the centroid, and the traction's gradient. Collective."""
        region, dim = self.region, self.region.dim
        integral = partial(region.resultant, simplices)
        size = integral(region.constant(np.eye(dim)[0]))[0]
        if self.at is None and not self.couple.any():
            return np.vstack([self.force / size, np.zeros(dim)])
        near = simplices.shift[:dim]
        centroid = near + integral(region.arm(region.constant(near))) / size
        arm = region.arm(region.constant(centroid))
        spread = np.pad([integral(arm[i] * arm) for i in range(dim)], (0, 3 - dim))
        lever = np.zeros(dim) if self.at is None else self.at - centroid
        moment = self.couple + np.cross(
            np.pad(lever, (0, 3 - dim)), np.pad(self.force, (0, 3 - dim))
        )
        inertia = np.trace(spread) * np.eye(3) - spread
        spin = np.linalg.solve(inertia, moment) if dim == 3 else moment / inertia[2, 2]
        return np.array([self.force / size, centroid, *np.cross(spin, np.eye(3)).T[:dim, :dim]])
