"""What `init` has found, as the text of a spec."""

import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from verykool.config import suggested
from verykool.config.sources import SOLE
from verykool.starter.neighbours import NAMES, Neighbour
from verykool.starter.places import Place
from verykool.starter.profiles import DEFAULT_PROFILE, LARGEST_RADII, PROFILES
from verykool.starter.quasar import Quasar
from verykool.starter.second import SECOND
from verykool.starter.second_spec import placed, source_mass
from verykool.starter.survey import Survey


@dataclass(frozen=True)
class Draft:
    """One band. `found` is in its own frame, and `choices` fill the template of its `kind`."""

    kind: str
    found: Survey
    pixel_scale: float
    choices: dict[str, Any]
    name: str = ""
    offset: dict[str, Any] = field(default_factory=dict)
    neighbours: Sequence[Neighbour | None] = ()  # as the first band lists them, if they show here


@dataclass(frozen=True)
class Findings:
    """`lens` is the survey that gives the lens. It and `marks` are in the first band's frame."""

    bands: list[Draft]
    lens: Survey
    marks: list[Place]
    quasar: Quasar | None = None


def mask_choices(found: Survey, pixel_scale: float) -> dict[str, Any]:
    return {
        "annulus": [round(r, 2) for r in found.outline.annulus],
        "centre": [round(c, 3) + 0.0 for c in found.centre],
        "neighbours": np.round(found.outline.neighbours, 2).tolist(),
        "subpixels": suggested.subpixels(
            found.lens.radius, pixel_scale, found.outline.signal, 1 + bool(found.second)
        ),
    }


def spec_text(
    findings: Findings,
    grids: Sequence[Sequence[dict[str, Any]]],
    profile: str = DEFAULT_PROFILE,
    points: dict[str, Any] | None = None,
    host: bool = True,
    **options: Any,
) -> str:
    """With these grids for each band's sources, and redshifts, kinematics, doubts and perturbed."""
    found, bands = findings.lens, findings.bands
    width = 2 * max(band.found.outline.annulus[1] for band in bands)
    lens = PROFILES[profile](_lens(found, options["perturbed"]), found)
    beside = zip(NAMES, bands[0].neighbours, strict=False)
    lens |= {name: each.mass(found.lens.radius) for name, each in beside if each}
    lens |= source_mass(found)
    place = placed(found) if found.second else None
    shared = place and len(bands) > 1
    return _filled(
        "spec",
        bands=[_band(b, g, None if shared else place) for b, g in zip(bands, grids, strict=True)],
        sources=_filled("source", name=SECOND, place=place, grid=None) if shared else "",
        radius=round(found.lens.radius, 2),
        lens=lens,
        largest=round(LARGEST_RADII.get(profile, 0) * found.lens.radius, 2),
        points=_filled("quasar", **points) if points else "",
        host=host,
        marks=np.round(findings.marks, 3).tolist(),
        dpsi=suggested.dpsi(width, min(band.pixel_scale for band in bands)),
        **options,
    )


def _band(band: Draft, grids: Sequence[dict[str, Any]], place: Any) -> dict[str, Any]:
    found = band.found
    light = {"stars": found.galaxy.spec(found.outline.annulus[1], True)} if found.galaxy else {}
    for name, each in zip(NAMES, band.neighbours, strict=False):
        if each:
            light[f"{name}_light"] = each.light.spec(each.light.values["reach"], True)
    peaks = {SOLE: found.outline.peak} | ({SECOND: found.second.peak} if found.second else {})
    source = "".join(
        _filled(
            "source",
            name=name,
            place=place if name == SECOND else None,
            grid=grid,
            source=suggested.source_prior("exponential", peak, found.lens.radius),
        )
        for (name, peak), grid in zip(peaks.items(), grids, strict=False)
    )
    return {
        "name": band.name,
        "offset": band.offset,
        "data": _filled(band.kind, **band.choices),
        "light": _filled("light", light=light) if band.kind == "image" else "",
        "source": "sources:\n" + textwrap.indent(source, "  ") if found.second else source,
    }


@cache  # it keeps the templates compiled
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("verykool.starter", ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=_as_yaml,
    )


def _filled(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.yaml.j2").render(values)


def _as_yaml(value: Any) -> str:
    if isinstance(value, Markup):  # the template's own keys
        return value
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=999)[1:-2]


def _lens(found: Survey, perturbed: bool) -> dict[str, Any]:
    """The usual priors, with the coarse fit's values."""
    fit = found.lens
    # Without a galaxy the centre is the smooth fit's, which a strong δψ displaces.
    error = found.centre_error * (2 if perturbed and not found.galaxy else 1)
    lens = suggested.lens(found.centre, fit.radius, error)
    for name, values in (("galaxy", fit.mass), ("shear", fit.shear)):
        for key, value in values.items():
            prior = lens[name][key]
            if key in ("theta", "phi"):
                prior |= suggested.within(round(value), 90)
            else:
                prior["value"] = (
                    round(float(np.clip(value, *prior.get("uniform", (-np.inf, np.inf)))), 3) + 0.0
                )
    return lens
