"""The commented spec that `init` writes."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from verykool.config import suggested
from verykool.config.data import Data
from verykool.config.load import validate
from verykool.config.reader import parse
from verykool.config.spec import Spec
from verykool.core.diagnostics import Diagnostic
from verykool.core.files import refuse_inputs, refuse_to_replace, writable_folder, write_atomically
from verykool.data import frame
from verykool.data.arcs import on_arcs
from verykool.data.observation import Observation
from verykool.data.observe import read_observation
from verykool.data.sky import measure_sky
from verykool.model import Model
from verykool.starter.survey import Survey, survey

_PSF_FLUX = 0.93


def write_spec(
    image: Path,
    sigma: str,
    psf: Path,
    pixel_scale: float | None,
    exclude: Path | None,
    output: Path,
    overwrite: bool,
    warn: Callable[[str], None],
) -> str:
    """Returns a line on what was found."""
    refuse_to_replace([output], overwrite)
    try:
        noise: float | Path = float(sigma)
    except ValueError:
        noise = Path(os.path.expanduser(sigma))
    files = {"image": image, "sigma": noise, "psf": psf, "exclude": exclude}
    paths = {f"the file given as --{k}": v for k, v in files.items() if isinstance(v, Path)}
    refuse_inputs(output, paths)
    given = {"image": image, "noise": {"sigma": noise}, "psf": psf, "mask": {"exclude": exclude}}
    data = validate(Data, given | {"pixel_scale": pixel_scale}, "init")
    observation = read_observation(data, [])  # its diagnostics come again with the finished spec
    diagnostics: list[Diagnostic] = []
    found = survey(observation, diagnostics)
    folder = writable_folder(output.parent)
    choices = _choices(observation, found)
    choices |= {name: _relative(path, folder) for name, path in files.items()}
    environment = Environment(
        loader=PackageLoader("verykool.starter", ""),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        finalize=_as_yaml,
    )
    template = environment.get_template("spec.yaml.j2")
    # The grid follows from the finished mask and lens light, so a draft is read back.
    draft = template.render(choices, grid={"type": "regular", "shape": [3, 3]})
    model = Model(validate(Spec, parse(draft, str(output), folder.absolute()), str(output)))
    bright = int(on_arcs(model.observation, model.lensed).sum())
    grid = suggested.source_grid(bright, model.size.pixels)
    write_atomically(output, template.render(choices, grid=grid).encode())
    for diagnostic in diagnostics + model.diagnostics:
        warn(diagnostic.message)
    return (
        f"Found a ring of {found.lens.radius:.2f}″ about ({found.centre[0]:.2f}, "
        f"{found.centre[1]:.2f}), {'with' if found.galaxy else 'without'} lens light, and left "
        f"out {len(found.neighbours)} neighbour(s)."
    )


def _relative(path: Any, folder: Path) -> Any:
    """Relative where the spec and its data could be moved together."""
    if not isinstance(path, Path):
        return path
    relative = os.path.relpath(path.parent.resolve() / path.name, folder.resolve())
    return str(path.absolute()) if relative.startswith("../../") else os.path.join(".", relative)


def _as_yaml(value: Any) -> str:
    if isinstance(value, Markup):  # the template's own keys
        return value
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=999)[1:-2]


def _psf_size(observation: Observation) -> int:
    """The smallest crop that keeps most of the flux. Wider ones cost time in every call."""
    values, origin = observation.psf.values, np.reshape(observation.psf.origin, (2, 1, 1))
    reach = np.abs(np.indices(values.shape) - origin).max(axis=0)
    kept = np.bincount(reach.ravel(), values.ravel()).cumsum()
    return 2 * min(max(int((kept >= _PSF_FLUX).argmax()), 5), int(reach.max())) + 1


def _angle(value: float) -> dict[str, Any]:
    return suggested.within(round(value), 90)


def _centre(found: Survey) -> dict[str, Any]:
    width = suggested.rounded((0.07 if found.centre_seen else 0.15) * found.lens.radius, 2)
    x0, y0 = (round(along, 3) + 0.0 for along in found.centre)
    return {"x0": {"value": x0, "normal": [x0, width]}, "y0": {"value": y0, "normal": [y0, width]}}


def _choices(observation: Observation, found: Survey) -> dict[str, Any]:
    lens, pixel, radius = found.lens, observation.pixel_scale, found.lens.radius
    ring = frame.annulus(observation.mask.shape, pixel, found.annulus, found.centre)
    sky = measure_sky(observation.image, observation.sigma, ring | ~observation.mask)
    mass = {
        "b": suggested.around(
            round(lens.mass["b"], 3), round(0.55 * radius, 2), round(1.25 * radius, 2)
        ),
        "q": suggested.around(round(float(np.clip(lens.mass["q"], 0.4, 0.95)), 2), 0.3, 1.0),
        "theta": _angle(lens.mass["theta"]),
        **_centre(found),
    }
    light = None
    if found.galaxy:
        shape, (inner, outer) = found.galaxy.shape, found.annulus
        light = {
            "count": math.ceil(math.log(3 * outer / inner) / math.log(1.7)) + 1,
            "sigma_min": suggested.rounded(0.5 * inner, 2),
            "sigma_max": suggested.rounded(1.5 * outer, 2),
            "harmonics": 2,
            **{name: round(value, 3) + 0.0 for name, value in shape.items()},
        }
    return {
        "pixel_scale": suggested.rounded(pixel, 10),
        "sky": sky and replace(sky, scatter=round(sky.scatter, 2)),
        "scale": sky and suggested.rounded(sky.smooth_scatter, 2),
        "psf_size": _psf_size(observation),
        "annulus": [round(r, 2) for r in found.annulus],
        "centre": [round(c, 3) + 0.0 for c in found.centre],
        "neighbours": np.round(found.neighbours, 2).tolist(),
        "subpixels": suggested.subpixels(radius, pixel),
        "radius": round(radius, 2),
        "mass": mass,
        "shear": {
            "gamma": suggested.around(round(max(lens.shear["gamma"], 0.01), 2), 0.0, 0.3),
            "phi": _angle(lens.shear["phi"]),
        },
        "light": light,
        "source": suggested.source_prior("exponential", found.peak, radius),
        "dpsi": suggested.unknown_dpsi_prior(radius),
    }
