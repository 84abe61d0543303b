"""Run a batch of samples in chunks, here or on joblib's workers, and check what comes back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import joblib
import numpy as np

from lowrank_rl._types import Bools, Ints, Transitions
from lowrank_rl.envs import salvage
from lowrank_rl.sampling import packing

Source: TypeAlias = Callable[[Ints, Ints, np.random.Generator], Any]

_CHUNKS = 32
_LARGEST_CHUNK = 2**16


@dataclass(frozen=True)
class Chunk:
    """What one call to the simulator gave.

    Attributes:
        start: The position of its first pair in the batch.
        transitions: One per pair, or fewer if the call was cut short.
        valid: Which of them can be used.
        error: Why the batch must stop, if it must.
    """

    start: int
    transitions: Transitions
    valid: Bools
    error: BaseException | None


def run(
    source: Source,
    states: Ints,
    actions: Ints,
    n_states: int,
    rng: np.random.Generator,
    smallest: int,
    n_jobs: int,
) -> Iterator[Chunk]:
    """Yield the batch's chunks in order, starting no new one after an error.

    The split and each chunk's seed depend on the batch alone, so `n_jobs` changes no result.
    """
    size = min(max(-(-len(states) // _CHUNKS), smallest), _LARGEST_CHUNK)
    starts = range(0, len(states), size)
    seeds = rng.integers(2**63, size=len(starts)).tolist()
    failed = False

    def tasks() -> Iterator[tuple[Any, ...]]:
        for start, seed in zip(starts, seeds, strict=True):
            if not failed:
                part = slice(start, start + size)
                yield start, states[part], actions[part], n_states, seed

    if n_jobs == 1 or len(starts) <= 1:
        chunks = (_draw(source, *task) for task in tasks())
    else:
        # Each task unpacks its own simulator, so that even threads share no state.
        packed = packing.pack(source)
        parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
        chunks = parallel(joblib.delayed(_draw_packed)(packed, *task) for task in tasks())
    for chunk in chunks:
        failed = failed or chunk.error is not None
        yield chunk


def _draw_packed(packed: bytes, *task: Any) -> Chunk:
    return _draw(packing.unpack(packed, seed=task[-1]), *task)


def _draw(
    source: Source, start: int, states: Ints, actions: Ints, n_states: int, seed: int
) -> Chunk:
    error: BaseException | None = None
    try:
        result = source(states.copy(), actions.copy(), np.random.default_rng(seed))
        rewards, next_states, terminated = as_transitions(result, len(states))
    except BaseException as raised:
        error = raised
        nothing = np.zeros(0), np.zeros(0, np.intp), np.zeros(0, bool)
        rewards, next_states, terminated = salvage.detach(raised) or nothing
    valid, complaint = check(states, actions, (rewards, next_states, terminated), n_states)
    if complaint:
        next_states = np.where(valid, next_states, 0)
    return Chunk(start, (rewards, next_states, terminated), valid, error or complaint)


def as_transitions(result: Any, count: int) -> Transitions:
    """Check that a simulator returned three vectors of numbers, of the right length."""
    try:
        rewards, next_states, terminated = (np.asarray(part) for part in result)
        shapes = rewards.shape, next_states.shape, terminated.shape
        if shapes[:2] == ((count,), (count,)) and shapes[2] in ((count,), ()):
            if next_states.dtype.kind not in "iu":
                next_states = next_states.astype(float)
            ended = np.broadcast_to(terminated.astype(bool), count)
            return rewards.astype(float, copy=False), next_states, ended
        found = f"arrays of shapes {shapes}"
    except (TypeError, ValueError):
        found = f"a {type(result).__name__} that is not three arrays of numbers"
    raise ValueError(
        f"For {count} pairs the simulator returned {found}; "
        "return (rewards, next_states, terminated), each with one entry per pair."
    )


def check(
    states: Ints, actions: Ints, transitions: Transitions, n_states: int
) -> tuple[Bools, ValueError | None]:
    """Flag the usable transitions, and describe the first that is not."""
    rewards, next_states, _ = transitions
    valid = np.isfinite(rewards) & (next_states >= 0) & (next_states < n_states)
    if next_states.dtype.kind == "f":
        valid &= next_states == np.floor(next_states)
    if valid.all():
        return valid, None
    first = valid.argmin()
    if np.isfinite(rewards[first]):
        problem = (
            f"a next state ({next_states[first]:g}) outside its {n_states} states; stay within"
        )
        problem += " the observation space"
    else:
        problem = f"the reward {rewards[first]}; return a finite one, or forbid the action"
    where = f"state {states[first]}, action {actions[first]}"
    return valid, ValueError(f"At {where} the simulator gave {problem}.")
