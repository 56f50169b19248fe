"""What `bcs` may hold: dolfinx's conditions, and the supports of `ddg.supports`."""

from dolfinx import fem


class Support:
    """A condition of our own. Each kind has a reader, which picks its own out of `bcs`."""


Condition = fem.DirichletBC | Support
