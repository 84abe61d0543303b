"""Write a policy as standard ONNX operators."""

import json
import os
import zipfile
from typing import Any

import numpy as np

from lowrank_rl import _files
from lowrank_rl.data.columns import SpaceColumns
from lowrank_rl.export import onnx_inputs
from lowrank_rl.numerics.graph import Graph, Tensor
from lowrank_rl.policies.network import NetworkPolicy
from lowrank_rl.policies.policy import GraphInputs, Policy
from lowrank_rl.policies.table import table_of
from lowrank_rl.representation import exported


def write(policy: Policy, sides: tuple[SpaceColumns, ...], masked: bool, path: Any) -> None:
    """See `Agent.export`. `masked` tells whether the env gives a mask with each observation."""
    if policy.cannot_be_exported:
        raise ValueError(f"This agent {policy.cannot_be_exported}.")
    if os.path.isfile(path) and zipfile.is_zipfile(path):
        raise FileExistsError(
            f"{path} is a saved agent or another archive, which the policy would overwrite; "
            "choose a name that ends in .onnx."
        )
    states, actions = (each.codec for each in sides)
    graph = Graph(onnx_inputs.working_type(states, actions))
    if isinstance(policy, NetworkPolicy) and policy.exports_any_rows:
        _add_fleet(graph, policy)
    else:
        _add_policy(graph, policy, masked)
    about = {f"{x.codec.name}_names": json.dumps(x.names) for x in sides}
    about |= {
        f"{x.codec.name}_labels": json.dumps([x.labels] if x.labels else x.texts) for x in sides
    }
    model = graph.serialised(about)
    with _files.atomic_write(path) as file:
        file.write(model)


def _add_policy(graph: Graph, policy: Policy, masked: bool) -> None:
    states = policy.task.spaces.states
    actions = policy.task.spaces.actions
    dtype = onnx_inputs.observation_type(states)
    seen = graph.input("observation", dtype, onnx_inputs.shape_of(states)).reshaped(states.width)
    periods = policy.task.periods
    period = onnx_inputs.period_input(graph, periods) if periods else None
    if states.numbered:
        chosen = _from_table(policy, graph.cast(seen, np.int64), period)
    else:
        seen = graph.cast(seen, graph.real)
        exported.require_readings(seen, "observation_is_finite", policy.takes_blanks)
        masks = onnx_inputs.masks_input(graph, actions) if masked else None
        chosen = policy.exported(GraphInputs(seen, period, masks))
    graph.output("action", chosen, onnx_inputs.action_type(actions), onnx_inputs.shape_of(actions))


def _add_fleet(graph: Graph, policy: NetworkPolicy) -> None:
    """The observations may have any number of rows, and the actions follow suit."""
    states = policy.task.spaces.states
    actions = policy.task.spaces.actions
    shape = "entities", states.shapes[0][1]
    rows = graph.input("observation", onnx_inputs.observation_type(states), shape)
    rows = graph.cast(rows, graph.real)
    exported.require_readings(rows, "observation_is_finite", policy.takes_blanks)
    periods = policy.task.periods
    period = onnx_inputs.period_input(graph, periods) if periods else None
    chosen = policy.exported_for_any_rows(rows, period)
    dtype = onnx_inputs.action_type(actions)
    if len(actions.shapes[0]) > 1:
        graph.output("action", chosen, dtype, ("entities", actions.shapes[0][1]))
    else:
        graph.output("action", graph("Flatten", chosen, axis=1), dtype, ("axes",))


def _from_table(policy: Policy, seen: Tensor, period: Tensor | None) -> Tensor:
    graph = seen.graph
    spaces = policy.task.spaces
    table = table_of(policy)
    states = spaces.states
    actions = spaces.actions
    digits = seen - states.low.astype(np.int64)
    sides = np.array(states.sides)
    is_inside = graph("Equal", digits.clipped(0 * sides, sides - 1), digits)
    graph.require(is_inside, "observation_is_in_its_space")
    index = (digits @ exported.strides(sides)).reshaped()
    index = index if period is None else index + period * np.int64(states.count)
    every = actions.vectors_at(np.arange(actions.count)).astype(np.int64)
    return graph("Gather", every, graph("Gather", table.ravel().astype(np.int32), index))
