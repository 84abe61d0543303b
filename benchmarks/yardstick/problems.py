"""The problems by name, and the score on them.

Those in `set_aside/` are run only to report. Do not read them: a change that they or their results
have decided makes them tuned on, and fresh ones must take their place.
"""

import functools
import json
from pathlib import Path

import numpy as np

from . import applications, control, fleets, operations, optima, set_aside, simulators, sites

STORED = Path(__file__).parent / "stored"
FAMILIES = {
    "regulator": control.Regulator,
    "unstable plant": control.UnstablePlant,
    "irrelevant sensors": control.IrrelevantSensors,
    "collinear cart": control.CollinearCart,
    "hidden speed": control.HiddenSpeed,
    "noisy sensor": control.NoisySensor,
    "gusts": control.Gusts,
    "crash": control.Crash,
    "tracking": control.Tracking,
    "delay": control.Delay,
    "heading": control.Heading,
    "rare goal": control.RareGoal,
    "catalogue": operations.Catalogue,
    "treatments": operations.Treatments,
    "lost sales": operations.LostSales,
    "fixed cost": operations.FixedCost,
    "battery": operations.Battery,
    "season": operations.Season,
    "pricing": operations.Pricing,
    "assortment": operations.Assortment,
    "dispatch": operations.Dispatch,
    "scheduling": operations.Scheduling,
    "zones": control.Zones,
    "thermocouples": control.Thermocouples,
    "runaway": control.Runaway,
    "dead time": control.DeadTime,
    "yaw": control.Yaw,
    "infusion": control.Infusion,
    "campaigns": operations.Campaigns,
    "perishables": operations.Perishables,
    "trading": operations.Trading,
    "repairs": operations.Repairs,
    "staffing": operations.Staffing,
    "bidding": operations.Bidding,
    "epidemic": operations.Epidemic,
    "dual sourcing": optima.DualSourcing,
    "criss-cross": optima.CrissCross,
    "re-entrant line": optima.ReentrantLine,
    "shelves of 12": fleets.Shelves,
    "shelves of 200": functools.partial(fleets.Shelves, size=200),
    "chargers of 12": fleets.Chargers,
    "chargers of 200": functools.partial(fleets.Chargers, size=200),
    "warehouse": fleets.Warehouse,
    "substitutes": fleets.Substitutes,
    "patients": fleets.Patients,
    "flagged patients": fleets.FlaggedPatients,
    "repair crew": fleets.RepairCrew,
    "offices": fleets.Offices,
}
OTHER_SIZES = {
    "regulator of 6": functools.partial(control.Regulator, size=6),
    "catalogue of 2000": functools.partial(operations.Catalogue, size=2000),
    "shifts": operations.Shifts,
    "cart": control.Cart,
    "dual sourcing, lead time 3": functools.partial(optima.DualSourcing, size=3),
    "dual sourcing, lead time 4": functools.partial(optima.DualSourcing, size=4),
    "criss-cross, unbalanced": functools.partial(optima.CrissCross, size=1),
    "criss-cross, heavy": functools.partial(optima.CrissCross, size=3),
}
"""Outside the score."""
SIMULATORS = simulators.TUNED_ON | applications.PROBLEMS | sites.PROBLEMS
TUNED_ON = [*FAMILIES, *SIMULATORS]
FLEETS = [
    *("shelves of 12", "shelves of 200", "chargers of 12", "chargers of 200"),
    *("EV2Gym of 10", "EV2Gym of 20", "truck of 12", "truck of 40", "warehouse", "substitutes"),
    *("patients", "flagged patients", "repair crew", "offices"),
]
"""Among those."""
SET_ASIDE = [*set_aside.SINGLE_SYSTEMS, *set_aside.FLEETS]
_GENERATED = FAMILIES | OTHER_SIZES
_SIMULATORS = SIMULATORS | simulators.LARGE | set_aside.SINGLE_SYSTEMS | set_aside.FLEETS
CLIP = -1, 1.2
QUICK = [
    *("regulator of 6", "unstable plant", "hidden speed", "noisy sensor", "gusts", "crash"),
    *("delay", "heading", "rare goal", "catalogue", "lost sales", "fixed cost", "battery"),
    *("season", "pricing", "assortment", "dispatch", "scheduling"),
]
"""Tuned-on families that need no extra, and little time."""


def problem(name, seed):
    return _GENERATED[name](seed) if name in _GENERATED else _SIMULATORS[name]


class Ledger:
    """Results by key, one line of JSON each, so that parallel runs can add to one file."""

    def __init__(self, path):
        self.path = path

    def all(self):
        """By key."""
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        return {tuple(key): found for key, found in map(json.loads, lines)}

    def kept(self, key, compute):
        """The result under `key`, which is computed only if it is not there yet."""
        if (found := self.all().get(key)) is None:
            found = compute()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self.path.open("a") as file:
                file.write(json.dumps([key, found]) + "\n")
        return found


def stored(name, kind):
    """The file of stored results of some kind. Those on set-aside problems are kept apart."""
    folder = "set_aside" if name in SET_ASIDE else "stored"
    return Path(__file__).parent / folder / f"{kind}.jsonl"


@functools.cache
def yardsticks(name, seed):
    """The returns that a score is measured between, and the reference's parameters."""
    key = name, seed * (name in _GENERATED)
    return Ledger(stored(name, "references")).kept(key, problem(name, seed).yardsticks)


def naive(name, seed):
    """The better of random actions and the best constant action."""
    return max(yardsticks(name, seed)[each] for each in ("random", "constant"))


def score(name, seed, mean_return):
    """0 is the naive return, and 1 the reference's. A refusal has no return, and scores −1."""
    if mean_return is None:
        return -1.0
    low = naive(name, seed)
    return (mean_return - low) / (yardsticks(name, seed)["reference"] - low)


def clipped(scores):
    return np.clip(np.nan_to_num(np.array(scores, float), nan=CLIP[0]), *CLIP)
