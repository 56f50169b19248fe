"""Time by stage, for the benchmarks."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

clock: Callable[[], float] = time.perf_counter
seconds: dict[str, float] = defaultdict(float)
# Called with the running stage's name whenever it gives way to another.
observers: list[Callable[[str], None]] = []
_running: list[str] = []
_since = 0.0


def _switch() -> None:
    global _since
    for name in _running[-1:]:  # a copy, since another thread may end its stage
        seconds[name] += clock() - _since
        for observer in observers:
            observer(name)
    _since = clock()


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Charge a block's time to `name`, less that of the stages inside it."""
    _switch()
    _running.append(name)
    try:
        yield
    finally:
        _switch()
        _running.pop()
