"""A mock's point source: its images, their light, and their delays."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from verykool.config import suggested
from verykool.config.point_source import sheet_of
from verykool.data.psf import Psf
from verykool.data.registration import Registration
from verykool.errors import InputError
from verykool.lens.cosmology import PLANCK_H0, days_per_arcsec2
from verykool.lens.images import images_of, kinds_of
from verykool.lens.tracing import Tracer
from verykool.mock import optics
from verykool.mock.data_spec import Instrument
from verykool.mock.spec import MockSpec


@dataclass(frozen=True)
class Quasar:
    """The images in order of arrival, with any central ones last. The first `count` are named."""

    spec: MockSpec
    places: np.ndarray
    magnifications: np.ndarray
    times: np.ndarray  # the Fermat potential, from the first image's
    count: int

    @classmethod
    def behind(cls, tracer: Tracer, spec: MockSpec) -> "Quasar":
        assert spec.point_source is not None
        places = images_of(tracer, source := (spec.point_source.x, spec.point_source.y))
        central = np.array(kinds_of(tracer, places[:, 0], places[:, 1])) == "maximum"
        if (count := int((~central).sum())) < 2:
            raise InputError("point_source: it has only one image. Move it nearer to the lens.")
        x, y = (places := places[np.argsort(central, kind="stable")]).T
        times = tracer.arrival_time(x, y, source)
        return cls(spec, places, 1 / tracer.determinant(x, y), times - times[0], count)

    @property
    def names(self) -> list[str]:
        return [chr(ord("A") + k) for k in range(self.count)]

    def fluxes(self, band: str) -> np.ndarray:
        given, bands = self.spec.point_source, self.spec.each_band
        assert given is not None
        rng = np.random.default_rng([self.spec.seed, 2, list(bands).index(band)])
        stars = 10 ** (0.4 * given.microlensing * rng.standard_normal(len(self.places)))
        return (bands[band].point_flux or given.flux) * np.abs(self.magnifications) * stars

    def light(self, band: str, placed: Registration, data: Instrument, psf: Psf) -> np.ndarray:
        x, y = placed.inverse(self.places[:, 0], self.places[:, 1])
        each = zip(self.fluxes(band), x, y, strict=True)
        return np.sum([flux * optics.point_image(psf, data, a, b) for flux, a, b in each], axis=0)

    @property
    def delays(self) -> np.ndarray | None:
        """In days after the first image, if the mock has redshifts."""
        if (redshifts := self.spec.redshifts) is None:
            return None
        days = sheet_of(self.spec.values) * days_per_arcsec2(redshifts.delay_distance)
        return days * self.times[: self.count]

    def _measured(self) -> list[dict[str, float]]:
        """Rows of a table of delays, with their noise."""
        if (delays := self.delays) is None or (given := self.spec.point_source) is None:
            return []
        errors = given.delay_error * (np.arange(self.count) > 0)
        noise = np.random.default_rng([self.spec.seed, 3]).standard_normal(self.count)
        table = [*self.places[: self.count].T, delays + self.spec.first.noise.add * errors * noise]
        rows = np.transpose([*table, errors]).round(3).tolist()
        return [dict(zip(("x", "y", "delay", "error"), row, strict=True)) for row in rows]

    def files(self) -> dict[str, bytes]:
        if not (rows := self._measured()):
            return {}
        table = io.BytesIO()
        values = [list(row.values()) for row in rows]
        np.savetxt(table, values, "%.3f", ",", header=",".join(rows[0]), comments="")
        return {"delays.csv": table.getvalue()}

    def truth(self) -> dict[str, float]:
        """Under the names that a result has."""
        sheet, redshifts = sheet_of(self.spec.values), self.spec.redshifts
        each = {"x": self.places[:, 0], "y": self.places[:, 1], "delay": self.delays}
        each |= {"magnification": self.magnifications / sheet**2}
        columns = {("", key): values for key, values in each.items()}
        columns |= {(f"{b}." * bool(b), "flux"): self.fluxes(b) for b in self.spec.each_band}
        found = {
            f"{prefix}point_source.{name}.{key}": float(value)
            for (prefix, key), values in columns.items()
            for name, value in zip(self.names, () if values is None else values, strict=False)
        }
        if redshifts:
            found["cosmology.H0"] = redshifts.cosmology.H0 or PLANCK_H0
            found["lens.time_delay_distance"] = redshifts.delay_distance
        return found

    def fitted_in(self, run: dict[str, Any]) -> dict[str, Any]:
        """A spec for the rest of the mock, with this too. Any sheets are held at the truth."""
        assert self.spec.point_source is not None
        places = self.places.round(3).tolist()
        section: dict[str, Any] = {"images": dict(zip(self.names, places, strict=False))}
        section |= {key.partition(".")[2]: v for key, v in self.spec.point_source.sheets.items()}
        if rows := self._measured():
            section["delays"] = rows
            prior = suggested.around(self.truth()["cosmology.H0"], 20, 150)
            run = run | {"cosmology": run.get("cosmology", {}) | {"H0": prior}}
        for band in run.get("bands", {"": run}).values():
            band["data"]["psf"]["errors"] = True
        return run | {"point_source": section}
