"""Names the stage under way, so that the benchmarks can measure each."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Called with the running stage's name whenever it gives way to another.
observers: list[Callable[[str], None]] = []
_running: list[str] = []


def _switch() -> None:
    for name in _running[-1:]:  # a copy, since another thread may end its stage
        for observer in observers:
            observer(name)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """A block that counts as `name`, less the stages inside it."""
    _switch()
    _running.append(name)
    try:
        yield
    finally:
        _switch()
        _running.pop()
