"""Sets the process up for many small matrix operations."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.linalg  # noqa: F401  (a BLAS can be limited only once it is loaded)
from threadpoolctl import ThreadpoolController

_thread_pools = cache(ThreadpoolController)  # finding them takes milliseconds


@contextmanager
def small_matrices() -> Iterator[None]:
    """One BLAS thread: NumPy and SciPy each bring a pool, and the two spin against each other."""
    # Once it has freed a large array, glibc keeps freed memory, which spares each temporary its page faults.
    np.empty(30_000_000, np.uint8)
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield
