"""Keep BLAS to one thread, so that results do not depend on how many workers share a machine."""

import functools
from contextlib import AbstractContextManager
from typing import Any

import threadpoolctl


@functools.cache
def _controller() -> Any:
    return threadpoolctl.ThreadpoolController()  # finding the libraries takes milliseconds


def one_blas_thread() -> AbstractContextManager[object]:
    """The matrices here are small, so more threads would not be faster."""
    limiter: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limiter
