"""Drive a continuous env with a Q that was learned on a grid."""

from typing import Any, Self

import numpy as np

from lowrank_rl import _files
from lowrank_rl._types import Floats
from lowrank_rl.grids.decoder import Decoder, ToState
from lowrank_rl.grids.grid import Grid
from lowrank_rl.numerics.factored_matrix import FactoredMatrix, from_arrays, row_blocks, to_arrays
from lowrank_rl.persistence import archives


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
        decoder: Decoder,
    ) -> None:
        self._grid = grid
        self._q = q
        self._actions = actions
        self._shape = shape
        self._decoder = decoder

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
        corners, weights = self._grid.corners(self._decoder(array.reshape(-1, *self._shape)))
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
        angles = None if self._decoder.to_state else self._decoder.angles
        header = {"observation_shape": self._shape, "angles": angles}
        arrays = _files.prefixed("grid", vars(self._grid)) | _files.prefixed(
            "q", to_arrays(self._q)
        )
        arrays |= {} if self._decoder.unwrap is None else {"unwrap": self._decoder.unwrap}
        archives.save_archive(path, "controller", header, arrays | {"actions": self._actions})

    @classmethod
    def load(cls, path: _files.PathLike, *, to_state: ToState | None = None) -> Self:
        """Read what `save` wrote. Files hold no code, so pass `to_state` again if it had one."""
        with archives.open_archive(path, "controller") as (_, header, arrays):
            decoder = Decoder(header["angles"] or 0, to_state, arrays.get("unwrap"))
            if to_state is None and header["angles"] is None:
                raise ValueError(
                    f"{path} was made with a to_state function; pass it to load again."
                )
            grid = _files.record(Grid, "grid", arrays)
            actions = arrays["actions"]
            q = from_arrays(_files.section("q", arrays))
            if q.shape != (grid.size, len(actions)):
                raise archives.damaged(path)
            return cls(grid, q, actions, tuple(header["observation_shape"]), decoder)
