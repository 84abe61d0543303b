"""Which column of a table holds what: by the user's word, or else by its heading."""

import difflib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from lowrank_rl.data.text import unguarded

Named: TypeAlias = dict[str, list[str]]
"""For some roles, such as `state`, the headings of their columns."""

_SYNONYMS = {
    "state": "s from fromstate statefrom currentstate source origin observation obs",
    "action": "a decision choice",
    "next_state": "next to tostate stateto newstate successor destination target s' sprime "
    "nextobservation nextobs state'",
    "probability": "p prob proba pr chance probabilities transitionprobability",
    "reward": "r profit payoff revenue income",
    "cost": "c",
    "terminated": "terminal termination isterminal isterminated absorbing absorbed isabsorbing",
    "done": "end ended isdone islast finished episodeend",
    "truncated": "truncation istruncated timeout timedout istimeout timelimit timelimittruncated",
    "episode": "episodeid episodenumber episodeindex ep trajectory trajectoryid traj run runid",
    "step": "timestep stepid stepindex t period timestamp datetime date year month week day "
    "hour minute time",
    "propensity": "",
    "id": "",
}
_ROLES = {
    word: role
    for role, words in _SYNONYMS.items()
    for word in [role.replace("_", ""), *words.split()]
}
_ORDERS = "episode", "step"
_CALENDAR = "year", "month", "week", "day"
_CLOCK = "hour", "minute", "time"
_VAGUE = "to", "destination", "target"  # a log may have these for other things
_SEVERAL = "state", "action", "next_state", *_ORDERS
_IDLE = re.compile(r"$|unnamed|index|note|comment|remark")
_TELLING = re.compile(r"^next|next$|weight|count$|frequency|propensity|discount|mask|reward")


def _plain(cell: Any) -> str:
    """Without case, spaces, punctuation or a unit in brackets."""
    text = unguarded(str(cell)).casefold().replace("’", "'").replace("′", "'")
    return re.sub(r"[(\[][^\d].*|[^\w']|_", "", text)


def cleaned(heading: Any) -> str:
    """A heading as text, without the spaces round it or the apostrophe that guards it."""
    return unguarded(str(heading).strip())


def key_of(cell: Any) -> str | None:
    """What a heading stands for, such as `next_state` or `state_2`, if anything."""
    stem = (word := _plain(cell)).rstrip("0123456789")
    role = _ROLES.get(stem) or _ROLES.get(stem.removesuffix("s"))
    if role is None or stem == word:
        return role
    return f"{role}_{int(word[len(stem) :][:9])}" if role.endswith(("state", "action")) else None


def means_step(heading: str) -> bool:
    """Whether it can hardly be anything else."""
    return "step" in _plain(heading)


def means_date(heading: str) -> bool:
    """Whether a number such as 20251231 under it is one."""
    return any(word in _plain(heading) for word in ("date", "day", "datum"))


def is_vague(heading: str) -> bool:
    """Whether it is the next state in a model, but need not be in a log."""
    return _plain(heading).removesuffix("s") in _VAGUE


def role_of(key: str) -> str:
    """A key without the number of its axis."""
    return key.rstrip("0123456789").rstrip("_")


def are_alike(names: Sequence[str], headings: Sequence[str]) -> bool:
    """Whether there are some names, and the headings are those."""
    return bool(names) and [*map(_plain, names)] == [*map(_plain, headings)]


def checked(columns: Any, roles: Sequence[str]) -> Named:
    """What the user passed as `columns`. `None` says that there is no such column."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise TypeError(
            f"columns={columns!r:.80} is not a dict; pass one such as "
            "{'state': ['level', 'flow'], 'action': 'valve', 'reward': 'profit'}."
        )
    named = {}
    for role, given in columns.items():
        if role not in roles:
            raise ValueError(
                f"columns has the key {role!r}; its keys are among {', '.join(roles)}, and its "
                "values are your own headings."
            )
        listed = given if isinstance(given, list | tuple) else [given]
        if given is None:
            listed = []
        if len(listed) > 1 and role not in _SEVERAL:
            raise ValueError(f"columns gives {role} the headings {given!r}; give it one.")
        named[role] = [str(each) for each in listed]
    return named


@dataclass(frozen=True)
class Wanted:
    """What a reader looks for.

    Attributes:
        roles: Those that it can use.
        needs: For each thing that the table must have, the roles of which any one will do.
        named: What the user says.
        usual: Headings that are used if the table has them all, such as the keys of a space.
        warns: Whether to warn of other columns that look as if they matter.
        has_ends: Whether an episode has several rows, so that a column of flags may mark its end.
    """

    roles: Sequence[str]
    needs: Sequence[Sequence[str]]
    named: Named = field(default_factory=dict)
    usual: Named = field(default_factory=dict)
    warns: bool = True
    has_ends: bool = True

    def faults(self, header: Sequence[Any]) -> list[str]:
        """All that keeps a row from being the header."""
        among = f"{', '.join(map(str, header))!r:.200}"
        faults = []
        for role, names in self.named.items():
            for name in (each for each in names if _place(each, header) is None):
                near = difflib.get_close_matches(name, list(map(str, header)), 1)
                fix = f"did you mean {near[0]!r}?" if near else "use a heading of the table"
                faults.append(f"there is no column {name!r} for {role} among {among}; {fix}")
            places = [p for name in names if (p := _place(name, header)) is not None]
            if twice := [header[p] for p in places if places.count(p) > 1]:
                faults.append(f"the column {twice[0]!r} is named twice for {role}; name it once")
        found = set(map(role_of, self._candidates(header)))
        for choices in (each for each in self.needs if found.isdisjoint(each)):
            faults.append(
                f"there is no column {' or '.join(choices)} among {among}; rename one, or say "
                f"which it is with columns={{{choices[0]!r}: 'its heading'}}"
            )
        return faults

    def places(self, header: Sequence[Any], where: str) -> dict[str, int]:
        """Where each key's column is. Its full name wins over a synonym."""
        if faults := self.faults(header):
            raise ValueError(f"{where}: {faults[0]}{'.' * (faults[0][-1] != '?')}")
        found: dict[str, int] = {}
        for key, places in self._candidates(header).items():
            full = [p for p in places if key.replace("_", "") in _plain(header[p])]
            if key in _ORDERS and places[1:]:
                found |= _numbered(key, _ordering(key, places, header))
                continue
            if len(rivals := full or places) > 1:
                first, second = (header[place] for place in rivals[:2])
                raise ValueError(f"{where}: {first!r} and {second!r} both mean {key}; rename one.")
            found[key] = rivals[0]
        return found

    def _candidates(self, header: Sequence[Any]) -> dict[str, list[int]]:
        settled = self._settled(header)
        found: dict[str, list[int]] = defaultdict(list)
        for role, places in settled.items():
            found |= {key: [place] for key, place in _numbered(role, places).items()}
        taken = {place for places in settled.values() for place in places}
        closed = {*settled, *[x for x in ("reward", "cost") if {"reward", "cost"} & {*settled}]}
        closed |= {"done"} if "terminated" in settled else set()
        if "state" in settled and "episode" in self.roles:  # a log, in the user's own words
            taken |= {place for place, each in enumerate(header) if is_vague(each)}
        for place, key in enumerate(map(key_of, header)):
            if key and place not in taken and role_of(key) in {*self.roles, "done"} - closed:
                found[key].append(place)
        return found

    def _settled(self, header: Sequence[Any]) -> dict[str, list[int]]:
        """The places of the roles whose headings are known."""
        payoffs = {"reward", "cost"} if {"reward", "cost"} & {*self.named} else set()
        names = {
            role: each
            for role, each in self.usual.items()
            if role not in payoffs and all(_place(name, header) is not None for name in each)
        } | self.named
        if names.get("state") and "next_state" not in names:
            for form in ("next_{}", "{}_next", "{}'", "new_{}"):
                later = [form.format(name) for name in names["state"]]
                if len({_place(name, header) for name in later} - {None}) == len(later):
                    names["next_state"] = later
        found = {role: [_place(name, header) for name in each] for role, each in names.items()}
        return {role: [p for p in places if p is not None] for role, places in found.items()}

    def overlooked(self, unused: dict[str, bool], keys: Sequence[str]) -> Iterator[str]:
        """The headings that look as if they matter. `unused` tells which columns hold flags."""
        known = "terminated" in keys or {"done", "truncated"} <= {*keys}
        unmarked = self.has_ends and not known and "terminated" not in self.named
        for heading, is_flag in unused.items():
            role = role_of(key_of(heading) or "")
            word = _plain(heading)
            near = len(word) > 4 and difflib.get_close_matches(word, _SYNONYMS, 1, 0.85)
            if role in _ORDERS or role == "id" or self.named.get(role) == []:
                continue
            if (
                role
                or near
                or (is_flag and unmarked and not _IDLE.match(word))
                or _TELLING.search(word)
            ):
                yield heading


def _place(name: str, header: Sequence[Any]) -> int | None:
    """The first column with that very heading, or else the only one that is written much like it.

    Either may leave out what the other has in brackets.
    """
    if name.strip() in (written := [*map(cleaned, header)]):
        return written.index(name.strip())
    word, aside = _parts(name)
    alike = {p: x[1] for p, x in enumerate(map(_parts, header)) if word and x[0] == word}
    places = [p for p, its in alike.items() if its == aside]
    places = places or [p for p, its in alike.items() if not (its and aside)]
    return places[0] if len(places) == 1 else None


def _parts(heading: Any) -> tuple[str, str]:
    """What stands outside its brackets, and inside them."""
    text = str(heading)
    inside = re.search(r"[(\[]([^\d)\]][^)\]]*)[)\]]?", text)
    if inside is None:
        return _plain(text), ""
    return _plain(text.replace(inside[0], "")), _plain(inside[1])


def _numbered(role: str, places: list[int]) -> dict[str, int]:
    return {f"{role}_{i}" if places[1:] else role: place for i, place in enumerate(places)}


def _ordering(role: str, places: list[int], header: Sequence[Any]) -> list[int]:
    """Of several columns that may be the episode or the step, the likeliest.

    Those of a calendar and a clock go together, with the coarsest first.
    """
    order = [role, *_SYNONYMS[role].split()]
    words = {p: x if (x := _plain(header[p])) in order else x[:-1] for p in places}
    first, *rest = sorted(places, key=lambda p: order.index(words[p]))
    finer = _CLOCK if words[first] == "date" else (*_CALENDAR, *_CLOCK)
    return [first, *(p for p in rest if words[p] in finer and words[first] in ("date", *finer))]
