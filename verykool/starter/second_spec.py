"""A second source as the `sources` of a spec, and the mass that the nearer one has."""

from typing import Any

from verykool.config import suggested
from verykool.config.sources import SOLE
from verykool.data.arcs import curved_pixels, on_arcs
from verykool.model.band import Band
from verykool.starter.second import MASS, SECOND, usual_mass
from verykool.starter.survey import Survey

_OFF_CENTRE = 0.05  # arcsec: the rms of a lumpy galaxy's mass about the centre of its light
_FEWEST = 300  # vertices of a second source, which is usually small and faint


def grids_of(band: Band) -> list[dict[str, int]]:
    """For each of the band's sources."""
    grids = []
    for k in range(len(band.spec.sources)):
        lensed = band.arcs_of(k)
        bright = int(on_arcs(band.observation, lensed).sum())
        curved = curved_pixels(band.observation, lensed)
        grid = suggested.source_grid(bright, lensed.size, curved)
        most = round(_FEWEST + bright // 2, -1) if k else grid["vertices"]
        grids.append(grid | {"vertices": min(grid["vertices"], most)})
    return grids


def placed(found: Survey) -> dict[str, Any]:
    """The second source's distance and region."""
    second = found.second
    assert second is not None
    region = suggested.region(second.annulus, found.centre, second.arcs)
    region = {"circles": region["arcs"]} if second.marked else region
    beta = suggested.beta(round(second.beta, 3))
    return {"beta": beta, "radius": round(second.radius, 2), "region": region}


def source_mass(found: Survey) -> dict[str, Any]:
    """The component of `lens`, if there is a second source. Without it β would seem too certain."""
    if not found.second:
        return {}
    spread = suggested.rounded(usual_mass(found.lens.radius, found.second.radius), 2)
    b = max(found.second.mass, 0.1 * spread)
    mass = {"type": "sis", "source": SOLE if found.second.beta < 1 else SECOND}
    offset = {"value": 0.0, "normal": [0.0, _OFF_CENTRE]}
    prior = {"value": suggested.rounded(b, 2), "normal": [0.0, spread]}
    return {MASS: mass | {"b": prior, "x0": offset, "y0": dict(offset)}}
