"""Hidden folders for files that are being written, and the clearing of those that a kill left."""

import fcntl
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Where a draft keeps the files that it replaces, until all of its own are in place.
EARLIER = "earlier"
_PREFIX, _LOCK = ".saving-", "lock"
_OURS = _PREFIX + "[a-z0-9_]" * 8
# A folder that has had no lock for this many seconds is not about to get one.
_GRACE = 60


@contextmanager
def draft_in(place: Path) -> Iterator[Path]:
    """A hidden folder, from which files reach `place` by renaming."""
    is_new = not place.exists()
    place.mkdir(exist_ok=True)
    clear_abandoned(place)
    draft = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=place))
    try:
        with _locked(draft):
            yield draft
    finally:
        if not _has_earlier_files(draft):
            shutil.rmtree(draft, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                place.rmdir()  # succeeds only if nothing was saved


def clear_abandoned(place: Path, *, is_superseded: bool = False) -> None:
    """Remove the drafts that no process is writing.

    Args:
        is_superseded: whether newer files have taken the place of any that a draft set aside.
    """
    for draft in place.glob(_OURS):
        with suppress(OSError):
            if _is_abandoned(draft) and (is_superseded or not _has_earlier_files(draft)):
                shutil.rmtree(draft)


def _has_earlier_files(draft: Path) -> bool:
    """Those that could not be put back are the only copy."""
    return any(draft.glob(f"{EARLIER}/*"))


@contextmanager
def _locked(draft: Path) -> Iterator[None]:
    """Hold a lock, which the system releases however the process ends."""
    with open(draft / "unlocked", "wb") as file:
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(file, fcntl.LOCK_EX)
        os.rename(file.name, draft / _LOCK)
        yield


def _is_abandoned(draft: Path) -> bool:
    try:
        with open(draft / _LOCK, "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except FileNotFoundError:
        return time.time() - draft.stat().st_mtime > _GRACE
    except BlockingIOError:
        return False
    return True
