"""What a result was made from, by content."""

import hashlib
import json
import platform
from contextlib import suppress
from importlib import metadata

import numpy as np

from verykool.data.observation import checksum
from verykool.model import Model
from verykool.version import __version__

_PACKAGES = "numpy scipy numba astropy h5py nautilus-sampler pymultinest emcee scikit-learn mpi4py"


def versions() -> dict[str, str]:
    found = {"verykool": __version__, "python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def fingerprint(model: Model, sampler: str) -> str:
    """Of all that decides which points are asked for and their likelihoods. Paths play no part."""
    observation = model.observation
    later = {"sampler": {"type", "max_calls", "refine"}, "dpsi": {"iterate", "aperture"}}
    ignored = {"data": True, "output": True, "redshifts": True, **later}
    content = [
        sampler,
        model.spec.joint,
        model.spec.model_dump(mode="json", exclude=ignored),  # type: ignore[arg-type]
        model.spec.data.model_dump(mode="json", include={"subpixels": True, "noise": {"scale"}}),
        observation.fingerprints(),
        observation.pixel_scale,
        checksum(observation.psf.values.astype("f4"), np.array(observation.psf.origin)),
        observation.psf.oversampling,
        model.source.weights and model.source.weights.checksum,
    ]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]
