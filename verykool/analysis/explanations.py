"""Which explanation of the residuals the data favour, in plain numbers."""

import math
from dataclasses import asdict
from typing import Any

from verykool.core import verdicts
from verykool.results.explanations import Explanations

OTHERS = "dust", "light", "multipoles"


def describe(found: Explanations, detected: bool, threshold: float) -> dict[str, Any]:
    """`threshold` is the log Bayes factor that an explanation must pass to be needed at all."""
    gains = {name: float(gain) for name, gain in found.gains.items()}
    return {
        "verdict": "mass" if detected else _verdict(gains, threshold),
        "alternatives": _alternatives(found),
        "gains": gains,
        "without_mass": [asdict(p) | {"amounts": list(p.amounts)} for p in found.without_mass],
        "with_mass": [asdict(p) | {"amounts": list(p.amounts)} for p in found.with_mass],
        "bands": list(found.maps) or [""],
        "extinction_law": found.extinction_law,
    }


def _verdict(gains: dict[str, float], threshold: float) -> str:
    """Where mass is not detected."""
    mass, others = gains.get("mass", -math.inf), gains.get("others", math.nan)
    if any(math.isnan(gain) for gain in (mass, others, gains.get("all", 0.0))):
        return "not_measured"
    if gains.get("dpsi", -math.inf) - others > threshold:  # these two arise only in a scan
        return "random_dpsi"
    if gains.get("all", -math.inf) - others > threshold:
        return "unconfirmed"
    if max(mass, others) <= threshold:
        return "smooth"
    return "not_mass" if others - mass > verdicts.BETTER_EXPLAINED else "undecided"


def _alternatives(found: Explanations) -> list[str]:
    """What the model without mass rests on, the strongest first."""
    gains = {k: gain for k in OTHERS if math.isfinite(gain := found.gains.get(k, math.nan))}
    ranked = sorted(gains, key=lambda kind: -gains[kind])
    if not ranked or found.gains["others"] - gains[ranked[0]] <= verdicts.BETTER_EXPLAINED:
        return ranked[:1]
    used = {patch.kind for patch in found.without_mass}
    used |= {kind for maps in found.maps.values() for kind, image in maps.items() if image.any()}
    return [kind for kind in ranked if kind in used] or ranked[:1]
