"""`init`'s options for a velocity dispersion, as a spec's `kinematics`."""

from typing import Any

from verykool.config.kinematics import FIBRE, SEEING, Kinematics
from verykool.config.load import validate
from verykool.errors import InputError

NO_STARS = (
    "--velocity-dispersion needs the light of the stars that move, and no lens galaxy was found in "
    "the first image. Give an image that still has it. Or leave the option out, and add to the "
    "spec both `kinematics` and, under `light`, a sersic of the galaxy's known size."
)


def kinematics_section(
    measured: tuple[float, float] | None,
    aperture: float | None,
    seeing: float | None,
    has_redshifts: bool,
) -> dict[str, Any] | None:
    """`measured` is the dispersion and its error, in km/s."""
    if measured is None:
        for flag in (
            f for f, v in (("--aperture", aperture), ("--seeing", seeing)) if v is not None
        ):
            raise InputError(f"{flag} goes only with --velocity-dispersion. Leave it out.")
        return None
    if not has_redshifts:
        raise InputError("--velocity-dispersion needs the distances. Add --redshifts ZL ZS.")
    section = {
        "velocity_dispersion": measured[0],
        "error": measured[1],
        "aperture": FIBRE if aperture is None else aperture,
        "seeing": SEEING if seeing is None else seeing,
        "anisotropy": {"value": 0.1, "normal": [0.1, 0.2]},
    }
    validate(Kinematics, section, "--velocity-dispersion")
    return section
