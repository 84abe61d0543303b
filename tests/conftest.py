import gc
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side on small matrices, so more threads would only wait on each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Many tests and pages compile the same networks, each in a process of its own.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(2**29))  # which also locks it
settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # and so does one under nohup


def pytest_collection_finish():
    gc.freeze()  # so that no later collection walks through all the modules again


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
