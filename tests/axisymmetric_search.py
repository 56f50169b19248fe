"""The seeded problems of `search_tools`, revolved about the x axis."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.gallery.regions import plane

from search_tools import Problem


@dataclass
class Weighted:
    """A measure with the weight."""

    weight: ufl.core.expr.Expr
    measure: ufl.Measure

    def __rmul__(self, integrand):
        return integrand * self.weight * self.measure


class RevolvedProblem(Problem):
    """It reaches the axis, or has a bore that is tiny, as wide as the wall, or far wider."""

    def _mesh(self, cell, order, material):
        msh = super()._mesh(cell, order, material)
        self.bore = self.dice.one_of(0.0, 0.0, 0.0, 0.0, 2.0**-10, 0.5, 16.0)
        self.factor = self.dice.one_of(1.0, 2 * np.pi)
        msh.geometry.x[:, 1] += self.bore
        # The data keep their place in the body.
        affine = self.dice.affine
        self.dice.affine = lambda size=1.0: self._in_body(affine(size))
        self.tags.append(f"bore {self.bore}")
        return msh

    def _in_body(self, function):
        return lambda x: function([x[0], x[1] - self.bore])

    def _solution(self, supports):
        dice, self.weight = self.dice, self.factor * self.x[1]
        self.dx = Weighted(self.weight, self.dx)
        axial, radial, level = dice.field(), dice.field(), dice.one_of(0.0, 0.75)
        self.is_held, self.bcs = supports != "unsupported", []
        held = {"clamped": range(self.width), "rollers": [0]}.get(supports, [])
        for k in held:
            part = self.V if self.scalar else self.V.sub(k)
            self.bcs.append(fem.dirichletbc(level * (1 - k), self.dofs(part, plane(0, 0)), part))
        self.tags.append(supports)

        def parts(m, x):
            if self._layers:
                return [level + self._layers[1](m, x), 0 * x[0]][: self.width]
            own = [f(m, x) * (x[0] if k in held else 1) for k, f in enumerate((axial, radial))]
            return [level + own[0], x[1] * own[1] / (1 + self.bore)][: self.width]

        self._parts, own = parts, parts(ufl, self.x)
        self.exact = own[0] if self.scalar else ufl.as_vector(own)

    def _material(self, kind):
        """The plane's law, plus a stiffness against the hoop strain and some of the others."""
        super()._material(kind)
        if self.scalar:
            return
        modulus, modulus_at = self._coefficient("constant" if kind == "constant" else "graded")
        a, b, c = (self.dice.number(-1, 1) for _ in range(3))
        self._mix, in_plane = ufl.as_matrix([[a, c], [c, b]]), self._density
        self._hoop = lambda u: modulus * (u[1] / self.x[1] + ufl.inner(self._mix, ufl.grad(u)))

        def density(rule, gradient):
            strain = np.einsum("ij,ijq->q", [[a, c], [c, b]], gradient)
            strain += self._at(rule.x)[1] / rule.x[1]
            return in_plane(rule, gradient) + modulus_at(rule) * strain**2

        self._density = density

    def _region(self, place, is_part):
        dim, entities, measure = super()._region(place, is_part)
        return dim, entities, Weighted(self.weight, measure)

    def _add_spring(self):
        """One on a part of the boundary may lie on the axis alone, where it holds nothing."""
        was_held = self.is_held
        super()._add_spring()
        self.is_held = was_held or (self.is_held and "part of ds" not in self.tags[-1])

    def _forms(self):
        super()._forms()
        if not self.scalar:
            strain = self.v[1] / self.x[1] + ufl.inner(self._mix, ufl.grad(self.v))
            self.a += self._hoop(self.u) * strain * self.dx
            self.L += self._hoop(self.exact) * strain * self.dx

    def load_of(self, exact):
        stress = self.stress(exact)
        force = -ufl.div(self.weight * stress) / self.weight
        traction = ufl.inner(ufl.dot(stress, self.n), self.v) * self.weight * ufl.ds
        return ufl.inner(force, self.v) * self.dx + traction

    def _rule(self, dim, entities, degree):
        rule = super()._rule(dim, entities, degree)
        return replace(rule, weights=rule.weights * self.factor * rule.x[1])
