"""Run tasks on a simulator, here or on joblib's workers, with the same results either way.

The bytes go from this process to its own workers and back, never to disk. A plain copy would carry
the state of any generator that the simulator owns, and every task would then replay the same
noise. So each copy gets fresh generators, derived from its task's seed.
"""

import io
import pickle
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import cloudpickle
import gymnasium as gym
import joblib
import numpy as np

from lowrank_rl._failures import Failure
from lowrank_rl.interop.noise import GENERATORS, GLOBALS

_ERRORS = "error", "route_error"


class UnpicklableError(TypeError):
    """The simulator cannot be sent to a worker."""


def run(
    work: Callable[[Any, Any], Any],
    simulator: Any,
    tasks: Iterable[tuple[int, Any]],
    n_jobs: int,
    shared: Sequence[Any] = (),
) -> Iterator[Any]:
    """Yield `work(simulator, task)` for each `(seed, task)`, in order.

    Args:
        work: Never raises. It returns a dataclass, whose `error` is `None` if all went well.
        simulator: Each task on a worker unpacks its own copy, so threads share no state.
        tasks: After an error none is started, but those under way arrive, as they are paid for.
        n_jobs: With 1 they run here.
        shared: Parts of the simulator that tasks and results may refer to.
    """
    failed = False
    waiting = (task for task in tasks if not failed)
    results = (work(simulator, task) for _, task in waiting)
    if n_jobs != 1:
        packed = _packed_whole((simulator, shared))
        parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
        sent = (joblib.delayed(_work)(work, packed, pack(x, shared), seed) for seed, x in waiting)
        results = (
            replace(unpack(result, 0, shared), **{k: v.error() for k, v in failures.items()})
            for result, failures in parallel(sent)
        )
    for result in results:
        failed = failed or result.error is not None
        yield result


def _work(
    work: Callable[[Any, Any], Any], packed: bytes, task: bytes, seed: int
) -> tuple[bytes, dict[str, Failure]]:
    simulator, shared = unpack(packed, seed)
    result = work(simulator, unpack(task, seed, shared))
    failures = {name: Failure.of(e) for name in _ERRORS if (e := getattr(result, name, None))}
    return pack(replace(result, **dict.fromkeys(failures)), shared), failures


def _packed_whole(simulator: Any) -> bytes:
    try:
        try:
            return pack(simulator)
        except Exception:  # such as Box2D, which its constructor builds anew
            return pack(simulator, as_it_is=False)
    except Exception as error:
        raise UnpicklableError(f"cannot be sent to a worker ({error})") from error


def pack(item: Any, shared: Sequence[Any] = (), as_it_is: bool = True) -> bytes:
    """Serialise, leaving out generators and what is `shared`. A view stays a view of its array."""
    generators: dict[int, int] = {}
    places = {id(each): place for place, each in enumerate(shared)}

    class Packer(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, item: Any) -> tuple[str, int] | None:
            if id(item) in places:
                return "shared", places[id(item)]
            for name, common in GLOBALS.items() if isinstance(item, GENERATORS) else ():
                if item is common:
                    return name, -1
            if type(item) not in GENERATORS:
                return None
            return type(item).__name__, generators.setdefault(id(item), len(generators))

        def reducer_override(self, item: Any) -> Any:
            if as_it_is and isinstance(item, gym.utils.EzPickle):  # or it would be built anew
                return object.__new__, (type(item),), vars(item), None, None, _fill
            base = item.base if type(item) is np.ndarray and item.size else None
            if type(base) is np.ndarray and base.flags.forc and not base.dtype.hasobject:
                offset = item.ctypes.data - base.ctypes.data
                return _view, (base, item.shape, item.dtype, offset, item.strides)
            return super().reducer_override(item)

    Packer(buffer := io.BytesIO(), 4).dump(item)  # protocol 5 would turn every array into a view
    return buffer.getvalue()


def unpack(packed: bytes, seed: int, shared: Sequence[Any] = ()) -> Any:
    """Undo `pack`."""
    made: dict[int, Any] = {}

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, key: Any) -> Any:
            kind, number = key
            if kind == "shared" or kind in GLOBALS:
                return shared[number] if kind == "shared" else GLOBALS[kind]
            rng = np.random.default_rng([seed, number + 1])
            fresh = {
                "Generator": rng,
                "RandomState": np.random.RandomState(rng.bit_generator),
                "Random": random.Random(int(rng.integers(2**63))),
            }
            return made.setdefault(number, fresh[kind])

    return Unpacker(io.BytesIO(packed)).load()


def _fill(item: Any, state: dict[str, Any]) -> None:
    vars(item).update(state)


def _view(base: Any, shape: Any, dtype: Any, offset: int, strides: Any) -> Any:
    return np.ndarray(shape, dtype, base, offset, strides)
