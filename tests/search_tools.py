"""Seeded manufactured problems that mix springs, graded materials, smooth data and curved cells.

Each term is written twice: in UFL for the package, and in NumPy for the exact value. A *field* is a
function of `(m, x)`, where `m` is either module. Its numbers have few bits, so that UFL rounds
nothing when it differentiates.
"""

import math
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.regions import plane

from curved_tools import DIM, Body, slope
from solver_tools import comm


@dataclass
class Rule:
    """Quadrature on cells or facets. The last axis of each array runs over all their points."""

    x: np.ndarray
    weights: np.ndarray
    normal: np.ndarray
    cells: np.ndarray
    points: np.ndarray  # `(entities, points, dim)` in the reference cell

    def values(self, function):
        space = function.function_space
        flat = self.points.reshape(-1, self.points.shape[2])
        table = space.element.basix_element.tabulate(0, flat)[0, :, :, 0]
        nodal = function.x.array[space.dofmap.list[self.cells]]
        return np.sum(table * np.repeat(nodal, self.points.shape[1], axis=0), axis=1)

    def integral(self, density):
        return math.fsum(comm.allgather(np.sum(self.weights * density)))


@cache
def gauss(cell_type, degree):
    return basix.make_quadrature(cell_type, degree, basix.QuadratureType.gauss_jacobi)


def rule_on(msh, dim, entities, degree):
    element, top = msh.ufl_domain().ufl_coordinate_element().basix_element, msh.topology.dim
    points, weights = gauss(basix.cell.subentity_types(element.cell_type)[dim][0], degree)
    cells, local = entities, np.zeros(len(entities), dtype=int)
    if dim < top:
        to_cells, to_facets = (msh.topology.connectivity(*d) for d in [(dim, top), (top, dim)])
        cells = to_cells.array[to_cells.offsets[entities]]
        facets = to_facets.array.reshape(-1, len(basix.topology(element.cell_type)[dim]))
        local = np.argmax(facets[cells] == entities[:, None], axis=1)
    corners = basix.geometry(element.cell_type)[basix.topology(element.cell_type)[dim], :]
    edges = corners[:, 1 : dim + 1] - corners[:, :1]
    points = corners[:, :1] + points @ edges
    tables = np.array([element.tabulate(1, own)[..., 0] for own in points])
    mapped = tables[local] @ msh.geometry.x[compat.geometry_nodes(msh)[cells], None, :top].swapaxes(
        1, 2
    )
    tangents = np.einsum("eti,eiqa->taeq", edges[local], mapped[:, 1:]).reshape(dim, top, -1)
    turned = np.cross(*tangents[:2], axis=0) if top == 3 else tangents[0, ::-1] * [[1], [-1]]
    normal = turned if dim < top else np.sum(turned * tangents[-1], axis=0)[None]
    size = np.linalg.norm(normal, axis=0)
    x = mapped[:, 0].reshape(-1, top).T
    return Rule(x, size * np.tile(weights, len(cells)), normal / size, cells, points[local])


class Dice:
    def __init__(self, seed, dim):
        self.rng, self.dim = np.random.default_rng(seed), dim
        # Steep data on a coarse mesh test the remainders, and gentle data nearly attain the bound.
        # In 3D steep data take long to enclose.
        self.steepness = self.one_of(1.0, 0.5, 0.25) if dim == 2 else 0.25

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share):
        return self.rng.random() < share

    def number(self, low, high):
        return round(16 * self.rng.uniform(low, high)) / 16

    def affine(self, size=1.0):
        """Zero near the middle of the body, and at most `size` steep along each axis."""
        slopes = [self.number(size / 4, size) * self.one_of(-1, 1) for _ in range(self.dim)]
        slopes = [self.steepness * s for s in slopes]
        return lambda x: sum(s * (x[i] - 0.5) for i, s in enumerate(slopes))

    def polynomial(self, degree):
        factors = [(self.number(-1, 1), self.affine(1.5)) for _ in range(degree)]
        return lambda m, x: math.prod(shift + factor(x) for shift, factor in factors)

    def smooth(self):
        s, t = self.affine(2), self.affine(2)
        entire = [
            lambda m, x: m.sin(2 * s(x) + 1) * m.exp(t(x) / 2),
            lambda m, x: m.exp(-(s(x) ** 2)) + m.cos(t(x)),
        ]
        with_poles = [
            lambda m, x: (1 + t(x)) / (2 + s(x) ** 2),
            lambda m, x: m.sqrt(2 + s(x) ** 2) * m.tanh(t(x) / 2 + 0.25),
        ]
        return self.one_of(*entire, *with_poles * (self.dim == 2))

    def field(self):
        return self.smooth() if self.chance(0.5) else self.polynomial(self.one_of(1, 2, 3))

    def positive(self):
        """With a contrast of up to a few hundred."""
        s = self.affine(self.one_of(0.5, 1.5, 3))
        return self.one_of(
            lambda m, x: m.exp(s(x)),
            lambda m, x: 1.125 + m.sin(2 * s(x)),
            lambda m, x: 4 / (4 + s(x) ** 2),
            lambda m, x: 0.125 + s(x) ** 2,
        )

    def layers(self):
        """A modulus k and a displacement u with k u′ = 1, so that the load has no remainder."""
        depth, rate = self.number(0.25, 0.875), 16 * self.steepness * self.one_of(0.5, 1.0)
        if self.dim == 3:
            depth, rate = depth / 2, rate / 2  # steeper ones on six cells are refused
        return (
            lambda m, x: 1 / (1 + depth * m.cos(rate * x[0])),
            lambda m, x: x[0] + depth / rate * m.sin(rate * x[0]),
        )

    def direction(self, varies):
        parts = [
            (self.number(0.5, 1.5), self.affine(), self.one_of(-1, 1)) for _ in range(self.dim)
        ]
        return lambda x: [sign * (c + s(x) if varies else c + 0 * x[0]) for c, s, sign in parts]


class Problem(Body):
    """One draw. `tags` says what it is made of."""

    def __init__(self, seed, kinds):
        """`kinds` is `{(cell, order, is scalar, degree): its weight}`."""
        odds = np.array(list(kinds.values())) / sum(kinds.values())
        kind = list(kinds)[np.random.default_rng([seed, 1]).choice(len(kinds), p=odds)]
        cell, order, scalar, degree = kind
        self.dice = dice = Dice(seed, DIM[cell])
        self.tags = [cell, f"order {order}", "diffusion" if scalar else "elasticity", f"p={degree}"]
        self.width = 1 if scalar else DIM[cell]
        material = dice.one_of("constant", "graded", "graded", "moduli", "fibres", "Function")
        self._layers = dice.layers() if dice.chance(0.15) else None
        material = "layers" if self._layers else material
        super().__init__(self._mesh(cell, order, material), degree, scalar)
        self._solution(dice.one_of("clamped", "rollers", "unsupported"))
        self._material(material)
        self.springs = []
        for _ in range(dice.one_of(0, 1, 1, 2) if self.bcs else dice.one_of(1, 1, 2)):
            self._add_spring()
        self._forms()
        self._goals()
        self.options = self._options(degree if order == 1 else None)

    def __str__(self):
        options = {name: own for name, own in self.options.items() if name not in ("u", "given")}
        return f"{', '.join(self.tags)}, {options}"

    def exact_values(self, degree):
        rule = self._rule(self.dim, self._owned(self.dim), degree)
        u = self._at(rule.x)
        gradient = np.stack([slope(self._at, axis)(rule.x) for axis in range(self.dim)], axis=1)
        values = {"load": rule.integral(self._density(rule, gradient))}
        for dim, entities, _, density in self.springs:
            own = self._rule(dim, entities, degree)
            values["load"] += own.integral(density(own, self._at(own.x)))
        values["weighted"] = rule.integral(self._goal_density(rule.x, u, gradient))
        return values

    def _rule(self, dim, entities, degree):
        return rule_on(self.msh, dim, entities, degree)

    def _mesh(self, cell, order, material):
        """The unit box, distorted so that the planes through the origin stay."""
        dice, dim = self.dice, DIM[cell]
        counts = [dice.one_of(1, 2, 2, 3) if dim == 2 else 1 for _ in range(dim)]
        counts[1] += dim == 3 and order == 1 and dice.chance(0.5)
        self.count = math.prod(counts) * {"triangle": 2, "tetrahedron": 6}.get(cell, 1)
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        size = dice.one_of(0.03, 0.1, 0.15) if dim == 2 else 0.03
        if (cell, order, material) == ("quadrilateral", 1, "Function"):
            size = 0.0  # only on parallelograms is a Function a polynomial
        waves, phase = dice.rng.uniform(-2, 2, (dim, dim)), dice.rng.uniform(0, 6, (dim, 1))
        self.tags.append(f"{counts} bent by {size}")
        box = create(comm, *counts, mesh.CellType[cell])
        msh = bent(box, order, lambda x: x.round(14) * (1 + size * np.sin(waves @ x + phase)))
        msh.topology.create_connectivity(dim - 1, dim)
        return msh

    def _solution(self, supports):
        dice = self.dice
        fields = [dice.field() for _ in range(self.width)]
        level = dice.one_of(0.0, 0.0, 0.75)
        self.bcs = {"clamped": self.clamp, "rollers": self._rollers, "unsupported": list}[
            supports
        ]()
        for bc in self.bcs:
            bc.g.x.array[:] = level
        self.is_held = bool(self.bcs)
        self.tags.append(supports)
        axes = range(self.width) if supports == "rollers" else [0] * self.width

        def parts(m, x):
            if self._layers:
                return [level + self._layers[1](m, x)] + [level + 0 * x[0]] * (self.width - 1)
            pairs = zip(fields, axes, strict=True)
            return [level + f(m, x) * (x[axis] if self.bcs else 1) for f, axis in pairs]

        self._parts, own = parts, parts(ufl, self.x)
        self.exact = own[0] if self.scalar else ufl.as_vector(own)

    def _rollers(self):
        if self.scalar:
            return self.clamp()
        found = []
        for axis in range(self.dim):
            part, (own, _) = self.V.sub(axis), self.V.sub(axis).collapse()
            dofs = self.dofs((part, own), lambda x, axis=axis: np.isclose(x[axis], 0))
            found.append(fem.dirichletbc(fem.Function(own), dofs, part))
        return found

    def _at(self, x):
        return np.array(self._parts(np, x))

    def _coefficient(self, kind):
        """A positive scalar in UFL, and as a function of a rule."""
        if kind == "constant":
            value = self.dice.number(0.5, 2)
            return value, lambda rule: value
        field = self._layers[0] if kind == "layers" else self.dice.positive()
        if kind != "Function":
            return field(ufl, self.x), lambda rule: field(np, rule.x)
        element = self.dice.one_of(("Lagrange", 1), ("Lagrange", 2), ("DG", 1))
        function = fem.Function(fem.functionspace(self.msh, element))
        # An interpolant of degree 2 stays positive while the values are within a factor of 2.
        squeeze = (lambda f: 1 + f / (1 + f)) if element[1] == 2 else (lambda f: f)
        function.interpolate(lambda x: squeeze(field(np, x)))
        function.x.scatter_forward()
        self.tags.append("{} {}".format(*element))
        return function, lambda rule: rule.values(function)

    def _material(self, kind):
        """An isotropic law, plus fibres along a direction."""
        dice = self.dice
        self.tags.append(f"material {kind}")
        mu, mu_at = self._coefficient(kind)
        lame, lame_at = self._coefficient(kind) if kind == "moduli" else (mu, mu_at)
        ratio = dice.one_of(0.5, 1.5, 24.0)
        fibres = dice.one_of(1.0, 8.0) * (kind == "fibres" or dice.chance(0.2))
        along = dice.direction(varies=kind == "fibres")

        def stress(u):
            d, strain = ufl.as_vector(along(self.x)), ufl.grad(u)
            if self.scalar:
                return mu * strain + fibres * ufl.dot(d, strain) * d
            strain = ufl.sym(strain)
            isotropic = 2 * mu * strain + ratio * lame * ufl.tr(strain) * ufl.Identity(self.dim)
            return isotropic + fibres * ufl.dot(d, strain * d) * ufl.outer(d, d)

        def density(rule, gradient):
            d = np.array(along(rule.x))
            if self.scalar:
                squares, stretch = np.sum(gradient[0] ** 2, axis=0), np.sum(d * gradient[0], axis=0)
                return mu_at(rule) * squares + fibres * stretch**2
            squares = np.sum((gradient + gradient.swapaxes(0, 1)) ** 2, axis=(0, 1)) / 2
            isotropic = mu_at(rule) * squares + ratio * lame_at(rule) * np.trace(gradient) ** 2
            return isotropic + fibres * np.einsum("iq,ijq,jq->q", d, gradient, d) ** 2

        self.stress, self._density = stress, density

    def _owned(self, dim):
        return np.arange(self.msh.topology.index_map(dim).size_local, dtype=np.int32)

    def _region(self, place, is_part):
        """The dimension, owned entities and measure of a place, or of its part below a plane."""
        dim, topology = self.dim - (place != "dx"), self.msh.topology
        entities = self._owned(dim)
        if place != "dx":
            is_outer = np.isin(entities, mesh.exterior_facet_indices(topology))
            entities = entities[is_outer == (place == "ds")]
        if not is_part:
            return dim, entities, ufl.Measure(place, self.msh)
        index = topology.index_map(dim)
        every = np.arange(index.size_local + index.num_ghosts, dtype=np.int32)
        topology.create_connectivity(dim, self.dim)
        height = mesh.compute_midpoints(self.msh, dim, every) @ self.dice.rng.normal(size=3)
        heights = np.concatenate(comm.allgather(height[entities]))
        below = height <= np.median(heights) + 1e-9
        tags = mesh.meshtags(self.msh, dim, every, below.astype(np.int32))
        return dim, entities[below[entities]], ufl.Measure(place, self.msh, subdomain_data=tags)(1)

    def _add_spring(self):
        """k (α u·v + (u·d)(v·d)), where d is the normal, a field or nothing."""
        dice = self.dice
        place, is_part = (
            dice.one_of("dx", "ds", "ds", "dS" if self.count > 1 else "dx"),
            dice.chance(0.4),
        )
        shapes = ["scalar", "tensor", "one way"] + ["normal"] * 2 * (place != "dx")
        shape = "scalar" if self.scalar else dice.one_of(*shapes)
        power = int(dice.rng.integers(-8, 9) if dice.chance(0.5) else dice.rng.integers(-1, 4))
        size = fem.Constant(self.msh, 10.0**power)
        kind = dice.one_of("constant", "graded")
        k, k_at = self._coefficient(kind)
        along = dice.direction(varies=dice.chance(0.5))
        everywhere = {"scalar": 1.0, "tensor": 0.25}.get(shape, 0.0)
        dim, entities, measure = self._region(place, is_part)

        def form(u):
            d = self.n if shape == "normal" else ufl.as_vector(along(self.x))
            product = everywhere * ufl.inner(u, self.v)
            if shape != "scalar":
                product += ufl.dot(u, d) * ufl.dot(self.v, d)
            return size * (ufl.avg(k * product) if place == "dS" else k * product) * measure

        def density(rule, u):
            d = rule.normal if shape == "normal" else np.array(along(rule.x))
            product = everywhere * np.sum(u**2, axis=0)
            if shape != "scalar":
                product += np.sum(u * d, axis=0) ** 2
            return 10.0**power * k_at(rule) * product

        self.springs.append((dim, entities, form, density))
        self.is_held |= everywhere > 0 or (shape, place, is_part) == ("normal", "ds", False)
        self.tags.append(f"{kind} {shape} spring 1e{power} on {'part of ' * is_part}{place}")

    def _forms(self):
        def work(u):
            return ufl.inner(self.stress(u), ufl.grad(self.v)) * self.dx

        # Where the material jumps, a body force and outer tractions are not the whole load.
        is_weak = self.dice.chance(0.4) or "DG 1" in self.tags
        self.tags.append("prestress" if is_weak else "forces")
        self.a, self.L = work(self.u), work(self.exact) if is_weak else self.load_of(self.exact)
        for *_, form, _ in self.springs:
            self.a, self.L = self.a + form(self.u), self.L + form(self.exact)

    def _goals(self):
        """The exact value of the load lies near an end of its interval, if the bound is sharp."""
        weight = self.dice.field()
        i, j = self.dice.rng.integers([self.width, self.dim]).tolist()
        # A body that may be free to move takes only goals that ignore the motion.
        on_values = self.is_held and self.dice.chance(0.5)
        if on_values:
            weighed = self.v if self.scalar else self.v[i]
        else:
            weighed = self.v.dx(j) if self.scalar else ufl.sym(ufl.grad(self.v))[i, j]
        self.tags.append(f"goal on {'values' if on_values else 'gradients'}")
        self.other_load = weight(ufl, self.x) * weighed * self.dx
        self.goals = {"load": self.L, "weighted": self.other_load}

        def density(x, u, gradient):
            strain = gradient[0, j] if self.scalar else (gradient[i, j] + gradient[j, i]) / 2
            return weight(np, x) * (u[i] if on_values else strain)

        self._goal_density = density

    def _options(self, degree):
        dice = self.dice
        options = {
            "method": dice.one_of("bdd", "feti"),
            "subdomains": min(self.count, dice.one_of(1, 2, 3, 4, 5)),
            "recovery": dice.one_of("star", "star", "star", "eet"),
        }
        options |= dice.one_of(
            {"max_iterations": 0}, {"max_iterations": 1}, {}, {"solver_rtol": 1e-8}
        )
        if self.dim == 2 and dice.chance(0.25):
            richer = [{"enrich": {0: degree + 1}}] if degree in (1, 2) else []
            options |= dice.one_of({"refine": {0: 1}}, *richer)
        return options


class PeriodicProblem(Problem):
    """A draw that is periodic along some axes. Its material, springs and loads need not be."""

    def _mesh(self, cell, order, material):
        """The unit box, distorted alike in each period. The other planes through 0 stay."""
        dice, dim = self.dice, DIM[cell]
        self.axes = [k for k in range(bool(self._layers), dim) if dice.chance(0.6)] or [dim - 1]
        counts = [dice.one_of(1, 2, 3, 3) if dim == 2 else 1 for _ in range(dim)]
        self.count = math.prod(counts) * {"triangle": 2, "tetrahedron": 6}.get(cell, 1)
        size = dice.one_of(0.02, 0.05) if dim == 2 else 0.02
        size *= (cell, order, material) != ("quadrilateral", 1, "Function")
        self._is_wavy = dim == 2 and dice.chance(0.5)
        waves, phase = dice.rng.uniform(-2, 2, (dim, dim)), dice.rng.uniform(0, 6, (dim, 1))
        self.tags.append(f"{counts} bent by {size}, periodic along {self.axes}")
        self.tags.append("wavy seams" if self._is_wavy else "flat seams")

        def distorted(x):
            x, reach = x.round(14), x.round(14)
            reach[self.axes] = 1.0 if self._is_wavy else (2 * x * (1 - x))[self.axes]
            return x + size * reach * np.sin(waves @ self._wrapped(np, x) + phase)

        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        msh = bent(create(comm, *counts, mesh.CellType[cell]), order, distorted)
        msh.topology.create_connectivity(dim - 1, dim)
        return msh

    def _wrapped(self, m, x):
        """Coordinates that agree at a point of a periodic facet and at its image."""

        def wrap(s):
            return 0.5 + m.sin(2 * np.pi * s + 1) / 4 if self._is_wavy else 0.25 + 2 * s * (1 - s)

        return [wrap(x[k]) if k in self.axes else x[k] for k in range(self.dice.dim)]

    def _solution(self, supports):
        dice, others = self.dice, [k for k in range(self.dim) if k not in self.axes]
        supports = supports if others and not self._layers else "unsupported"
        # Smooth functions of the wrapped coordinates would take long to enclose.
        fields = [dice.polynomial(dice.one_of(1, 4 - self.dim)) for _ in range(self.width)]
        level = dice.one_of(0.0, 0.75)
        held = {"clamped": range(self.width), "rollers": [dice.rng.integers(self.width)]}
        held = held.get(supports, [])
        self.bcs, self.is_held = [], len(held) == self.width
        for k in held:
            part = self.V if self.scalar else self.V.sub(k)
            self.bcs.append(fem.dirichletbc(level, self.dofs(part, plane(others[0], 0)), part))
        self.tags.append(supports)

        def parts(m, x):
            if self._layers:
                return [level + self._layers[1](m, x)] + [level + 0 * x[0]] * (self.width - 1)
            values = [field(m, self._wrapped(m, x)) for field in fields]
            return [level + f * (x[others[0]] if k in held else 1) for k, f in enumerate(values)]

        self._parts, own = parts, parts(ufl, self.x)
        self.exact = own[0] if self.scalar else ufl.as_vector(own)

    def _add_spring(self):
        if self.dice.chance(0.5):
            super()._add_spring()

    def _forms(self):
        """Opposite loads on the two sides cancel, but only if the solution is periodic."""
        super()._forms()
        outer = mesh.exterior_facet_indices(self.msh.topology)
        arms = mesh.compute_midpoints(self.msh, self.dim - 1, outer)[:, : self.dim] - 0.5
        axis = np.abs(arms).argmax(axis=1)
        face = 2 * axis + (arms[np.arange(len(arms)), axis] > 0)
        tags = mesh.meshtags(self.msh, self.dim - 1, outer, face.astype(np.int32))
        ds = ufl.Measure("ds", self.msh, subdomain_data=tags)
        for k in self.axes:
            v = self.v if self.scalar else self.v[int(self.dice.rng.integers(self.width))]
            pull = (1 + self.x[(k + 1) % self.dim]) * v
            self.L += pull * ds(2 * k) - pull * ds(2 * k + 1)
            self.bcs.append(ddg.supports.periodic(ds(2 * k), ds(2 * k + 1)))


class _Temperature(Problem):
    """A draw of diffusion on the mesh of another."""

    def __init__(self, seed, solid, kind):
        self._solid = solid
        super().__init__(seed, {kind: 1})

    def _mesh(self, cell, order, material):
        self.count = self._solid.count
        return self._solid.msh

    def _coefficient(self, kind):
        is_rational = self.msh.topology.cell_name() == "quadrilateral" and kind == "Function"
        return super()._coefficient("graded" if is_rational else kind)


class HeatedProblem(Problem):
    """A draw with terms in T less its exact value, where T solves a draw of diffusion.

    They vanish for the exact temperature, so the exact values are those without them.
    """

    def __init__(self, seed, kinds):
        super().__init__(seed, kinds)
        dice, element = self.dice, self.msh.ufl_domain().ufl_coordinate_element()
        kind = self.tags[0], element.degree, True, dice.one_of(1, self.V.ufl_element().degree)
        heat = _Temperature(10**6 + seed, self, kind)
        T = fem.Function(heat.V, name="T")
        self.tags.append(f"given ({', '.join(heat.tags[3:])})")

        strain = ufl.grad(self.v) if self.scalar else ufl.sym(ufl.grad(self.v))
        along = ufl.as_vector(dice.direction(varies=dice.chance(0.3))(self.x))
        rate = ufl.dot(along, strain if self.scalar else strain * along)
        rate = rate if self.scalar or dice.chance(0.5) else ufl.tr(strain)
        size = fem.Constant(self.msh, dice.one_of(0.25, 4.0, 64.0))
        factor = size * self._coefficient(dice.one_of("constant", "constant", "graded"))[0]
        region = self._region("dx", dice.chance(0.3))[2]
        self.L += factor * (T - heat.exact) * rate * region

        error = dice.one_of(T - heat.exact, (T - heat.exact).dx(0), 0 * T)
        weighted = ufl.replace(self.other_load, {self.v: self.uh}) + size * error * self.dx
        self.goals = {"load": self.L, "weighted": weighted}
        self.options.pop("refine", None)
        self.options |= {"u": self.uh, "given": {T: (heat.a, heat.L, heat.bcs)}}


class SlidingProblem(Problem):
    """In elasticity. The load has a part along each direction, which the support takes."""

    def _solution(self, kind):
        self._pushes = []
        if kind == "rollers":
            self._on_planes()
        else:
            self._across_directions(is_clamped=kind == "clamped")
        self.exact = ufl.as_vector(self._parts(ufl, self.x))

    def _fields(self, count, factors):
        """To be multiplied by so many linear factors. In 3D, a higher degree could not be read."""
        if self.dim == 2:
            return [self.dice.field() for _ in range(count)]
        self._degree = max(factors, self.dice.one_of(2, 3))
        return [self.dice.polynomial(self._degree - factors) for _ in range(count)]

    def _add_spring(self):
        if self.dim == 2 or self._degree == 2:
            super()._add_spring()

    def _on_planes(self):
        """With the default directions, and some rollers that are a DirichletBC."""
        dice = self.dice
        fields, self.bcs = self._fields(self.dim, 1), self._rollers()
        for axis in [0, *(k for k in range(1, self.dim) if dice.chance(0.7))]:
            self.bcs[axis] = ddg.supports.sliding(self.side(axis))
            self._pushes.append((self.side(axis), self.n))
        self._parts = lambda m, x: [f(m, x) * x[axis] for axis, f in enumerate(fields)]
        self.is_held = True
        self.tags.append("sliding planes")

    def _across_directions(self, is_clamped):
        """The solution is at right angles to one or two directions, all over the body."""
        dice, dim = self.dice, self.dim
        degree = dice.one_of(0, 1, 1, 2)
        along = self._direction(degree)
        second = dice.one_of(None, None, "sliding", "DirichletBC") if dim == 3 else None
        fields = self._fields(3, degree + is_clamped)
        # The values on the clamped face must be those of its polynomials.
        is_exact = degree == 0 or (degree == 1 and self.tags[1] == "order 1")
        is_exact &= degree == 0 or self.tags[0] != "quadrilateral"
        level = dice.one_of(0.0, 0.75) * is_exact

        def parts(m, x):
            d = [*along(x), 0.0][:3]
            b = [level + f(m, x) * (x[0] if is_clamped else 1) for f in fields]
            b = b if dim == 3 and not second else [0.0, 0.0, b[2]]
            return [d[i - 2] * b[i - 1] - d[i - 1] * b[i - 2] + 0 * x[0] for i in range(dim)]

        self._parts, self.is_held = parts, is_clamped
        values = fem.Function(self.V)
        values.interpolate(lambda x: np.array(parts(np, x * [[0], [1], [1]])))
        self.bcs = [fem.dirichletbc(values, self.dofs(self.V, plane(0, 0)))] * is_clamped
        _, facets, region = self._region("ds", dice.chance(0.7))
        self.bcs.append(ddg.supports.sliding(region, along(self.x)))
        self._pushes.append((region, ufl.as_vector(along(self.x))))
        if second == "sliding":
            self.bcs.append(ddg.supports.sliding(region, (0, 0, 1)))
        elif second:
            self.bcs.append(
                fem.dirichletbc(0.0, self.dofs(self.V.sub(2), plane(1, 0)), self.V.sub(2))
            )
        count = comm.allreduce(len(facets))
        self.tags.append(
            f"{count} facets slide, degree {degree}, {second=}, {is_clamped=}, {level=}"
        )

    def _direction(self, degree):
        dice = self.dice
        parts = [
            (dice.number(0.75, 1.5) * dice.one_of(-1, 1), dice.affine(0.5), dice.affine(0.5))
            for _ in range(self.dim)
        ]
        return lambda x: [c + (degree > 0) * s(x) * (1 + (degree > 1) * t(x)) for c, s, t in parts]

    def _forms(self):
        super()._forms()
        for region, direction in self._pushes:
            pressure = self.dice.polynomial(self.dice.one_of(0, 1, 2))(ufl, self.x)
            self.L += pressure * ufl.dot(direction, self.v) * region

    def _options(self, degree):
        options = super()._options(degree)
        return {key: options[key] for key in options.keys() - {"recovery", "refine", "enrich"}}
