"""`init`: from its options to a commented spec."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from verykool.config.data import Data, VisibilityData
from verykool.config.load import validate
from verykool.config.reader import parse
from verykool.config.spec import Redshifts, Spec
from verykool.core.diagnostics import Diagnostic, apart, messages
from verykool.core.files import refuse_inputs, refuse_to_replace, writable_folder, write_atomically
from verykool.data.inputs import input_files
from verykool.errors import InputError
from verykool.model import Model
from verykool.starter.bands import from_images
from verykool.starter.cubes import bands_of
from verykool.starter.delays import read_delays
from verykool.starter.inputs import data_section
from verykool.starter.kinematics import NO_STARS, kinematics_section
from verykool.starter.profiles import DEFAULT_PROFILE, QUASAR_PROFILE, check_profile
from verykool.starter.quasar_spec import point_source, remarks_on
from verykool.starter.render import spec_text
from verykool.starter.second_spec import grids_of

T = TypeVar("T")
Each: TypeAlias = T | Sequence[T] | None  # one for all bands, or one for each

_NOISE = "sigma", "weight", "variance"


def write_spec(
    image: Each[Path],
    sigma: Each[str],
    psf: Each[Path],
    pixel_scale: Each[float],
    exclude: Each[Path],
    output: Path,
    overwrite: bool,
    warn: Callable[[str], None],
    *,
    weight: Each[str] = None,
    variance: Each[str] = None,
    noise_scale: Each[float] = None,
    zero_point: Each[float] = None,
    psf_oversampling: Each[int] = None,
    psf_kind: Each[str] = None,
    flags: Each[Path] = None,
    visibilities: Path | None = None,
    field: int | None = None,
    primary_beam: float | None = None,
    centre: str | None = None,
    size: float | None = None,
    redshifts: tuple[float, float] | None = None,
    radius: float | None = None,
    images: str | None = None,
    second_radius: float | None = None,
    second_images: str | None = None,
    profile: str | None = None,
    quasar: bool = False,
    delays: Path | None = None,
    velocity_dispersion: tuple[float, float] | None = None,
    aperture: float | None = None,
    seeing: float | None = None,
    dpsi: bool = False,
    noise_order: Sequence[str] = (),
    remark: Callable[[str], None] = lambda line: None,
    diagnostics: list[Diagnostic] | None = None,
) -> str:
    """Look at the data and write a spec for them. The arguments are the options of `init`.

    `warn` is told the message of each finding, and `diagnostics` gains it with its code. `remark`
    is told each value that was chosen for the user. `noise_order` names the kind of each band's
    noise, if they differ. Returns a line on what was found.
    """
    refuse_to_replace([output], overwrite)
    quasar = quasar or delays is not None
    check_profile(profile := profile or (QUASAR_PROFILE if quasar else DEFAULT_PROFILE))
    given = {"image": image, "psf": psf, "sigma": sigma, "weight": weight, "variance": variance}
    given |= {"exclude": exclude, "flags": flags}
    numbers = {"pixel_scale": pixel_scale, "noise_scale": noise_scale, "zero_point": zero_point}
    listed = {k: _listed(v) for k, v in [*given.items(), *numbers.items()]}
    listed |= {"psf_oversampling": _listed(psf_oversampling), "psf_kind": _listed(psf_kind)}
    selection = {"visibilities": visibilities, "field": field, "primary_beam": primary_beam}
    seen = _visibilities(selection, listed)
    noted, remarks, folder = list[Diagnostic](), list[str](), output.parent
    sections = [] if seen else _sections(listed, noise_order, remarks)
    every: Sequence[Data | VisibilityData] = [seen] if seen else sections
    for data in every:
        refuse_inputs(output, {f"the {k} that was given": f for k, f in input_files(data).items()})
    distances = None
    if redshifts:
        distances = dict(zip(("lens", "source"), redshifts, strict=True))
        distances = validate(Redshifts, distances, "--redshifts").model_dump(exclude_unset=True)
    kinematics = kinematics_section(velocity_dispersion, aperture, seeing, bool(redshifts))
    if quasar and seen:
        raise InputError("--quasar and --delays need an image, and do not go with --visibilities.")
    if (second_radius is not None or second_images is not None) and (quasar or seen):
        flag = "--second-radius" if second_images is None else "--second-images"
        other = "--visibilities" if seen else "--quasar or --delays"
        raise InputError(f"{flag} does not go with {other}. Add `sources` to the spec by hand.")
    if delays:
        refuse_inputs(output, {"the table of delays": delays})
    timed = read_delays(delays, bool(redshifts)) if delays else []

    place = {"centre": centre, "size": size, "radius": radius, "images": images}
    place |= {"second": second_radius} if second_radius is not None else {}
    place |= {"second_images": second_images} if second_images is not None else {}
    if seen:
        from verykool.starter.visibilities import from_visibilities  # slow to import

        findings = from_visibilities(seen, folder, place, remarks, noted)
    else:
        findings = from_images(sections, folder, place, remarks, noted, quasar=quasar)
    if kinematics and not findings.lens.galaxy:
        raise InputError(NO_STARS)
    noted, usual = apart(noted)
    remarks += messages(usual)
    writable_folder(folder)
    doubts = {each.code: each.message for each in noted if each.doubt}
    options: dict[str, Any] = {"redshifts": distances, "perturbed": dpsi, "doubts": doubts}
    options |= {"profile": profile, "kinematics": kinematics}
    if points := findings.quasar:
        options["points"] = point_source(points, timed, distances, findings.bands[0].pixel_scale)
        options["host"] = points.host or dpsi
        remarks += remarks_on(points, options["host"])
    # The grids follow from the finished masks and lens light, so a draft is read back.
    draft = spec_text(
        findings, [[{"type": "regular", "shape": [3, 3]}] * 2] * len(every), **options
    )
    model = Model(validate(Spec, parse(draft, str(output), folder.absolute()), str(output)))
    grids = [grids_of(band) or [{}] for band in model.bands]
    write_atomically(output, spec_text(findings, grids, **options).encode())
    for line in remarks + _remarks(parse(output.read_text("utf-8"), str(output), folder), model):
        remark(line)
    warned, usual = apart(d for d in model.diagnostics if d.code not in doubts)
    for line in messages(usual):
        remark(line)
    for diagnostic in noted + warned:
        warn(diagnostic.message)
        if diagnostics is not None:
            diagnostics.append(diagnostic)
    found = findings.lens
    about = "({:.2f}, {:.2f})".format(*np.round(found.centre, 2) + 0.0)
    if not found.clear:
        return f"Found no lens about {about}. The spec is only a form to fill in."
    modelled, second = len(findings.bands[0].neighbours), found.second
    return (
        f"Found {f'{len(points.images)} images of a quasar on ' if points else ''}"
        f"a ring of {found.lens.radius:.2f}″ about {about}, "
        f"{'with' if found.galaxy else 'without'} lens light, and left out "
        f"{len(found.outline.neighbours)} neighbour(s)."
        + (f" The second source's ring is {second.radius:.2f}″." if second and second.arcs else "")
        + f" {modelled} bright neighbour(s) have light and mass of their own." * bool(modelled)
    )


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _flag(key: str) -> str:
    return f"--{key.replace('_', '-')}"


def _visibilities(selection: dict[str, Any], listed: dict[str, list[Any]]) -> VisibilityData | None:
    if selection["visibilities"] is None:
        for key in (key for key, value in selection.items() if value is not None):
            raise InputError(f"{_flag(key)} goes only with --visibilities. Leave it out.")
        return None
    for key, values in listed.items():
        if len(values) > (key in ("pixel_scale", "noise_scale")):
            raise InputError(
                f"{_flag(key)} does not go with --visibilities. To fit an image with them, write a "
                "spec for each, and put both under `bands`."
            )
    given = {"pixel_scale": next(iter(listed["pixel_scale"]), None)}
    given["noise"] = {"factor": listed["noise_scale"][0]} if listed["noise_scale"] else {}
    return validate(VisibilityData, selection | given, "init")


def _sections(
    listed: dict[str, list[Any]], noise_order: Sequence[str], remarks: list[str]
) -> list[Data]:
    """The `data` section of each band. What is given once for a cube holds for all its bands."""
    for key in (key for key in ("image", "psf") if not listed[key]):
        raise InputError(f"Missing option '--{key}'. Give an image and its PSF, or --visibilities.")
    count, kinds = len(listed["image"]), [kind for kind in _NOISE for _ in listed[kind]]
    if len(set(kinds)) > 1 and sorted(noise_order) == sorted(kinds):
        kinds = list(noise_order)
    elif len(set(kinds)) != 1:
        raise InputError("Give the noise as exactly one of --sigma, --weight and --variance.")
    left = {kind: iter(listed[kind]) for kind in _NOISE}
    listed = listed | {"noise": [{kind: next(left[kind])} for kind in kinds]}
    cubes = [bands_of(image, remarks) for image in listed["image"]]
    images = [band for cube in cubes for band in cube]
    each = {}
    for key in (key for key in listed if key not in (*_NOISE, "image")):
        values, shared = listed[key], key not in ("noise", "psf")
        if len(values) == count:
            each[key] = [value for value, cube in zip(values, cubes, strict=True) for _ in cube]
        elif len(values) == len(images):
            each[key] = values
        elif shared and len(values) < 2:
            each[key] = (values or [None]) * len(images)
        else:
            what = "--sigma, --weight or --variance" if key == "noise" else _flag(key)
            or_band = f", or for each of their {len(images)} bands" * (len(images) > count)
            raise InputError(
                f"There are {count} of --image but {len(values)} of {what}. Give exactly one for "
                f"each image{or_band}, in the same order."
            )
    others = "psf", "psf_oversampling", "pixel_scale", "exclude", "flags", "zero_point", "psf_kind"
    return [
        data_section(
            image,
            each["noise"][k] | {"scale": each["noise_scale"][k]},
            *(each[key][k] for key in others),
        )
        for k, image in enumerate(images)
        if image is not None
    ]


def _remarks(tree: dict[str, Any], model: Model) -> list[str]:
    """A line for each part of the model in the written spec."""

    def values(section: dict[str, Any]) -> str:
        plain = {k: v.get("value", v) if isinstance(v, dict) else v for k, v in section.items()}
        plain |= {"gaussians": len(plain["gaussians"])} if "gaussians" in plain else {}
        return ", ".join(f"{key} {value}" for key, value in plain.items())

    lines = [f"lens {name}: {values(part)}" for name, part in tree["lens"].items()]
    placed = list(tree.get("sources", {}).items())[1:]
    lines += [f"{name}: beta {source['beta']['value']}" for name, source in placed]
    lines += [f"kinematics: {values(tree['kinematics'])}"] if "kinematics" in tree else []
    for band, own in zip(model.bands, tree.get("bands", {"": tree}).values(), strict=True):
        said = [
            f"mask: {values(own['data']['mask'])}: {band.lensed.size:,} pixels",
            f"subpixels: {band.spec.data.subpixels}",
            *([f"offset: {values(own['offset'])}"] if "offset" in own else []),
            *(f"light {name}: {values(part)}" for name, part in own.get("light", {}).items()),
        ]
        for name in band.spec.sources:
            source = own.get("sources", own)[name]
            said.append(f"{name} grid: {values(source['grid'])}")
            said.append(f"{name} prior: {values(source['regularization'])}")
        lines += [f"{band.spec.name} {line}".strip() for line in said]
    lines += [f"δψ prior: {values(tree['dpsi']['regularization'])}"] if "dpsi" in tree else []
    return [*lines, f"sampler: {values(tree['sampler'])}"]
