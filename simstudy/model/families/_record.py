"""What model.json holds of a variant of the model."""

from collections.abc import Mapping, Sequence
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from simstudy.model.families._base import Family
from simstudy.model.families._changes import Changes, Column


class Change(BaseModel):
    """After `time`, a coefficient of its own acts on `term` - `pivot`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    term: str
    time: float
    pivot: float


class FamilyRecord(BaseModel):
    """`frailty` is its estimated variance. `changes` says which terms are changes of others."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    frailty: Annotated[float, Field(ge=0)] | None = None
    sensitivity: Annotated[float, Field(gt=0, le=1)] = 1.0
    changes: dict[str, Change] = {}

    @property
    def extra(self) -> list[float]:
        """The estimates of the family's extra parameters."""
        return [] if self.frailty is None else [self.frailty]

    def sources(self, terms: Sequence[str] | Mapping[str, object]) -> list[str]:
        """These terms, with each change replaced by the term whose effect it changes."""
        return [self.changes[term].term if term in self.changes else term for term in terms]

    def build(self, terms: Sequence[Sequence[str] | Mapping[str, object]]) -> Family:
        """For tables that hold the `sources` of each transition's terms."""
        columns = tuple(
            tuple(
                Column(j, change.time, change.pivot)
                if (change := self.changes.get(t))
                else Column(j)
                for j, t in enumerate(own)
            )
            for own in terms
        )
        changes = Changes(columns) if self.changes else None
        return Family(self.frailty is not None, self.sensitivity, changes)
