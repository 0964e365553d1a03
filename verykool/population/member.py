"""One lens's result, of which only what a question needs is read."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py

from verykool.config.spec import Spec
from verykool.config.stored import stored_spec_quickly
from verykool.core.diagnostics import Diagnostic
from verykool.results import storage
from verykool.results.explanations import Explanations
from verykool.results.parts import Estimate, Posterior
from verykool.results.population import Answer
from verykool.results.scan import Scan


class Lacks(Exception):
    """A result does not hold what is asked of it. The message goes after the file's name."""


@dataclass(frozen=True)
class Listed:
    """A lens as the user or a batch listed it.

    Attributes:
        failure: Why a batch has no fit of it.
        doubts: The codes of a batch's doubts, which include those of `init`.
        columns: Its numbers in the user's table.
    """

    name: str
    path: Path
    failure: str = ""
    doubts: tuple[str, ...] = ()
    columns: dict[str, float] = field(default_factory=dict)


class Member:
    """Its fields are those of a `Result`, and can be read while `file` is open."""

    def __init__(self, listed: Listed, file: h5py.File) -> None:
        self.listed, self._file = listed, file

    def field(self, name: str) -> Any:
        return storage.field(self._file, name)

    def array(self, place: str) -> Any:
        """None if the file has nothing there."""
        return storage.get(self._file[place]) if place in self._file else None

    @cached_property
    def spec(self) -> Spec:
        return stored_spec_quickly(self.field("config"))

    @cached_property
    def posterior(self) -> Posterior | None:
        return self.field("posterior")

    @cached_property
    def evidence(self) -> dict[str, Any]:
        return self.field("evidence")

    @cached_property
    def explanations(self) -> Explanations | None:
        """With its gains alone."""
        return Explanations(gains) if (gains := self.array("explanations/gains")) else None

    @cached_property
    def parameters(self) -> dict[str, float]:
        return self.field("parameters")

    @cached_property
    def properties(self) -> dict[str, Estimate]:
        return self.field("properties")

    @cached_property
    def scan(self) -> Scan | None:
        """With no map but its limits."""
        return storage.get_scan(self._file["scan"], whole=False) if "scan" in self._file else None

    @property
    def independence(self) -> float:
        """The sampler's effective number of samples, over that which their weights suggest."""
        assert self.posterior is not None
        weights = self.posterior.weights / self.posterior.weights.sum()
        return min(self.evidence.get("effective_samples", float("inf")) * weights @ weights, 1.0)


class Question(ABC):
    """What is asked of the population. Each lens is read once, to a small likelihood."""

    fewest = 1  # lenses that an answer takes

    @abstractmethod
    def likelihood(self, member: Member) -> Any:
        """Raises `Lacks`."""

    @abstractmethod
    def answer(self, likelihoods: Sequence[Any], diagnostics: list[Diagnostic]) -> Answer: ...

    def model(self, member: Member) -> dict[str, Hashable]:
        """What must be the same in every lens, by its name in a message."""
        return {}

    def doubts(self, member: Member, codes: set[str]) -> set[str]:
        """Those that matter to this question, when the fit has these."""
        return codes
