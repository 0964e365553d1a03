"""COOLEST (Galan et al. 2023), the exchange format for lens models.

Its angles are ours, folded into (−90°, 90°], and its θE is on the intermediate axis. Its reader
takes only square maps with square pixels, so ours are padded or resampled. It puts the origin in
the middle of the image, whatever `field_of_view` says, so the padding goes on both sides.
"""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.wcs import WCS
from scipy.interpolate import RectBivariateSpline

from verykool.analysis.critical import potential
from verykool.data import frame
from verykool.data.fits import image_bytes, table_bytes
from verykool.export.sources import stem
from verykool.lens.cosmology import PLANCK
from verykool.lens.tracing import DEPTH, REFERENCE, depth_of, trace
from verykool.parameters import owned_by
from verykool.results.result import Result
from verykool.terms.images import OWNER, places_of
from verykool.version import __version__

Json = dict[str, Any]

# σ where there are no data, in units of the largest σ. Readers divide by it, so 0 would give NaN.
_NO_DATA = 1e10


def _folded(angle: Any) -> Any:
    return 90 - (90 - angle) % 180


def _profile(kind: str, p: Mapping[str, Any], origin: np.ndarray) -> tuple[str, Json] | None:
    """The COOLEST type and parameters, if it has the profile. `p` holds numbers or samples."""
    if kind in ("sie", "power_law", "sis"):  # its own tools evaluate a PEMD, but not an SIE
        q = p.get("q", 1.0)
        shape = {
            "q": q,
            "phi": _folded(p.get("theta", 0.0)),
            "center_x": p["x0"] - origin[0],
            "center_y": p["y0"] - origin[1],
        }
        return "PEMD", {"gamma": p.get("slope", 2.0), "theta_E": p["b"] / np.sqrt(q), **shape}
    if kind == "shear":
        return "ExternalShear", {"gamma_ext": p["gamma"], "phi_ext": _folded(p["phi"])}
    return ("ConvergenceSheet", {"kappa_s": p["kappa"]}) if kind == "convergence_sheet" else None


class _Export:
    def __init__(self, result: Result) -> None:
        self.result, self.pixel = result, result.data.pixel_scale
        self.side = max(result.data.mask.shape)
        self.spare = self.side - np.array(result.data.mask.shape)  # rows and columns of padding
        # COOLEST's origin in our (x, y). An odd padding cannot be split evenly, and moves it.
        self.origin = self.spare[::-1] % 2 * self.pixel / 2
        self.files: dict[str, bytes] = {}
        self.chain: dict[str, np.ndarray] = {}
        self.samples: Json = dict(result.parameters)
        if posterior := result.posterior:
            self.samples |= dict(zip(posterior.names, posterior.unwrapped().T, strict=True))
            for name, entry in result.spec.entries().items():
                self.samples[name] = self.samples[entry.given.same_as or name]

    def image(self, name: str, values: np.ndarray, fill: float = 0.0) -> Json:
        """A map on the data's pixels, made square. `fill` stands wherever it has no value."""
        known = np.where(np.isfinite(values), values, fill)
        sides = [(spare // 2, spare - spare // 2) for spare in self.spare]
        return self.grid(name, np.pad(known, sides, constant_values=fill), self.pixel)

    def grid(self, name: str, square: np.ndarray, pixel: float, corner: Any = None) -> Json:
        """`corner` is the lower left edge; by default the map is centred on COOLEST's origin."""
        side = len(square)
        left, bottom = [-pixel * side / 2] * 2 if corner is None else corner
        self.files[f"{name}.fits"] = image_bytes(square, {})
        return {
            "fits_file": {"path": f"{name}.fits"},
            "field_of_view_x": [left, left + side * pixel],
            "field_of_view_y": [bottom, bottom + side * pixel],
            "num_pix_x": side,
            "num_pix_y": side,
        }

    def origin_at(self, depth: float) -> np.ndarray:
        """Shear and sheets are now about COOLEST's origin, so a plane's is where they send that."""
        centreless = [(profile, p) for profile, p in self.result.lens if "x0" not in p]
        return np.array(trace(centreless, self.origin[0], self.origin[1], 0.0, depth))

    def analytic(self, index: int, name: str, kind: str) -> Json | None:
        given, placed = owned_by(name, self.result.parameters), self.result.lens[index][1]
        origin = self.origin_at(depth_of(placed))
        if "x0" in given:  # a centre may be given from a source's light, or as it is seen
            origin -= [placed[key] - given[key] for key in ("x0", "y0")]
        best = _profile(kind, given, origin)
        drawn = _profile(kind, owned_by(name, self.samples), origin)
        posterior = self.result.posterior
        if best is None or drawn is None:
            return None
        entity, parameters = "Galaxy" if best[0] == "PEMD" else "MassField", {}
        for key, value in best[1].items():
            label, column = f"{index}-{entity.lower()}-mass-0-{best[0]}-{key}", drawn[1][key]
            varies = np.ndim(column) > 0
            parameters[key] = {
                "id": label,
                "fixed": not varies,
                "point_estimate": {"value": float(value)},
            }
            if posterior:
                self.chain[label] = np.broadcast_to(column, posterior.weights.shape)
            if posterior and varies:
                # Statistics are of an angle's samples in one piece about its best value.
                column = value + _folded(column - value) if key.startswith("phi") else column
                q = posterior.quantiles(column, [0.5, 0.16, 0.84])
                keys = "mean", "median", "percentile_16th", "percentile_84th"
                stats = dict(zip(keys, map(float, [posterior.weights @ column, *q]), strict=True))
                parameters[key]["posterior_stats"] = stats
        return self.entity(entity, name, mass={"type": best[0], "parameters": parameters})

    def entity(
        self, kind: str, name: str, mass: Json | None = None, light: Json | None = None
    ) -> Json:
        models = {"mass_model": [mass] if mass else []}
        models |= {"light_model": [light] if light else []} if kind == "Galaxy" else {}
        return {"type": kind, "name": name, "redshift": self.redshift(name, bool(light)), **models}

    def redshift(self, name: str, of_source: bool) -> float | None:
        spec, values = self.result.spec, self.result.parameters
        if not spec.redshifts:
            return None
        source = name if of_source else name in spec.lens and spec.lens[name].source
        if source == OWNER:
            return spec.redshifts.source
        if source:
            return spec.deflectors.distances.redshift_of(source, values)
        return values.get(f"{name}.redshift", spec.redshifts.lens)

    def pixelated(
        self, name: str, file: str, values: np.ndarray, pixel: float, corner: Any = None
    ) -> Json:
        pixels = {"pixels": self.grid(file, values, pixel, corner)}
        return self.entity(
            "MassField", name, {"type": "PixelatedRegularGridPotential", "parameters": pixels}
        )

    def entities(self, notes: list[str]) -> list[Json]:
        result, found = self.result, []
        for k, ((name, given), part) in enumerate(
            zip(result.spec.lens.items(), result.lens, strict=True)
        ):
            if (entity := self.analytic(k, name, given.type)) is None:
                notes.append(
                    f"COOLEST has no {given.type} like ours, so {name} is a map of its potential, "
                    "which the coolest package loads but cannot evaluate."
                )
                (profile, p), axis = part, frame.axis(self.side, self.pixel)
                alone = {key: value for key, value in p.items() if key not in (DEPTH, REFERENCE)}
                x, y = self.origin_at(depth_of(p))[:, None] + axis
                values = potential([(profile, alone)], x, y)
                entity = self.pixelated(name, f"potential_{k}", values, self.pixel)
            found.append(entity)
        if dpsi := result.dpsi:
            notes.append(
                "The coolest package loads δψ but cannot evaluate it, so its model image lacks δψ "
                "and fits worse than ours. --format fits has our model and residuals."
            )
            if result.spec.dpsi and result.spec.dpsi.mirror_y:
                notes.append(
                    "With mirror_y, δψ deflects by (∂x, −∂y), which COOLEST cannot record."
                )
            step = min(dpsi.grid.dx, dpsi.grid.dy)
            steps = step * np.arange(round(max(np.ptp(dpsi.x), np.ptp(dpsi.y)) / step) + 1)
            spline = RectBivariateSpline(dpsi.y, dpsi.x, dpsi.value, kx=2, ky=2)
            values = spline(dpsi.y[0] + steps, dpsi.x[0] + steps)
            corner = np.array([dpsi.x[0], dpsi.y[0]]) - step / 2 - self.origin
            found.append(self.pixelated("dpsi", "dpsi", values, step, corner))
        if result.light is not None:
            notes.append(
                "The lens light is left out of COOLEST, and subtracted from the fitted pixels of "
                "its image. --format fits has the image as it was, and the light's blurred map."
            )
        found += [self.source(name, view) for name, view in result.source_views.items()]
        return found + ([self.point_source(notes)] if result.spec.point_source else [])

    def source(self, name: str, view: Result) -> Json:
        whole, source = self.result, view.source
        x, y = self.origin_at(whole.spec.deflectors.distances.depths(whole.parameters)[name])
        self.files[file := f"{stem(whole, name)}.fits"] = table_bytes(
            {"x": source.x - x, "y": source.y - y, "value": source.value, "sigma": source.sigma}
        )
        pixels = {"fits_file": {"path": file}, "num_pix": len(source.x)}
        light = {"type": "IrregularGrid", "parameters": {"pixels": pixels}}
        return self.entity("Galaxy", name, light=light)

    def point_source(self, notes: list[str]) -> Json:
        """Its images as they are seen. Their fluxes are in the image's unit."""
        result, given = self.result, self.result.spec.point_source
        assert given is not None
        notes.append(
            "The point images are a LensedPS, which the coolest package loads but leaves out of "
            "its model image. COOLEST has no place for delays or a mass sheet."
        )
        x, y = places_of(list(given.images), result.parameters)
        lists = {
            "ra_list": (x - self.origin[0]).tolist(),
            "dec_list": (y - self.origin[1]).tolist(),
            "amps": [result.properties[f"{OWNER}.{name}.flux"].median for name in given.images],
        }
        parameters = {key: {"point_estimate": {"value": each}} for key, each in lists.items()}
        return self.entity("Galaxy", OWNER, light={"type": "LensedPS", "parameters": parameters})

    def planes(self, notes: list[str]) -> Json:
        """What places the planes without redshifts, and says for which source each mass is."""
        result = self.result
        depths = result.spec.deflectors.distances.depths(result.parameters)
        if len(depths) == 1 and not any(depth_of(p) for _, p in result.lens):
            return {}
        notes.append(
            "This lens has several planes, and the coolest package sums all masses in one. Each "
            "entity has its redshift, if known. `meta` has each source's beta, and the source for "
            "which each mass's deflection is stated."
        )
        named = {depth: name for name, depth in reversed(depths.items())}
        masses = zip(result.spec.lens, result.lens, strict=True)
        return {
            "beta": {name: 1 / depth for name, depth in depths.items()},
            "deflection_stated_for": {n: named.get(p.get(REFERENCE, 1.0)) for n, (_, p) in masses},
            "on_plane_of": {n: part.source for n, part in result.spec.lens.items() if part.source},
        }


def _cosmology(result: Result, notes: list[str]) -> Json:
    """At the MAP, if it was sampled."""
    spec = result.spec
    cosmology = spec.cosmology.typical if spec.cosmology else PLANCK
    cosmology = spec.redshifts.at(result.parameters).cosmology if spec.redshifts else cosmology
    if cosmology.w not in (None, -1):
        notes.append(f"COOLEST's cosmology is ΛCDM, so it lacks this fit's w = {cosmology.w:.3g}.")
    model = cosmology.model()
    return {"H0": float(model.H0.value), "Om0": float(model.Om0)}


def files(result: Result, notes: list[str]) -> dict[str, bytes]:
    if result.bands:
        notes.append(
            f"COOLEST holds one image, so this is the shared lens with {next(iter(result.bands))} "
            "alone. --format fits has every band."
        )
    result = result.first
    if result.visibilities:
        notes.append(
            "COOLEST holds no visibilities, so its image is a cleaned one and its PSF the "
            "restoring beam. They are for display: the fit was not made to them."
        )
    made, data = _Export(result), result.data
    pixel, unit = data.pixel_scale, np.arange(2.0)
    if made.origin.any():
        notes.append(
            "COOLEST needs a square image about its origin, which is at ({:g}″, {:g}″) in our "
            "frame. Every exported position is measured from there.".format(*made.origin)
        )
    sky = WCS(result.sky.header(*(made.origin[:, None] + pixel * unit)))
    ra, dec = sky.pixel_to_world(0, 0).icrs.to_string("hmsdms").split()
    kernel = data.whole_psf.centred()
    usable = np.isfinite(data.image) & (result.noise > 0)
    sigma = np.where(usable, result.noise, np.nan)
    no_data = _NO_DATA * float(sigma[data.mask].max())
    content: Json = {
        "standard": "COOLEST",
        "mode": "MAP",
        "coordinates_origin": {"ra": ra, "dec": dec},
        "lensing_entities": made.entities(notes),
        "observation": {
            "pixels": made.image(
                "image", data.image - (0 if result.light is None else result.light)
            ),
            "noise": {"type": "NoiseMap", "noise_map": made.image("sigma", sigma, no_data)},
            "mag_zero_point": data.zero_point,
        },
        "instrument": {
            "pixel_size": pixel,
            "psf": {"type": "PixelatedPSF", "pixels": made.grid("psf", kernel, pixel)},
        },
        "likelihoods": [{"type": "ImagingDataLikelihood", "mask": made.image("mask", data.mask)}],
        "meta": {"code": f"verykool {__version__}", "log_z": result.evidence["log_z"]},
        "cosmology": _cosmology(result, notes),
    }
    content["meta"] |= made.planes(notes)
    if result.posterior and made.chain:
        columns, chain = (
            made.chain | {"probability_weights": result.posterior.weights},
            io.BytesIO(),
        )
        table = np.column_stack(list(columns.values()))
        np.savetxt(chain, table, "%.12e", ",", header=",".join(columns), comments="")
        made.files["chain.csv"], content["meta"]["chain_file_name"] = chain.getvalue(), "chain.csv"
    return {"coolest.json": json.dumps(content, indent=2).encode(), **made.files}
