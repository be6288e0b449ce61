"""The states of a multi-state outcome: which one each row is in, and to which it leads."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survform import arguments, limits
from survform._typing import Array
from survform.errors import ArgumentError, DataError
from survform.formula.build import Builder, Extra, factor_of
from survform.formula.design import Design, Inputs
from survform.formula.lookalikes import warn_of_stray_space
from survform.formula.subjects import spans, successive
from survform.formula.table import Table

START = "start"


def state_design(made: Builder, from_state: Any, further: Extra | None = None) -> Design:
    given = [] if from_state is None else [made.table.argument("from_state", from_state, "label")]
    extra = further or Extra([], lambda kept: Inputs())

    def read(kept: Table) -> Inputs:
        return replace(extra.read(kept), origin=factor_of(kept, given) if given else None)

    design = made.build(Extra([*given, *extra.expressions], read))
    if (origin := design.inputs.origin) is not None:
        reached = np.array(design.response.causes, dtype=object)
        warn_of_stray_space(origin.names[0], origin.index().to_numpy(), reached)
    start, stop = spans(design)
    if design.subject is None:
        if given or (start > 0).any() and np.isin(start, stop).mean() > 0.5 * (start > 0).mean():
            raise ArgumentError(
                "Name the subjects by id=, so that the episodes of each can be joined."
            )
        return design
    (this, following), states = successive(design), States.of(design)
    gap = start[following] * (1 - design.tolerance) > stop[this]
    wrong = np.zeros(len(design), dtype=bool)
    if given:
        wrong[following] = ~gap & (states.origin[following] != states.destination[this])
        fault = "An episode does not begin in the state that the one before it reached"
        made.kept.refuse(wrong, fault, "check_episodes lists such jumps.")
    else:
        # A row that was left out may have held a transition.
        wrong[:] = (len(made.kept) < len(made.table)) & (start > start.min()) & (len(this) > 0)
        wrong[following] = gap
        fault = "The state is not known after a gap in a subject's episodes, or rows left out"
        made.kept.refuse(wrong, fault, "Give each row's state by from_state=.")
    return design


@dataclass(frozen=True)
class States:
    """`origin` and `destination` are codes of `labels`, and are equal for a row with no transition.

    The states that rows are in come first, in their declared or sorted order, and then the others.
    """

    labels: tuple[Any, ...]
    origin: Array
    destination: Array

    @classmethod
    def of(cls, design: Design) -> "States":
        response, given = design.response, design.inputs.origin
        first = [START] if given is None else given.index().tolist()
        if given is None and START in response.causes:
            first = [f"({START})"]
        labels = (*first, *(cause for cause in response.causes if cause not in first))
        limits.check(len(labels), 50, "states", "Merge some of them.")
        if len(set(map(str, labels))) < len(labels):
            raise DataError(
                f"The states {arguments.listing(labels, 20)} mix numbers and text. Give from_state "
                "and the outcome one type."
            )
        reached = np.array([0, *map(labels.index, response.causes)])[response.status]
        origin = np.zeros(len(design), dtype=np.intp) if given is None else given.codes
        if given is None and design.subject is not None:
            order = np.lexsort((spans(design)[0], design.subject))
            subject, places = design.subject[order], np.arange(len(order))
            moved = np.maximum.accumulate(np.where(response.event[order], places, -1))[:-1]
            own = (moved >= 0) & (subject[moved] == subject[1:])
            origin[order[1:]] = np.where(own, reached[order][moved], 0)
        return cls(labels, origin, np.where(response.event, reached, origin))

    def counts(self, freq: Array | None) -> Array:
        """(s, s): the transitions from each state to each other."""
        size = len(self.labels)
        found = np.bincount(self.origin * size + self.destination, freq, size**2)
        return (found.reshape(size, size) * (1 - np.eye(size))).astype(np.int64)


def state_code(labels: tuple[Any, ...], state: Any, name: str = "state") -> int:
    arguments.one_of(name, state, labels)
    return labels.index(state)


def transition_names(labels: tuple[Any, ...], pairs: Array) -> list[str]:
    return [f"{labels[h]}->{labels[j]}" for h, j in pairs]


def transition_code(labels: tuple[Any, ...], pairs: Array, transition: Any) -> int:
    """The place among `pairs` of ``"ill->dead"`` or ``("ill", "dead")``."""
    ends = transition.split("->") if isinstance(transition, str) else transition
    ends = ends if isinstance(ends, list | tuple) else [ends]
    name, names = "->".join(str(end).strip() for end in ends), transition_names(labels, pairs)
    arguments.one_of("The transition", name, names)
    return names.index(name)
