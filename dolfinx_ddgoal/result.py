"""Results, from a solve or from a folder."""

from os import PathLike

from dolfinx_ddgoal.presentation.record import numbers_of
from dolfinx_ddgoal.presentation.record_file import read_record
from dolfinx_ddgoal.presentation.results import Result, ResultNumbers

__all__ = ["Result", "ResultNumbers", "load"]


def load(folder: str | PathLike[str]) -> ResultNumbers:
    """The numbers of a saved result. They print and plot. Not collective.

    Args:
        folder: what `Result.save` was given, or the path of the `result.json` in it.

    Raises:
        InputError: the file is missing or damaged, or is not a saved result.
        UnsupportedError: a later version wrote it, in a format that this one does not know.

    Example:
        result.save("gamma")
        saved = ddg.load("gamma")
        print(saved.lower, saved.upper)
    """
    return ResultNumbers(**numbers_of(read_record(folder)))
