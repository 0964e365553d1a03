"""The HDF5 format. It is plain: arrays are datasets, single values are attributes."""

import dataclasses
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from verykool.blocks.psf import HeldPsf
from verykool.core.diagnostics import Diagnostic, Remark
from verykool.data.gridded import Gridded
from verykool.data.registration import SAME_FRAME, Registration
from verykool.data.wcs import Sky
from verykool.errors import InputError
from verykool.regularization.weights import Weights, mapped, with_psf
from verykool.results.explanations import Explanations, FittedPatch
from verykool.results.parts import BandFit, DpsiMap, Estimate, Fitted, Posterior, SourceMap
from verykool.results.scan import Candidate, LineOfSight, Plane, Scan

FORMAT_VERSION = 3  # each format only adds to the last, so older files need no migration
POPULATION = "population"  # the `content` of a file that holds no fit

T = TypeVar("T")

# Where each field lies. Those of a `BandFit` lie at the root, and again under /bands/NAME.
_ATTRIBUTES = {
    "evidence": "evidence",
    "parameters": "map/parameters",
    "terms": "map/terms",
    "versions": "provenance/versions",
    "checksums": "provenance/checksums",
}
_DATASETS = {
    "config": "config",
    "warnings": "warnings",
    "model": "map/model",
    "residuals": "map/residuals",
    "light": "map/light",
    "points": "map/points",
    "amplitudes": "map/light_amplitudes",
}
_GROUPS: dict[str, tuple[str, type]] = {
    "data": ("data", Fitted),
    "sky": ("data/sky", Sky),
    "registration": ("data/registration", Registration),
    "visibilities": ("data/visibilities", Gridded),
    "posterior": ("posterior", Posterior),
    "source": ("map/source", SourceMap),
    "dpsi": ("map/dpsi", DpsiMap),
    "weights": ("map/source_weights", Weights),
    "held_psf": ("map/psf", HeldPsf),
}
_PLACES = _ATTRIBUTES | _DATASETS | {name: place for name, (place, _) in _GROUPS.items()}
_MAPS, _SOURCES = "map/visibilities", "map/sources"
_BESIDE_MAP = "psf", "further"
_PATCHES = "without_mass", "with_mass"
_OPTIONAL: dict[str, Any] = {"registration": SAME_FRAME}  # with what their absence means
_OPTIONAL |= dict.fromkeys(("light", "amplitudes", "posterior", "dpsi", "weights", "visibilities"))
_APART = "candidates", "diagnostics", "explanations", "fitted", "planes"  # of a scan's fields
# Of a result, and of no band.
_WHOLE = "properties", "property_samples", "diagnostics", "remarks", "scan", "explanations"
_OPTIONAL |= dict.fromkeys(("held_psf", "points"))
_OF_BAND = {each.name for each in dataclasses.fields(BandFit)}


def to_bytes(result: Mapping[str, Any]) -> bytes:
    """From a result's fields. Built in memory, as HDF5 recovers badly from a full disk."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(
            format_version=FORMAT_VERSION,
            verykool_version=result["version"],
            free=result["free"],
            status="complete",
        )
        _put_fields(file, result)
        file.create_group("properties", track_order=True).attrs.update(result["properties"])
        bands = file.create_group("bands", track_order=True) if result["bands"] else file
        for name, band in result["bands"].items():
            _put_fields(bands.create_group(name), vars(band))
        put_diagnostics(file, result["diagnostics"])
        put_diagnostics(file, result["remarks"], "remarks")
        if drawn := result["property_samples"]:  # in one array, as a name may hold a slash
            put(file, "property_samples/names", list(drawn))
            put(file, "property_samples/samples", np.column_stack(list(drawn.values())))
        _put_explanations(file, result["explanations"])
        if scan := result["scan"]:
            _put_part(group := file.create_group("scan"), scan, *_APART)
            put_diagnostics(group, scan.diagnostics)
            _put_explanations(group, scan.explanations)
            for name, band in scan.fitted.items():
                _put_fields(_for_band(group.require_group("fitted"), name), vars(band))
            listed = group.create_group("candidates", track_order=True)
            for rank, candidate in enumerate(scan.candidates):
                _put_part(own := listed.create_group(str(rank)), candidate, "line_of_sight")
                own.attrs["detected"] = candidate.detected
                if candidate.line_of_sight:
                    _put_part(own.create_group("line_of_sight"), candidate.line_of_sight)
            listed = group.create_group("planes", track_order=True) if scan.planes else group
            for name, plane in scan.planes.items():
                _put_part(listed.create_group(name), plane)
    return buffer.getvalue()


def _for_band(group: h5py.Group, name: str) -> h5py.Group:
    """A fit's only image lies in `group` itself, and each named band under it."""
    if name and "bands" not in group:
        group.create_group("bands", track_order=True)
    return group["bands"].create_group(name) if name else group


def _by_band(group: h5py.Group) -> dict[str, h5py.Group]:
    return dict(group["bands"].items()) if "bands" in group else {"": group}


def _put_explanations(parent: h5py.Group, found: Explanations | None) -> None:
    if found is None:
        return
    group = parent.create_group("explanations")
    group.attrs["extinction_law"] = bool(found.extinction_law)
    group.create_group("gains", track_order=True).attrs.update(found.gains)
    for key in _PATCHES:
        listed = group.create_group(key, track_order=True)
        for number, patch in enumerate(getattr(found, key)):
            listed.create_group(str(number)).attrs.update(vars(patch))
    for name, maps in found.maps.items():
        own = _for_band(group.require_group("maps"), name)
        for kind, image in maps.items():
            put(own, kind, image)


def _put_fields(group: h5py.Group, fields: Mapping[str, Any]) -> None:
    for name, value in fields.items():
        if name in _ATTRIBUTES:
            group.create_group(_ATTRIBUTES[name], track_order=True).attrs.update(value)
        elif name in _DATASETS:
            put(group, _DATASETS[name], value)
        elif name in _GROUPS and value is not None:
            apart = _BESIDE_MAP if name == "weights" else ()
            _put_part(group.require_group(_GROUPS[name][0]), value, *apart)
    for k, weights in enumerate(fields["weights"].further if fields["weights"] else ()):
        _put_part(group.create_group(f"{_PLACES['weights']}/further/{k}"), weights, *_BESIDE_MAP)
    listed = group.create_group(_SOURCES, track_order=True) if fields["sources"] else group
    for name, source in fields["sources"].items():
        _put_part(listed.create_group(name), source)
    for name, value in fields["maps"].items():
        put(group, f"{_MAPS}/{name}", value)


def _put_part(group: h5py.Group, part: Any, *left_out: str) -> None:
    for key in (each.name for each in dataclasses.fields(part) if each.name not in left_out):
        value = getattr(part, key)
        if isinstance(value, int | float | tuple):
            group.attrs[key] = value
        elif isinstance(value, dict):
            group.create_group(key, track_order=True).attrs.update(value)
        else:
            put(group, key, value)


def put_diagnostics(
    parent: h5py.Group, diagnostics: list[Diagnostic], name: str = "diagnostics"
) -> None:
    group = parent.create_group(name)
    put(group, "code", [diagnostic.code for diagnostic in diagnostics])
    put(group, "message", [diagnostic.message for diagnostic in diagnostics])
    put(group, "doubt", np.array([diagnostic.doubt for diagnostic in diagnostics], bool))


def put(group: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, str | list):
        group.create_dataset(name, data=np.array(value, dtype=object), dtype=h5py.string_dtype())
    elif value is not None:
        group.create_dataset(name, data=value, compression="gzip" if value.size > 1000 else None)


def read(path: Path) -> dict[str, Any]:
    """A result's fields."""
    with opened(path) as file:
        return _result(file)


@contextmanager
def opened(path: Path, content: str = "fit") -> Iterator[h5py.File]:
    """A whole file with this content. Whatever cannot be read from it is an InputError."""
    if not os.path.isfile(path):
        raise InputError(f"{path}: no such file. Give the .h5 file that `verykool run` wrote.")
    try:
        # Given a stream, HDF5 takes no lock, which a network file system might refuse.
        with open(path, "rb") as stream, h5py.File(stream, "r") as file:
            version = int(file.attrs["format_version"])
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format {version}, and this verykool reads up to "
                    f"{FORMAT_VERSION}. Upgrade verykool."
                )
            if file.attrs["status"] != "complete":
                raise InputError(f"{path} is not a complete result. Run the fit again.")
            if (found := file.attrs.get("content", "fit")) != content:
                raise InputError(f"{path} holds a {found}, not a {content}. Give another file.")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a verykool result, or is damaged ({str(error).splitlines()[0]}). "
            "Give the .h5 file that `verykool run` wrote."
        ) from None


def _result(file: h5py.File) -> dict[str, Any]:
    fields = _fields(file, {*_ATTRIBUTES, *_DATASETS, *_GROUPS})
    fields["bands"] = {n: BandFit(**_fields(g, _OF_BAND)) for n, g in file.get("bands", {}).items()}
    fields |= {name: field(file, name) for name in _WHOLE}
    return fields | {"free": file.attrs["free"], "version": file.attrs["verykool_version"]}


def field(group: h5py.Group, name: str) -> Any:
    """One of a result's fields, without reading the others."""
    if name == "properties":
        rows = get(group[name]) if name in group else {}
        return {key: Estimate(*row) for key, row in rows.items()}
    if name == "diagnostics":
        return get_diagnostics(group, [] if name in group else get(group["warnings"]))
    if name == "remarks":
        if name not in group:
            return []
        return [*map(Remark, get(group[name]["code"]), get(group[name]["message"]))]
    if name == "property_samples":
        if name not in group:
            return {}
        return dict(zip(get(group[name]["names"]), get(group[name]["samples"]).T, strict=True))
    if name == "scan":
        return get_scan(group[name]) if name in group else None
    if name == "explanations":
        return _explanations(group[name]) if name in group else None
    if name in _OPTIONAL and _PLACES[name] not in group:
        return _OPTIONAL[name]
    stored = group[_PLACES[name]]
    if name == "weights":
        rest = stored.get("further", {})
        further = tuple(_part(rest[str(k)], Weights) for k in range(len(rest)))
        return _part(stored, Weights, further=further)
    return _part(stored, _GROUPS[name][1]) if name in _GROUPS else get(stored)


def _fields(group: h5py.Group, names: set[str]) -> dict[str, Any]:
    fields = {name: field(group, name) for name in names & _PLACES.keys()}
    fields["weights"] = mapped(with_psf(fields["weights"], fields["held_psf"]))
    fields["sources"] = {
        name: _part(own, SourceMap) for name, own in group.get(_SOURCES, {}).items()
    }
    return fields | {"maps": {name: get(each) for name, each in group.get(_MAPS, {}).items()}}


def get_scan(group: h5py.Group, whole: bool = True) -> Scan:
    """Unless it is `whole`, its only maps are the limits, and it has no fits or explanations."""
    candidates = []
    for rank in range(len(group["candidates"])):
        own = group["candidates"][str(rank)]
        line = _estimated(own["line_of_sight"], LineOfSight) if "line_of_sight" in own else None
        candidates.append(_estimated(own, Candidate, line_of_sight=line))
    planes = {name: _part(own, Plane) for name, own in group.get("planes", {}).items()}
    known = {"candidates": candidates, "diagnostics": get_diagnostics(group, []), "planes": planes}
    if not whole:
        unread = {each.name for each in dataclasses.fields(Scan)} & set(group)
        return _part(group, Scan, **dict.fromkeys(unread - {"limit", "profile", "measure"}) | known)
    bands = _by_band(group["fitted"]) if "fitted" in group else {}
    return _part(
        group,
        Scan,
        **known,
        explanations=field(group, "explanations"),
        fitted={name: BandFit(**_fields(own, _OF_BAND)) for name, own in bands.items()},
    )


def _estimated(group: h5py.Group, kind: type[T], **known: Any) -> T:
    estimates = {name: Estimate(*row) for name, row in get(group["estimates"]).items()}
    return _part(group, kind, estimates=estimates, **known)


def _explanations(group: h5py.Group) -> Explanations:
    patches = {key: [_part(own, FittedPatch) for own in group[key].values()] for key in _PATCHES}
    bands = _by_band(group["maps"]) if "maps" in group else {}
    maps = {name: {kind: get(image) for kind, image in own.items()} for name, own in bands.items()}
    return _part(group, Explanations, **patches, maps=maps)


def get_diagnostics(file: h5py.Group, warnings: list[str]) -> list[Diagnostic]:
    if "diagnostics" in file:
        columns = (get(file["diagnostics"][name]) for name in ("code", "message", "doubt"))
        return [Diagnostic(c, m, bool(d)) for c, m, d in zip(*columns, strict=True)]
    # Format 1 has only the messages, and does not say which of them cast doubt.
    doubt = not file["evidence"].attrs["reliable"]
    return [Diagnostic("uncoded", message, doubt) for message in warnings]


def _part(group: h5py.Group, kind: type[T], **known: Any) -> T:
    names = {each.name for each in dataclasses.fields(kind)} - set(known)  # type: ignore[arg-type]
    values = {name: _plain(group.attrs[name]) for name in names & set(group.attrs)}
    return kind(**known, **values, **{name: get(group[name]) for name in names & set(group)})


def get(dataset: h5py.Dataset | h5py.Group) -> Any:
    if isinstance(dataset, h5py.Group):
        return {key: _plain(value) for key, value in dataset.attrs.items()}
    if h5py.check_string_dtype(dataset.dtype):
        return np.asarray(dataset.asstr()[()]).tolist()
    return dataset[()]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return tuple(value.tolist())
    return value.item() if isinstance(value, np.generic) else value
