"""What a profile or a kernel declares about each of its parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

Values = Mapping[str, float]
MAGNIFICATION = "source.magnification"  # among a result's parameters, though no spec has it
RING = "lens.theta_E", "lens.slope"  # and so are these, of the whole lens
_OF_GALAXY = (
    "einstein_mass stellar_mass dark_mass dark_fraction velocity_dispersion dynamical_slope "
    "flux magnitude half_light_radius half_light_kpc"
)
MEASURED = (".magnification", *RING, *(f"lens.{name}" for name in _OF_GALAXY.split()))


@dataclass(frozen=True)
class Domain:
    """The values that a parameter can take. Without a `default`, a spec must give it."""

    low: float = -math.inf
    high: float = math.inf
    open_low: bool = False
    period: float | None = None
    unit: str = ""
    default: float | None = None
    whole: bool = False
    setting: bool = False  # shapes the model, so it cannot be sampled
    # These let `laplace` pass smoothly through a round lens or zero shear: see sampling/chart.py.
    angle: str = ""  # the angle that has no meaning when this is 0, or 1 for an axis ratio
    q_power: float = 0.0  # times q to this power, a size is the same along every direction
    strength: str = ""  # of an axis ratio: what multiplies all of its profile, if that may vanish

    def __contains__(self, value: float) -> bool:
        above = value > self.low if self.open_low else value >= self.low
        inside = math.isfinite(value) and above and value <= self.high
        return inside and (not self.whole or value == round(value))

    def __str__(self) -> str:
        limits = []
        if self.low > -math.inf:
            limits.append(f"{'above' if self.open_low else 'at least'} {self.low:g}")
        if self.high < math.inf:
            limits.append(f"at most {self.high:g}")
        return " ".join(["a whole number" if self.whole else "a number", " and ".join(limits)])


POSITIVE = Domain(0, open_low=True)
LENGTH = Domain(0, open_low=True, unit="arcsec")
STRENGTH = Domain(0, unit="arcsec")
SOLAR_MASS = Domain(100, unit="solMass")  # less would be its logarithm, given by mistake
MAJOR_AXIS = Domain(0, open_low=True, unit="arcsec", q_power=0.5)
MINOR_AXIS = Domain(0, unit="arcsec", q_power=-0.5)
AXIS_RATIO = Domain(0, 1, open_low=True, angle="theta")
ORIENTATION = Domain(period=180, unit="deg")
CENTRE = {"x0": Domain(unit="arcsec", default=0.0), "y0": Domain(unit="arcsec", default=0.0)}
ELLIPSE = {"q": AXIS_RATIO, "theta": ORIENTATION, **CENTRE}


class Parametric:
    """Something that a spec names by `type` and describes by parameters."""

    parameters: Mapping[str, Domain] = {}

    def domains(self, given: Values) -> Mapping[str, Domain]:
        """The parameters' domains, which may depend on the `given` settings."""
        return self.parameters


def owned_by(owner: str, values: Values) -> dict[str, float]:
    """{"b": ...} from {"galaxy.b": ...}."""
    prefix = f"{owner}."
    return {name.removeprefix(prefix): v for name, v in values.items() if name.startswith(prefix)}
