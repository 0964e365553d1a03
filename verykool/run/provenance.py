"""What a result was made from, by content."""

import hashlib
import json
import platform
from contextlib import suppress
from importlib import metadata

import numpy as np

from verykool.data.observation import checksum
from verykool.lens.mass import ByMass
from verykool.model import Model
from verykool.model.band import Band
from verykool.regularization.weights import mapped
from verykool.version import __version__

_PACKAGES = "numpy scipy numba astropy h5py nautilus-sampler pymultinest emcee scikit-learn mpi4py"
_PACKAGES += " finufft"


def versions() -> dict[str, str]:
    found = {"verykool": __version__, "python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def fingerprint(model: Model, sampler: str) -> str:
    """Of all that decides which points are asked for and their likelihoods. Paths play no part."""
    later = {"sampler": {"type", "max_calls", "refine"}, "dpsi": {"iterate", "aperture"}}
    files = {"data": True, "bands": {"__all__": {"data"}}, "output": True}
    by_mass = any(isinstance(mass, ByMass) for mass, _ in model.point().tracer.masses)
    spec, planes = model.spec, [part.redshift for part in model.spec.lens.values()]
    weighed = any(
        [by_mass, spec.kinematics, spec.constraints, spec.sources, spec.point_source, *planes]
    )
    ignored = {**files, **later, **({} if weighed else {"redshifts": True, "cosmology": True})}
    content = [
        sampler,
        model.spec.joint,
        model.spec.model_dump(mode="json", exclude=ignored, exclude_defaults=True),  # type: ignore[arg-type]
        *map(_of_band, model.bands),
    ]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]


def _of_band(band: Band) -> list[object]:
    observation, place = band.observation, band.dataset.registration
    return [
        band.spec.data.model_dump(mode="json", include={"subpixels": True, "noise": {"scale"}}),
        observation.fingerprints(),
        observation.pixel_scale,
        checksum(observation.psf.values.astype("f4"), np.array(observation.psf.origin)),
        [observation.psf.oversampling, observation.psf.kind, observation.psf.core],
        np.round([*place.matrix, *place.shift], 8).tolist(),
        band.sources.weights and band.sources.weights.checksum,
        band.psf_errors,
    ]


def checksums(model: Model) -> dict[str, str]:
    """Of what the evidence is conditional on, over all the bands, and of each band's files."""
    each = [
        band.observation.fingerprints()
        | ({"weights": weights.checksum} if (weights := mapped(band.sources.weights)) else {})
        for band in model.bands
    ]
    found = each[0]
    if len(each) > 1:  # sorted, since the order of the bands does not change the evidence
        joined = {key: "".join(sorted(own.get(key, "") for own in each)) for e in each for key in e}
        found = {key: hashlib.sha256(text.encode()).hexdigest() for key, text in joined.items()}
    for band in model.bands:
        found |= {band.spec.prefix + k: v for k, v in band.observation.file_checksums.items()}
    return found
