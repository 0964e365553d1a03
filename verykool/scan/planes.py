"""The map and the limits for halos on one plane in front of the lens, and on one behind it."""

import math

from verykool.core.diagnostics import Diagnostic
from verykool.model.explain import Standing
from verykool.results.scan import Candidate, Plane
from verykool.scan import sensitivity
from verykool.scan.families import Family
from verykool.scan.survey import REACH, Survey


def other_planes(
    standing: Standing, family: Family, threshold: float, explain: bool
) -> dict[str, Plane]:
    """Halfway in redshift to the lens, and from there to the first source."""
    lens, source = family.redshifts.lens, family.redshifts.source
    board, planes = standing.chooser.board if explain else None, {}
    for name, redshift in (("front", lens / 2), ("behind", (lens + source) / 2)):
        survey = Survey(standing, family.at(redshift))
        best, negative = (survey.peaks(each, 4)[0] for each in (survey.map, survey.negative_map))
        limit = sensitivity.limits(survey, max(threshold, negative.gain), board)
        planes[name] = Plane(redshift, survey.lattice.as_map(limit), (best.x, best.y, best.gain))
    return planes


def unfitted_peaks(
    planes: dict[str, Plane], candidates: list[Candidate], threshold: float, radius: float
) -> list[Diagnostic]:
    """Only the lens's plane gives candidates, so a halo that shows only on another is named."""
    followed = [(each.x, each.y) for each in candidates if each.line_of_sight]
    for plane in sorted(planes.values(), key=lambda plane: -plane.peak[2]):
        x, y, gain = plane.peak
        if gain > threshold and all(math.dist((x, y), at) > REACH * radius for at in followed):
            message = (
                f"A halo at redshift {plane.redshift:.3g}, seen at ({x:+.2f}, {y:+.2f}), would "
                f"have a log Bayes factor of {gain:.1f} in the linear problem. It was not fitted. "
                "Put it in the spec with a prior on its redshift, and run that."
            )
            return [Diagnostic("scan_other_plane", message)]
    return []
