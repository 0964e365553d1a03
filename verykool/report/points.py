"""A point source in a report: H0 with what it assumes, and the images' tables."""

from typing import Any

import numpy as np

from verykool.analysis.points import DISTANCE
from verykool.report.tables import Summary, Table, with_error
from verykool.terms.images import OWNER

_H0 = "cosmology.H0"
_PROFILES = {"sie": "isothermal", "sis": "isothermal", "power_law": "a power law"}


def _property(summary: Summary, name: str) -> str:
    if (p := summary["properties"].get(name)) is None:
        return ""
    sigma = (p["high_68"] - p["low_68"]) / 2  # under δψ, a magnification has long tails
    return with_error({"mean": p["median"], "sigma": sigma} if sigma else {"map": p["median"]})


def _given(label: str, given: Any, otherwise: str) -> str:
    if not isinstance(given, dict):
        return otherwise if given is None else f"{label} = {given:g}"
    ((kind, (a, b)),) = given.items()
    ends = f"of {a:g} ± {b:g}" if kind == "normal" else f"from {a:g} to {b:g}"
    return f"a prior on {label} {ends}"


def _assumptions(assumed: Summary) -> str:
    sheet = "a free convergence_sheet" if assumed["free_sheet"] else "no mass sheet in the galaxy"
    parts = [
        f"a mass profile that is {_PROFILES.get(assumed['profile'], 'that of the spec')}",
        _given("κ_ext", assumed["kappa_ext"], "no external convergence"),
        _given("the mass sheet's λ", assumed["mass_sheet"], sheet),
        f"a flat universe with {_given('Ωm', assumed['omega_m'], 'the Ωm of Planck 2018')}",
    ]
    dispersion = "uses the" if assumed["kinematics"] else "uses no"
    structure = "allows for δψ" if assumed["dpsi"] else "takes the lens to be smooth"
    return (
        f"That value assumes {', '.join(parts[:-1])}, and {parts[-1]}. It {dispersion} velocity "
        f"dispersion, and {structure}. H0 is proportional to λ (1 − κ_ext)."
    )


def sentences(summary: Summary) -> list[str]:
    if not (found := summary["point_source"]):
        return []
    h0, images = summary["parameters"].get(_H0, {}), found["images"]
    if "mean" in h0:
        return [
            f"The time delays give H0 = {with_error(h0)} km/s/Mpc, and a time-delay distance of "
            f"{_property(summary, DISTANCE)} Mpc.",
            _assumptions(found["assumptions"]),
        ]
    delays = [summary["properties"].get(f"{OWNER}.{name}.delay") for name in images]
    said = f"The point source has {len(images)} images"
    if not all(delays):
        return [f"{said}. With redshifts, their time delays would be predicted."]
    span = np.ptp([each["median"] for each in delays])
    return [f"{said}, which arrive over {span:.3g} days in {summary['lens']['cosmology']}."]


def _positions(summary: Summary) -> Table:
    found, rows = summary["point_source"], []
    for name, image in found["images"].items():
        places = (with_error(summary["parameters"][f"{OWNER}.{name}.{axis}"]) for axis in "xy")
        rows.append(
            [name, image["kind"], *places, _property(summary, f"{OWNER}.{name}.magnification")]
        )
    note = (
        f"The lens may miss each image by {found['astrometric_error']:g}″ rms. A saddle has a "
        "negative magnification."
    )
    header = ["image", "kind", "x (arcsec)", "y (arcsec)", "magnification"]
    return Table("images", "The point source's images", header, rows, note)


def _ratios(summary: Summary) -> Table:
    bands, rows = list(summary["bands"]) or [""], []
    for name in summary["point_source"]["images"]:
        own = [f"{band}." * bool(band) + f"{OWNER}.{name}" for band in bands]
        seen = (
            _property(summary, f"{each}.{key}") for each in own for key in ("flux", "flux_ratio")
        )
        rows.append([name, *seen, _property(summary, f"{OWNER}.{name}.model_flux_ratio")])
    header = [f"{band} {key}".strip() for band in bands for key in ("flux", "ratio")]
    note = (
        "The fluxes are free, so the model's ratios are a prediction. Microlensing, dust, "
        "variability and small halos all make the two differ."
    )
    return Table("flux_ratios", "Flux ratios", ["image", *header, "the model's ratio"], rows, note)


def _delays(summary: Summary) -> Table:
    rows, truth = [], summary.get("truth", {}).get("properties", {})
    for name, image in summary["point_source"]["images"].items():
        own, delay = f"{OWNER}.{name}", image["measured_delay"]
        measured = "" if delay is None else f"{delay:g} ± {image['measured_delay_error']:g}"
        measured = measured.removesuffix(" ± 0")
        rows.append(
            [name, *(_property(summary, f"{own}.{k}") for k in ("fermat_potential", "delay"))]
        )
        rows[-1] += [measured] + ([f"{truth.get(f'{own}.delay', np.nan):.2f}"] if truth else [])
    header = ["image", "Fermat potential (arcsec²)", "model (days)", "measured (days)"]
    note = "Each counts from the image whose own is 0. A positive delay arrives later."
    return Table("delays", "Time delays", header + ["truth"] * bool(truth), rows, note)


def all_tables(summary: Summary) -> list[Table]:
    return [make(summary) for make in (_positions, _ratios, _delays) if summary["point_source"]]
