"""The exceptions of the package. Collective calls raise them on every rank."""


class DDGoalError(Exception):
    """Base of every error that this package raises. The message names the cause and a way out.

    It is raised itself for a file that cannot be written, a field asked of a `ResultNumbers`, a
    missing Matplotlib or Gmsh, or another rank's exception.
    """


class InputError(DDGoalError, ValueError):
    """An argument or a loaded file is wrong, or the problem that it states has no solution."""


class UnsupportedError(DDGoalError):
    """The problem cannot be certified or is too large, or dolfinx is missing or too old."""


class TooCurvedError(InputError):
    """Splitting does not make some curved cells sound."""


class CertificationError(DDGoalError):
    """A computation contradicted itself or gave numbers that are not finite."""


class TooLargeError(UnsupportedError):
    """A mesh needs more memory than there is, or more unknowns than a rank can number."""


class OtherRankError(DDGoalError):
    """Another rank raised an exception that is not one of ours. The message names it."""


class OtherRankInterrupted(OtherRankError):
    """That exception was a `KeyboardInterrupt`."""


class OtherRankOutOfMemory(OtherRankError):
    """That rank ran out of memory."""
