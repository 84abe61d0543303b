"""Bring a saved agent of an earlier release up to today's format, one version at a time."""

from typing import Any

import numpy as np

from lowrank_rl._types import Arrays
from lowrank_rl.spaces.codec import Codec

Header = dict[str, Any]


def upgrade(version: int, header: Header, arrays: Arrays) -> None:
    """Change the header and the arrays in place."""
    for step in (_from_version_1, _from_version_2, _from_version_3)[max(version, 1) - 1 :]:
        step(header, arrays)


def _from_version_1(header: Header, arrays: Arrays) -> None:
    """It had no axes, labels or deadline. Its values and factors carry over, and the rest not."""
    blank = {"periods": None, "checked": 0, "doubts": [], "axes": None, "labels": [None, None]}
    header |= blank | {"terminal": [], "costs": False} | header
    if "learner.structure.signatures" in arrays:
        for name in [name for name in arrays if name.startswith("learner.allocation.")]:
            del arrays[name]


def _from_version_2(header: Header, arrays: Arrays) -> None:
    """Numbered states and vectors each had their own description of spaces, and their own store."""
    header |= {"numbered": not header.pop("gridless", False), "run": header["run"] or {}}
    header["account"] = {
        "steps": header.pop("num_timesteps"),
        "checked": header.pop("checked"),
        "warnings": header.pop("doubts"),
    }
    if header["numbered"]:
        for name in ("observation_space", "action_space"):
            header[name] = _with_bounds(header[name])
    renamed = {
        "learner.signed": "learner.auxiliary",
        "learner.merits": "learner.scaled_slopes",
        "learner.firsts": "store.initial_states",
    }
    renamed |= {name: f"learner.table.{name}" for name in arrays if _is_of_table(name)}
    arrays |= {new: arrays.pop(old) for old, new in renamed.items() if old in arrays}
    if not header["numbered"]:
        _as_actor_critic(header, arrays)
    if (columns := _stored_columns(header, arrays)) is not None:
        # It counted the logged transitions, and did not say which they were.
        logged = int(arrays.pop("learner.logged", 0))
        for source, rows in (("logs", slice(logged)), ("earlier releases", slice(logged, None))):
            arrays |= {f"store.{source}.{name}": column[rows] for name, column in columns.items()}


def _from_version_3(header: Header, arrays: Arrays) -> None:
    """Its policies each kept their own returns. Those of its report carry over, as one match."""
    header["entities"] = None
    _add_encodings(arrays)
    _name_optimizers(arrays)
    if (judge := header.pop("judge", None)) is None:
        return
    for name in [name for name in arrays if name.startswith("judge.")]:
        array = arrays.pop(name)
        if not name.startswith("judge.previous."):  # it served only the next comparison
            arrays[name.replace("judge", "evaluator", 1)] = array
    returns = judge["returns"]
    alternatives = [name for name in returns if name not in ("learned", "previous")]
    match = _reported_match(returns, alternatives, judge["following"])
    is_disputed = any(name == "gamma" for name, *_ in judge["findings"])
    standing = {
        "alternatives": alternatives,
        "candidates": 0,
        "following": judge["following"],
        "plain": "constant" if "constant" in alternatives else None,
        "is_tested": len(returns["learned"]["evaluated"]) > 1,
        "adopted_at": sum(len(x) for name, x in arrays.items() if _is_stored_rewards(name)),
        "challenged_at": header["account"]["steps"],
        "match": match,
        "progress": [judge["gains"]],
        "findings": [each for each in judge["findings"] if each[0] not in ("following", "gamma")],
        "warned": judge["warned"],
    }
    if "offline" in judge:
        standing["offline"] = judge["offline"]
    plan = {"length": judge["trials"]["length"], "is_table": is_disputed}
    seeds = {"root": judge["trials"]["seed"]}
    header["evaluator"] = {"seeds": seeds, "plan": plan, "standing": standing}


def _name_optimizers(arrays: Arrays) -> None:
    """There was one optimizer for models, whose policy was the learner's own."""
    for learner in ("learner.", "learner.vectors."):
        if f"{learner}rewards" not in arrays:
            continue
        for name in [name for name in arrays if name.startswith(f"{learner}policy.")]:
            arrays[name.replace("policy", "newton", 1)] = arrays.pop(name)
        arrays[f"{learner}first"] = np.array("newton")
        arrays[f"{learner}is_narrowed"] = np.array(False)
        arrays |= {learner + name: np.zeros(0, str) for name in ("proposed", "losers", "models")}


def _add_encodings(arrays: Arrays) -> None:
    """Actor-critics took each axis of an observation as a number."""
    for name in [name for name in arrays if name.endswith(".states.circles")]:
        prefix = name.removesuffix("circles")
        width = len(arrays[f"{prefix}periods"]) + arrays[name].shape[1]
        arrays[f"{prefix}encoding.numbers"] = np.arange(width)
        arrays[f"{prefix}encoding.means"] = np.zeros(0)
        arrays[f"{prefix}encoding.slopes"] = np.zeros(0)


def _is_stored_rewards(name: str) -> bool:
    return name.startswith("store.") and name.endswith(".rewards")


def _reported_match(returns: Header, alternatives: list[str], following: str | None) -> Header:
    """The episodes of the policy that was followed, and of the rival that its report named."""

    def episodes(name: str) -> list[list[Any]]:
        pairs = zip(returns[name]["evaluated"], returns[name]["discounted"], strict=True)
        return [[total, discounted, {}] for total, discounted in pairs]

    def precedence(name: str) -> tuple[float, int, float]:
        gains = [a[0] - b[0] for a, b in zip(own, episodes(name), strict=False)]
        return min(float(np.mean(gains)), 0), -len(gains), float(np.mean(gains))

    own = episodes(following or "learned")
    if not own:
        return {}
    played = [name for name in alternatives if episodes(name)]
    if following or min(len(own), max((len(episodes(name)) for name in played), default=0)) < 3:
        return {"policy": own}
    rival = min(played, key=precedence)
    return {"policy": own, rival: episodes(rival)}


def _as_actor_critic(header: Header, arrays: Arrays) -> None:
    """Its policy is a kernel policy with no angles and no memory. Few actions were one choice."""
    function = {
        name.removeprefix("learner.policy."): arrays.pop(name)
        for name in list(arrays)
        if name.startswith("learner.policy.")
    }
    arrays.setdefault("learner.counts", np.zeros(2, int))
    arrays["learner.rewards"] = np.zeros((2, 0))
    if not function:
        return
    width = Codec(header["observation_space"], "").width
    codec = Codec(header["action_space"], "")
    policy = {f"function.{name}": array for name, array in function.items()}
    policy |= {"kind": np.array("actor-critic"), "units": arrays.pop("learner.units")}
    policy |= {"states.circles": np.zeros((2, 0), int), "states.memory": np.zeros(2, int)}
    policy |= {"states.periods": np.zeros(width), "states.starts": np.zeros(width)}
    if codec.count <= 16:
        policy |= {
            "actions.0.axes": np.arange(codec.width),
            "actions.0.factors": np.zeros((codec.count, 0)),
        }
        policy |= {"actions.0.values": codec.vectors_at(np.arange(codec.count))}
    arrays |= {f"learner.policy.{name}": array for name, array in policy.items()}


def _is_of_table(name: str) -> bool:
    return name.startswith("q.") or name in ("policy", "row_anchors", "column_anchors", "values")


def _with_bounds(space: Header) -> Header:
    if "parts" in space:
        return space | {"parts": [_with_bounds(part) for part in space["parts"]]}
    low = np.array(space["start"], float)
    counts = np.array(space["n"])
    ends = {"low": low.ravel().tolist(), "high": (low + counts - 1).ravel().tolist()}
    kind = {"dtype": space["dtype"]} if "dtype" in space else {"dtype": "int64", "plain": True}
    return {"shape": list(counts.shape)} | ends | kind


def _stored_columns(header: Header, arrays: Arrays) -> Arrays | None:
    """The samples, if the agent kept any."""
    if not header["numbered"]:
        same = ("states", "actions", "rewards", "next_states", "terminated")
        names = dict(zip(same, same, strict=True)) | {"steps": "periods", "noise_ids": "draws"}
        return {new: arrays.pop(f"learner.steps.{old}") for new, old in names.items()}
    if "learner.transitions.pairs" not in arrays:
        return None
    pairs, rewards, reached = (
        arrays.pop(f"learner.transitions.{name}") for name in ("pairs", "rewards", "next_states")
    )
    states, actions = np.divmod(pairs, len(arrays["learner.table.q.right"]))
    ended = reached == len(arrays["learner.table.q.left"])
    columns = {"states": states, "actions": actions, "rewards": rewards, "terminated": ended}
    columns["next_states"] = np.where(ended, states, reached)
    if "learner.transitions.positions" in arrays:
        columns["positions"] = arrays.pop("learner.transitions.positions")
    return columns
