"""The user's own words for an agent's states and actions, as its logs have shown them."""

from dataclasses import dataclass, field

from lowrank_rl.data.headings import Named


@dataclass(frozen=True)
class Naming:
    """Later tables may use them without saying so, and what is written for the user does.

    Attributes:
        columns: The headings of each role.
        texts: For `state` and `action`, each axis's labels in order; none if it holds numbers.
            For `entity`, one list of labels.
        elements: Whether whole numbers are the space's own, and not counted from 0.
        ordered_states: The axes of the states whose labels came as an ordered category.
    """

    columns: Named = field(default_factory=dict)
    texts: dict[str, list[list[str]]] = field(default_factory=dict)
    elements: bool = False
    ordered_states: list[int] = field(default_factory=list)

    @property
    def entities(self) -> list[str]:
        """The labels of a fleet's entities, in the order of their rows, if a log has named them."""
        return self.texts.get("entity", [[]])[0]

    @property
    def category_axes(self) -> list[int]:
        """The axes of the states whose labels have no order."""
        labelled = [axis for axis, labels in enumerate(self.texts.get("state", [])) if labels]
        return [axis for axis in labelled if axis not in self.ordered_states]
