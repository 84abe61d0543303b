"""The ways into a simulator, one class each, behind the protocol in `route`."""

from lowrank_rl.simulators.routes.batched import SampleTransitions, TableRoute
from lowrank_rl.simulators.routes.route import Route
from lowrank_rl.simulators.routes.setters import ResetOption, Setter
from lowrank_rl.simulators.routes.snapshots import Copy, FullCopy, Hooks

ROUTES: tuple[type[Route], ...] = (
    Hooks,
    Setter,
    Copy,
    FullCopy,
    SampleTransitions,
    TableRoute,
    ResetOption,
)
"""In order of preference. Samples from any pair take the first that `reaches_any_state`."""
