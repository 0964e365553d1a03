"""The mass models that `init --profile` can write. To add one, give it an entry in `PROFILES`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from verykool.errors import InputError, suggest

if TYPE_CHECKING:
    from verykool.starter.survey import Survey

Lens = dict[str, dict[str, Any]]  # a spec's `lens` section


def _isothermal(lens: Lens, found: "Survey") -> Lens:
    return lens


def _power_law(lens: Lens, found: "Survey") -> Lens:
    """At a slope of 2 this is the SIE with the same b, so the coarse fit's values carry over."""
    slope = {"value": 2.0, "uniform": [1.3, 2.7]}
    return lens | {"galaxy": lens["galaxy"] | {"type": "power_law", "slope": slope}}


def _composite(lens: Lens, found: "Survey") -> Lens:
    from verykool.starter.composite import stars_and_halo  # `--help` needs only the names

    return stars_and_halo(lens, found)


# Each makes its `lens` section from the SIE with shear that the coarse fit found.
PROFILES: dict[str, Callable[[Lens, "Survey"], Lens]] = {
    "sie": _isothermal,
    "power_law": _power_law,
    "composite": _composite,
}
# In radii of the ring that was found. The prior on an SIE's b ends about here, but no parameter of
# these profiles bounds the whole mass.
LARGEST_RADII = {"composite": 1.4}
DEFAULT_PROFILE = "sie"
QUASAR_PROFILE = "power_law"  # delays depend on the slope, so an SIE would understate H0's error


def check_profile(name: str) -> None:
    if name not in PROFILES:
        raise InputError(f"--profile: no profile is called '{name}'. {suggest(name, PROFILES)}.")
