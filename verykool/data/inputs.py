"""The files that a spec's `data` section names."""

import hashlib
from pathlib import Path

from verykool.config.data import Data, VisibilityData
from verykool.config.values import File
from verykool.core import limits
from verykool.core.files import refuse_inputs


def input_files(data: Data | VisibilityData) -> dict[str, Path]:
    if isinstance(data, VisibilityData):
        masks = {"mask": data.mask.file, "exclude": data.mask.exclude and data.mask.exclude.file}
        return {"visibilities": data.visibilities} | {k: path for k, path in masks.items() if path}
    given = {
        "image": data.image,
        "noise": getattr(data.noise, data.noise.kind),
        "correlation": data.noise.correlation,
        "psf": data.psf,
        "exclude": data.mask.exclude,
    }
    files = {name: item.file for name, item in given.items() if isinstance(item, File)}
    others = {"mask": data.mask.file, "flags": data.flags.file if data.flags else None}
    return files | {name: path for name, path in others.items() if path}


def protect_inputs(data: Data | VisibilityData, output: Path) -> None:
    refuse_inputs(output, {f"this fit's {name}": path for name, path in input_files(data).items()})


def file_checksums(data: Data | VisibilityData) -> dict[str, str]:
    """SHA-256 of each, but for mosaics and visibilities: what is fitted has its own checksums."""
    sums = {}
    for name, path in input_files(data).items():
        in_part = isinstance(data, VisibilityData) or data.cutout
        if path.is_dir() or (in_part and path.stat().st_size > limits.HASHED_BYTES):
            continue
        with path.open("rb") as stream:
            sums[f"{name}_file"] = hashlib.file_digest(stream, "sha256").hexdigest()
    return sums
