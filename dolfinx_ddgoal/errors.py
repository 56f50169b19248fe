"""The exceptions of the package. Collective calls raise them on every rank."""


class DDGoalError(Exception):
    """Base of every error that this package raises. The message names the cause and a way out."""


class InputError(DDGoalError, ValueError):
    """An argument is wrong, or the problem that it states has no solution."""


class UnsupportedError(DDGoalError):
    """The problem makes sense, but lies outside what can be certified."""


class CertificationError(DDGoalError):
    """A computation contradicted itself, so no interval is returned."""
