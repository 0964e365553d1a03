"""What a result was made from, by content."""

import hashlib
import json
import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import numpy as np

from verykool.config.spec import Data
from verykool.config.values import File
from verykool.data.observation import checksum
from verykool.files import refuse_inputs
from verykool.model import Model
from verykool.version import __version__

_PACKAGES = "numpy scipy numba astropy h5py nautilus-sampler pymultinest emcee scikit-learn mpi4py"


def versions() -> dict[str, str]:
    found = {"verykool": __version__, "python": platform.python_version()}
    for package in _PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def input_files(data: Data) -> dict[str, Path]:
    given = {
        "image": data.image,
        "noise": getattr(data.noise, data.noise.kind),
        "correlation": data.noise.correlation,
        "psf": data.psf,
        "exclude": data.mask.exclude,
    }
    files = {name: item.file for name, item in given.items() if isinstance(item, File)}
    return files | ({"mask": data.mask.file} if data.mask.file else {})


def protect_inputs(data: Data, output: Path) -> None:
    refuse_inputs(output, {f"this fit's {name}": path for name, path in input_files(data).items()})


def checksums(model: Model) -> dict[str, str]:
    """SHA-256 of each input file, and of the fitted pixels' mask, values and noise."""
    sums = model.observation.fingerprints()
    for name, path in input_files(model.spec.data).items():
        with path.open("rb") as stream:
            sums[f"{name}_file"] = hashlib.file_digest(stream, "sha256").hexdigest()
    return sums


def fingerprint(model: Model, sampler: str) -> str:
    """Of all that decides which points are asked for and their likelihoods. Paths play no part."""
    observation = model.observation
    later = {"sampler": {"type", "max_calls", "refine"}, "dpsi": {"iterate", "aperture"}}
    ignored = {"data": True, "output": True, "redshifts": True, **later}
    content = [
        __version__,
        sampler,
        model.spec.model_dump(mode="json", exclude=ignored),  # type: ignore[arg-type]
        model.spec.data.model_dump(mode="json", include={"subpixels": True, "noise": {"scale"}}),
        observation.fingerprints(),
        observation.pixel_scale,
        checksum(observation.psf.values, np.array(observation.psf.origin)),
        observation.psf.oversampling,
    ]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:20]
