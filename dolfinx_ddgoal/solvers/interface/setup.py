"""Sets up BDD or FETI on a decomposition, and frees their PETSc objects afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader.materials.penalties import penalty_note
from dolfinx_ddgoal.runtime.timing import stage
from dolfinx_ddgoal.solvers.interface.bdd import BDD
from dolfinx_ddgoal.solvers.interface.feti import FETI
from dolfinx_ddgoal.solvers.local.problems import LocalProblems


@contextmanager
def interface_solver(subdomains: Subdomains, options: Options) -> Iterator[BDD | FETI]:
    """The solver at iteration zero. Collective."""
    prefix = options.petsc_options_prefix
    space = subdomains.space
    penalties = penalty_note(subdomains.comm, space.cells, space.integrals.moduli.springs)
    # Freeing a parallel solver is collective, so after a failure the ranks meet first.
    with ExitStack() as stack, together(subdomains.comm):
        with stage("factor"):
            try:
                local = LocalProblems(stack, subdomains, prefix)
                solver = (BDD if options.method == "bdd" else FETI)(stack, local, prefix)
            except InputError as error:
                if penalties:
                    raise InputError(f"{penalties[0]} {error}") from error
                raise
        yield solver
