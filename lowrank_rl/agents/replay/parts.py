"""Switches for the ablation benchmark. Users always get every part."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Parts:
    """Which parts of the default learner are on."""

    anchors: bool = True
    leverage: bool = True
    contenders: bool = True
    state_weights: bool = True
    signatures: bool = True
    similar_states: bool = True
    smooth_actions: bool = True
    heavy_tails: bool = True
    column_noise: bool = True
    residuals: bool = True
    caution: bool = True
    suspects: bool = True
