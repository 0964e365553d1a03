"""The commented spec that `init` writes."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from verykool.config import suggested
from verykool.config.load import validate
from verykool.config.reader import parse
from verykool.config.spec import Redshifts, Spec
from verykool.core.diagnostics import Diagnostic
from verykool.core.files import refuse_inputs, refuse_to_replace, writable_folder, write_atomically
from verykool.data.arcs import on_arcs
from verykool.data.inputs import input_files
from verykool.data.observation import Observation
from verykool.model import Model
from verykool.starter.hints import read_hints
from verykool.starter.inputs import data_section, file_choices, noise_choices, read_inputs
from verykool.starter.survey import Survey, survey


def write_spec(
    image: Path,
    sigma: str | None,
    psf: Path,
    pixel_scale: float | None,
    exclude: Path | None,
    output: Path,
    overwrite: bool,
    warn: Callable[[str], None],
    *,
    weight: str | None = None,
    variance: str | None = None,
    noise_scale: float | None = None,
    psf_oversampling: int | None = None,
    flags: Path | None = None,
    centre: str | None = None,
    size: float | None = None,
    redshifts: tuple[float, float] | None = None,
    radius: float | None = None,
    images: str | None = None,
    dpsi: bool = False,
    remark: Callable[[str], None] = lambda line: None,
    diagnostics: list[Diagnostic] | None = None,
) -> str:
    """Look at the data and write a spec for them. The arguments are the options of `init`.

    `warn` is told the message of each finding, and `diagnostics` gains it with its code. `remark`
    is told each value that was chosen for the user. Returns a line on what was found.
    """
    refuse_to_replace([output], overwrite)
    noise = {"sigma": sigma, "weight": weight, "variance": variance, "scale": noise_scale}
    data = data_section(image, noise, psf, psf_oversampling, pixel_scale, exclude, flags)
    refuse_inputs(
        output, {f"the {name} that was given": f for name, f in input_files(data).items()}
    )
    distances = None
    if redshifts:
        distances = dict(zip(("lens", "source"), redshifts, strict=True))
        distances = validate(Redshifts, distances, "--redshifts").model_dump(exclude_unset=True)
    findings, remarks = list[Diagnostic](), list[str]()
    inputs = read_inputs(data, centre, size, remarks, findings)
    hints = read_hints(inputs, radius, images)
    found = survey(inputs.observation, findings, hints)
    folder = writable_folder(output.parent)
    choices = _choices(inputs.observation, found) | {"redshifts": distances, "perturbed": dpsi}
    choices["marks"] = np.round(hints.images, 3).tolist()
    choices["doubts"] = doubts = {each.code: each.message for each in findings if each.doubt}
    choices |= file_choices(inputs, folder, remarks)
    choices |= noise_choices(inputs, choices, remarks, findings)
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
    for line in remarks + _remarks(parse(output.read_text("utf-8"), str(output), folder), model):
        remark(line)
    for diagnostic in findings + [d for d in model.diagnostics if d.code not in doubts]:
        warn(diagnostic.message)
        if diagnostics is not None:
            diagnostics.append(diagnostic)
    about = "({:.2f}, {:.2f})".format(*np.round(found.centre, 2) + 0.0)
    if not found.clear:
        return f"Found no lens about {about}. The spec is only a form to fill in."
    return (
        f"Found a ring of {found.lens.radius:.2f}″ about {about}, "
        f"{'with' if found.galaxy else 'without'} lens light, and left out "
        f"{len(found.outline.neighbours)} neighbour(s)."
    )


def _remarks(tree: dict[str, Any], model: Model) -> list[str]:
    """A line for each part of the model in the written spec."""

    def values(section: dict[str, Any]) -> str:
        plain = {k: v.get("value", v) if isinstance(v, dict) else v for k, v in section.items()}
        plain |= {"gaussians": len(plain["gaussians"])} if "gaussians" in plain else {}
        return ", ".join(f"{key} {value}" for key, value in plain.items())

    mask, source = tree["data"]["mask"], tree["source"]
    return [
        f"mask: {values(mask)}: {model.size.pixels:,} pixels",
        f"subpixels: {model.spec.data.subpixels}",
        *(f"{part} {n}: {values(c)}" for part in ("lens", "light") for n, c in tree[part].items()),
        f"source grid: {values(source['grid'])}",
        f"source prior: {values(source['regularization'])}",
        *([f"δψ prior: {values(tree['dpsi']['regularization'])}"] if "dpsi" in tree else []),
        f"sampler: {values(tree['sampler'])}",
    ]


def _as_yaml(value: Any) -> str:
    if isinstance(value, Markup):  # the template's own keys
        return value
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return yaml.safe_dump([value], default_flow_style=True, sort_keys=False, width=999)[1:-2]


def _lens(found: Survey) -> dict[str, Any]:
    """The usual priors, with the coarse fit's values."""
    fit = found.lens
    lens = suggested.lens(found.centre, fit.radius, found.centre_error)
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


def _choices(observation: Observation, found: Survey) -> dict[str, Any]:
    pixel, radius, outline = observation.pixel_scale, found.lens.radius, found.outline
    return {
        "annulus": [round(r, 2) for r in outline.annulus],
        "centre": [round(c, 3) + 0.0 for c in found.centre],
        "neighbours": np.round(outline.neighbours, 2).tolist(),
        "subpixels": suggested.subpixels(radius, pixel),
        "radius": round(radius, 2),
        "lens": _lens(found),
        "light": found.galaxy and found.galaxy.spec(outline.annulus[1]),
        "source": suggested.source_prior("exponential", outline.peak, radius),
        "dpsi": suggested.dpsi(2 * outline.annulus[1], pixel),
    }
