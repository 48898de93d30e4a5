"""One BLAS thread in this process while local workers use the other cores."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class BlasLimit:
    """The limit belongs to the whole process, so among solves that overlap the first sets it and
    the last lifts it."""

    _lift: Callable[[], None]  # set by the first user

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep BLAS to one thread for the length of a `with` block."""
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._lift = threadpool_limits(1, user_api="blas").restore_original_limits
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._lift()


BLAS_LIMIT = BlasLimit()
