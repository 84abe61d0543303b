"""Drive a continuous env with a Q that was learned on a grid."""

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Floats
from lowrank_rl.grids import classic
from lowrank_rl.grids.grid import Grid
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, row_blocks

ToState: TypeAlias = Callable[[Any], Any]


class Controller:
    """Maps raw observations to raw actions. Get one from `Discretize.controller` or `load`.

    It interpolates Q between the corners of the state's cell and takes the best action, which is
    the choice that suits the random rounding used in learning.
    """

    def __init__(
        self,
        grid: Grid,
        q: FactoredMatrix,
        actions: Floats,
        shape: tuple[int, ...],
        decoder: int | ToState,
    ) -> None:
        self._grid, self._q, self._actions, self._shape, self._decoder = (
            grid,
            q,
            actions,
            shape,
            decoder,
        )

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """Return `(action, state)`, as Stable-Baselines3's agents do. A batch gives a batch."""
        array = np.asarray(observation, float)
        single = array.shape == self._shape
        if not (single or array.shape[1:] == self._shape) or not np.isfinite(array).all():
            raise ValueError(
                f"The observation {observation!r:.80} is not valid; pass finite numbers of shape "
                f"{self._shape}, or a batch of them."
            )
        corners, weights = self._grid.corners(
            to_states(array.reshape(-1, *self._shape), self._decoder)
        )
        best = np.empty(len(corners), np.intp)
        for block in row_blocks(len(corners), corners.shape[1] * len(self._actions)):
            rows = self._q[corners[block].ravel()].reshape(*corners[block].shape, -1)
            rows[weights[block] == 0] = 0  # so that an action forbidden there is still allowed
            best[block] = np.einsum("nc,nca->na", weights[block], rows).argmax(axis=1)
        actions = self._actions[best]
        if single:
            return (actions[0] if actions.ndim > 1 else actions[0].item()), state
        return actions, state

    def save(self, path: _files.PathLike) -> None:
        """Write the controller to exactly `path`, atomically. It loads without the simulator."""
        angles = None if callable(self._decoder) else self._decoder
        header = {"observation_shape": self._shape, "angles": angles}
        arrays = _files.prefixed("grid", vars(self._grid)) | _files.prefixed("q", self._q._arrays())
        _files.save_archive(path, "controller", header, arrays | {"actions": self._actions})

    @classmethod
    def load(cls, path: _files.PathLike, *, to_state: ToState | None = None) -> Self:
        """Read what `save` wrote. Files hold no code, so pass `to_state` again if it had one."""
        with _files.open_archive(path, "controller") as (header, arrays):
            decoder = to_state or header["angles"]
            if decoder is None:
                raise ValueError(
                    f"{path} was made with a to_state function; pass it to load again."
                )
            grid, actions = _files.record(Grid, "grid", arrays), arrays["actions"]
            q = FactoredMatrix._from_arrays(_files.section("q", arrays))
            if q.shape != (grid.size, len(actions)):
                raise ValueError(f"{path} is damaged: its arrays do not fit; restore a copy.")
            return cls(grid, q, actions, tuple(header["observation_shape"]), decoder)


def to_states(observations: Floats, decoder: int | ToState) -> Floats:
    """States, (n, axes), by the user's function or from a number of leading (cos, sin) pairs."""
    if callable(decoder):
        return np.array([np.ravel(decoder(observation)) for observation in observations], float)
    return classic.decode(observations.reshape(len(observations), -1), decoder)
