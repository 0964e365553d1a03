"""One lens of a batch: what is asked for, and what came of it."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from verykool.core.diagnostics import Diagnostic

DONE, DOUBTFUL, FAILED = "done", "doubtful", "failed"
OUTDATED = "outdated"  # the row of an earlier fit, while the lens waits for its turn
THUMBNAILS = ("data", "model", "residuals", "source")


@dataclass(frozen=True)
class Start:
    """How to write a lens's spec.

    Attributes:
        write: Takes `arguments` and the spec's path, writes it, and returns what it found.
        arguments: What the spec is made from, such as the flags of `init`.
        files: The files that `write` reads.
    """

    write: Callable[[Sequence[str], Path], list[Diagnostic]]
    arguments: tuple[str, ...]
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Lens:
    """A fit to make. Its paths are absolute, since a worker has its own working folder.

    Attributes:
        name: The user's name for it, which may be any text.
        spec: The spec to run.
        result: The result file. The lens's other files are named after it, and lie beside it.
        start: How to write `spec`, unless the user has done so.
        settings: As for `--set`.
        thumbnails: Whether to draw them.
        report: Whether to write the report.
        jobs: The number of processes for this one fit.
        scan: Whether to search the fit for subhalos.
        own: The user's own numbers for the catalogue, by their column.
        free_redshift: Whether the scan frees its candidates' redshifts.
    """

    name: str
    spec: Path
    result: Path
    start: Start | None = None
    settings: tuple[str, ...] = ()
    thumbnails: bool = False
    report: bool = False
    jobs: int = 1
    scan: bool = False
    own: tuple[tuple[str, float], ...] = ()
    free_redshift: bool = False

    @property
    def log(self) -> Path:
        return self.result.with_suffix(".log")

    @property
    def record(self) -> Path:
        return self.result.with_suffix(".batch.json")

    @property
    def scanned(self) -> Path:
        return self.result.with_name(f"{self.result.stem}_scan.h5")

    @property
    def report_page(self) -> Path:
        return self.result.with_name(f"{self.result.stem}_report") / "report.html"

    def thumbnail(self, kind: str) -> Path:
        return self.result.with_name(f"{self.result.stem}_{kind}.png")

    @property
    def pictures(self) -> list[Path]:
        return [self.thumbnail(kind) for kind in THUMBNAILS]

    @property
    def replacement(self) -> "Lens":
        """The same lens in the folder where a new fit grows, while the old one keeps its place."""
        name = self.result.name
        return replace(self, result=self.result.with_name(f"{name}.replacement") / name)


@dataclass
class Outcome:
    """A lens's row of the catalogue.

    Attributes:
        status: ``done``, ``doubtful``, ``failed`` or ``outdated``.
        reason: Why it failed, or the messages of its doubts.
        doubts: The codes of those.
        values: Numbers, by the name of their column.
        units: The unit of each number that has one.
        warnings: The number of the fit's warnings, doubts or not.
        has_report: Whether there is a report to link to.
        reused: Whether an earlier command made the fit.
        spec: A short checksum of the spec and data that gave `values`. Empty if there is no fit.
        settings: The flags `--set` that were part of that spec.
    """

    status: str
    reason: str = ""
    doubts: list[str] = field(default_factory=list)
    values: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    warnings: int = 0
    has_report: bool = False
    reused: bool = False
    spec: str = ""
    settings: str = ""

    def name_spec(self, checksum: str, settings: Sequence[str]) -> None:
        self.spec = checksum[:12]
        self.settings = shlex.join(word for setting in settings for word in ("--set", setting))


@dataclass(frozen=True)
class Limits:
    """What lenses may use.

    Attributes:
        seconds: For one lens, not counting any wait for memory.
        memory: Bytes for all the lenses on one worker. By default the worker's own limit.
    """

    seconds: float = 6 * 3600.0
    memory: float | None = None
