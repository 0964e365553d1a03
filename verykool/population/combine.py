"""Read each lens once, decide which belong in the sample, and answer the questions."""

import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from verykool.core import interrupts, verdicts
from verykool.core.diagnostics import Diagnostic
from verykool.data.wcs import Sky
from verykool.errors import InputError
from verykool.population.member import Lacks, Listed, Member, Question
from verykool.results import storage
from verykool.results.population import Answer, Population
from verykool.version import __version__

_NAMED = 5  # lenses, in one message
# These doubts are of the Bayes factor alone. To leave such lenses out would bias the spectrum.
_HARMLESS = {"smooth_log_z_invalid", "dpsi_from_source_prior"}
_SAME_PLACE = 1.0  # arcsec between two images' middles
_SELECTION = Diagnostic(
    "selection_not_modelled",
    "The answer describes the lenses that were used. How they were found, and which fits were "
    "left out, is not modelled, so it need not describe all lenses or all galaxies.",
)


@dataclass(frozen=True)
class _Read:
    """All that is kept of a lens. Either of its `marks` tells its data from any other lens's."""

    listed: Listed
    likelihoods: list[Any]
    model: dict[str, Hashable]
    marks: tuple[str, ...]
    sky: Sky
    doubts: set[str]


def combine(
    lenses: Sequence[Listed],
    questions: Sequence[Question],
    doubtful: bool = False,
    unlike: bool = False,
) -> Population:
    """`doubtful` lets in the doubtful fits, and `unlike` those of different models."""
    used, left_out, unusable = list[_Read](), dict[str, str](), list[str]()
    seen: dict[str, Listed] = {}
    for listed in lenses:
        interrupts.check()
        if listed.failure:
            left_out[listed.name] = listed.failure
            continue
        try:
            read = _read(listed, questions)
        except (InputError, Lacks) as error:
            left_out[listed.name] = str(error)
            unusable.append(str(error))
            continue
        for mark in read.marks:
            if (other := seen.setdefault(mark, listed)) is not listed:
                raise InputError(
                    f"{other.path} and {listed.path} fit the same data, so that lens would "
                    "count twice. Give one of them."
                )
        if read.doubts and not doubtful:
            left_out[listed.name] = f"doubtful: {', '.join(sorted(read.doubts))}"
        else:
            used.append(read)
    least = max(question.fewest for question in questions)
    if len(used) < least:
        raise InputError(_too_few(len(used), least, unusable, left_out))
    diagnostics = [Diagnostic("lens_unusable", f"Left out: {each}") for each in unusable[:_NAMED]]
    if len(unusable) > _NAMED:
        more = f"Left out {len(unusable) - _NAMED:,} more such results, which the report lists."
        diagnostics.append(Diagnostic("lens_unusable", more))
    diagnostics += _of_models(used, unlike) + _of_sample(used)
    names, answers = [read.listed.name for read in used], []
    for k, question in enumerate(questions):
        answers.append(question.answer([read.likelihoods[k] for read in used], diagnostics))
        diagnostics += _of_samples(answers[-1], names)
    files = [str(read.listed.path.absolute()) for read in used]
    return Population(answers, names, files, left_out, [*diagnostics, _SELECTION], __version__)


def _read(listed: Listed, questions: Sequence[Question]) -> _Read:
    with storage.opened(listed.path) as file:
        member = Member(listed, file)
        try:
            likelihoods = [question.likelihood(member) for question in questions]
        except Lacks as error:
            raise Lacks(f"{listed.path} {error}") from None
        codes = {d.code for d in member.field("diagnostics") if d.doubt} | set(listed.doubts)
        codes, spec = codes - _HARMLESS, member.spec
        model: dict[str, Hashable] = {
            "the main lens": next(iter(spec.lens.values())).type,
            "δψ's prior": spec.dpsi.regularization.type if spec.dpsi else "none",
        }
        doubts = set[str]()
        for question in questions:
            model |= question.model(member)
            doubts |= question.doubts(member, codes)
        # The image itself too, since another mask changes the checksum of the fitted pixels.
        image = hashlib.sha256(member.array("data/image").tobytes()).hexdigest()
        marks = image, member.field("checksums").get("data", image)
        return _Read(listed, likelihoods, model, marks, member.field("sky"), doubts)


def _too_few(count: int, least: int, unusable: list[str], left_out: dict[str, str]) -> str:
    start = f"Only {count} lens can be used, and a scatter takes {least}." if count else ""
    doubtful = [name for name, reason in left_out.items() if reason.startswith("doubtful")]
    # One example of each kind of reason.
    kinds = {each.partition(".h5")[2][:30]: each for each in unusable[::-1]}
    reasons = [*kinds.values()][::-1]
    reasons += [f"{n} is left out ({r})" for n, r in left_out.items() if r not in unusable][:1]
    cure = "Pass --doubtful to use the doubtful fits." if doubtful else ""
    return "\n".join([start or "No lens can be used.", *reasons[:_NAMED], cure]).strip()


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _of_models(used: list[_Read], unlike: bool) -> list[Diagnostic]:
    first: dict[str, _Read] = {}
    for read in used:
        for what, value in read.model.items():
            if (expected := first.setdefault(what, read).model[what]) != value:
                found = (
                    f"The models are unlike: {what} is {expected} in {first[what].listed.path}, "
                    f"but {value} in {read.listed.path}."
                )
                if not unlike:
                    raise InputError(f"{found} Fit them alike, or pass --unlike to combine them.")
                return [Diagnostic("unlike_models", f"{found} That can pass for scatter.")]
    return []


def _of_sample(used: list[_Read]) -> list[Diagnostic]:
    found = []
    if names := [read.listed.name for read in used if read.doubts]:
        message = f"Doubtful fits are included: {_some(names)}."
        found.append(Diagnostic("doubtful_included", message, doubt=True))
    placed = [read for read in used if read.sky.ra or read.sky.dec]
    if len(placed) > 1:
        ra, dec = np.radians([(read.sky.ra, read.sky.dec) for read in placed]).T
        ways = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
        # Cut-outs of one mosaic may share its tangent point, and differ in where that lies.
        points = np.hstack([3600 * np.degrees(ways), [read.sky.reference for read in placed]])
        near = KDTree(points).query(points, 2)[0][:, 1] < _SAME_PLACE
        if names := [str(placed[k].listed.path) for k in np.flatnonzero(near)]:
            message = (
                f"Each of these lies at the same place on the sky as another: {_some(names)}. "
                "If they are bands of one lens, fit them together, or that lens counts twice."
            )
            found.append(Diagnostic("same_place", message))
    return found


def _of_samples(answer: Answer, names: list[str]) -> list[Diagnostic]:
    counts = answer.lenses.get("effective_samples", np.zeros(0))
    few = [k for k in np.argsort(counts) if counts[k] < verdicts.FEWEST_UNDER_POPULATION]
    if not few:
        return []
    message = (
        f"{answer.quantity}: under the population, few samples are effective in "
        f"{_some([f'{names[k]} ({counts[k]:.0f})' for k in few])}. Such a lens lies far from the "
        "others or has a narrow prior. Check its fit, or run it again with a wider prior."
    )
    return [Diagnostic("few_effective_samples", message)]
