"""Isotropic linear elasticity in UFL."""

from dataclasses import dataclass

import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

from dolfinx_ddgoal.gallery.regions import constant


def displacements(msh: mesh.Mesh, degree: int) -> tuple[fem.FunctionSpace, Expr, Expr]:
    """The vector Lagrange space, with its trial and test functions. Collective."""
    V = fem.functionspace(msh, ("Lagrange", degree, (msh.geometry.dim,)))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def strain(u: Expr) -> Expr:
    """The symmetric gradient."""
    return ufl.sym(ufl.grad(u))


@dataclass(frozen=True)
class Isotropic:
    """Hooke's law by its Lamé coefficients."""

    lmbda: Expr
    mu: Expr

    @classmethod
    def of(
        cls, msh: mesh.Mesh, E: float = 1.0, nu: float = 0.3, plane_strain: bool = False
    ) -> "Isotropic":
        """From Young's modulus and Poisson's ratio. In 2D the default is plane stress."""
        plane_stress = msh.geometry.dim == 2 and not plane_strain
        lmbda = E * nu / (1 + nu) / (1 - nu if plane_stress else 1 - 2 * nu)
        return cls(constant(msh, lmbda), constant(msh, E / (2 * (1 + nu))))

    def hooke(self, eps: Expr) -> Expr:
        """The stress of a strain."""
        return self.lmbda * ufl.tr(eps) * ufl.Identity(eps.ufl_shape[0]) + 2 * self.mu * eps

    def stress(self, u: Expr) -> Expr:
        """The stress of a displacement."""
        return self.hooke(strain(u))

    def work(self, u: Expr, v: Expr) -> Expr:
        """The integrand of the bilinear form."""
        return ufl.inner(self.stress(u), strain(v))
