"""What explains a smooth lens's residuals, as stored. See docs/how-to/explanations.md."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class FittedPatch:
    """An elliptical Gaussian of unlensed light, or of dust, in the lens's frame.

    Attributes:
        kind: ``light`` or ``dust``.
        sigma: The geometric mean of its two widths.
        theta: The angle of its long axis, in degrees from x towards y.
        amounts: In each band, the light's flux or the dust's optical depth at its middle.
    """

    kind: str
    x: float
    y: float
    sigma: float
    q: float
    theta: float
    amounts: tuple[float, ...]


@dataclass(frozen=True)
class Explanations:
    """Mass is δψ in a joint fit, and the halos in a scan.

    Attributes:
        gains: Log Bayes factors over the smooth lens, all under the same source weights: of
            ``mass``, ``light``, ``dust`` and ``multipoles`` each alone, of the last three together
            (``others``), and of mass with them (``all``). A scan adds ``dpsi``, for a random δψ
            with the others. A missing key was not tried, and NaN could not be measured.
        without_mass, with_mass: The patches of ``others``, and of ``all``.
        maps: By band ("" for one image), the blurred image that ``light``, ``dust`` and
            ``multipoles`` add in ``others``, that ``mass`` adds in ``all``, and that the rest of
            ``all`` adds (``beside_mass``). Each covers the frame, and is zero outside the mask.
        extinction_law: Whether dust's colour was held to the law, which needs the wavelengths.
    """

    gains: dict[str, float]
    without_mass: list[FittedPatch] = field(default_factory=list)
    with_mass: list[FittedPatch] = field(default_factory=list)
    maps: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    extinction_law: bool = True

    @property
    def mass_gain(self) -> float:
        """The log Bayes factor for mass, with every other explanation in both models."""
        return self.gains.get("all", np.nan) - self.gains["others"]
