"""A whole sample of mocks, from a mock spec that has distributions in place of numbers."""

import csv
import io
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from verykool.config.load import to_yaml, validate
from verykool.config.reader import Tree
from verykool.config.values import (
    PRIORS,
    Invalid,
    Number,
    Pair,
    Parameter,
    Section,
    Seed,
    Whole,
)
from verykool.core import interrupts
from verykool.core.files import write_all
from verykool.errors import InputError
from verykool.lens.mass_function import MassFunction, density_at_ring
from verykool.lens.tracing import Tracer
from verykool.mock.planes import second_radius
from verykool.mock.spec import MockSpec
from verykool.mock.truth import band_file, true_parameters, true_weights
from verykool.mock.write import measured_kinematics, write_mock
from verykool.parameters import Domain

TABLE, TRUTHS = "lenses.csv", "truth.csv"
_TRIES = 200  # draws of one lens, until its values are all ones that it can have
_MOST_HALOS = 5000
_WHOLE = "seed", "m"  # keys whose draws are rounded


class Halos(Section):
    """Subhalos from a mass function, spread evenly over the frame."""

    f_sub: Annotated[Number, Field(ge=0, le=0.5)]
    mass_slope: Annotated[Number, Field(ge=0, le=4)] = MassFunction.slope
    mass_range: Pair = (MassFunction.low, MassFunction.high)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 100 <= self.mass_range[0] < self.mass_range[1]:
            raise Invalid("is two rising masses in M☉, such as [1e7, 1e10].", "mass_range")
        return self


class Draws(Section):
    """The keys that make a mock spec one to draw from."""

    count: Annotated[Whole, Field(ge=1, le=100_000)] | None = None
    halos: Halos | None = None
    seed: Seed = 1


def is_sample(tree: Tree) -> bool:
    return any(tree.get(key) is not None for key in ("count", "halos"))


def draw_lenses(tree: Tree, name: str) -> Iterator[MockSpec]:
    """Each follows from the seed and its own number, whatever the `count`."""
    given = validate(Draws, _with(tree, set(tree) & set(Draws.model_fields)), name)
    rest = _with(tree, set(tree) - set(Draws.model_fields))
    for number in range(given.count or 1):
        rng = np.random.default_rng([given.seed, number])
        for left in reversed(range(_TRIES)):
            drawn = _drawn(rest, rng, (), name)
            drawn.put("seed", int(rng.integers(2**31)), name)
            _follow_links(drawn)
            try:
                spec = validate(MockSpec, drawn, name)
                break
            except InputError:
                if not left:
                    raise
        if given.halos:
            own = {**(drawn.get("subhalos") or {}), **_halos(given.halos, spec, rng, name)}
            drawn.put("subhalos", own, name)
            spec = validate(MockSpec, drawn, name)
        yield spec


def _with(tree: Tree, keys: set[str]) -> Tree:
    part = Tree()
    for key in (key for key in tree if key in keys):
        part.put(key, tree[key], tree.places[key])
    return part


def _drawn(value: Any, rng: np.random.Generator, keys: tuple[str, ...], place: str) -> Any:
    if not isinstance(value, Tree):
        return value
    where = f"{place}: {'.'.join(keys)}"
    if (options := value.get("choice")) is not None:
        if not (isinstance(options, list) and options):
            raise InputError(f"{where}: choice takes a list, such as [1, 2].")
        return _drawn(options[rng.integers(len(options))], rng, keys, place)
    if keys and any(value.get(key) is not None for key in PRIORS):
        prior = validate(Parameter, value, where).prior(Domain())
        assert prior is not None
        number = float(prior.from_unit(np.array(rng.uniform(1e-12, 1))))
        return round(number) if keys[-1] in _WHOLE else float(f"{number:.6g}")
    drawn = Tree()
    for key, item in value.items():
        drawn.put(key, _drawn(item, rng, (*keys, key), value.places[key]), value.places[key])
    return drawn


def _follow_links(tree: Tree) -> None:
    """As in a run spec, `x0: galaxy.x0` takes another component's value."""
    sections = [tree.get(name) for name in ("lens", "light", "source", "subhalos")]
    sources = several.values() if isinstance(several := tree.get("sources"), Tree) else ()
    sections += [source.get("light") for source in sources if isinstance(source, Tree)]
    parts = [(n, p) for s in sections if isinstance(s, Tree) for n, p in s.items()]
    values = {f"{n}.{key}": v for n, p in parts if isinstance(p, Tree) for key, v in p.items()}
    for part in (part for _, part in parts if isinstance(part, Tree)):
        part.update({key: values.get(v, v) for key, v in part.items() if isinstance(v, str)})


def _halos(given: Halos, spec: MockSpec, rng: np.random.Generator, name: str) -> dict[str, Any]:
    tracer = Tracer(spec.deflectors.at(spec.values))
    profile, p = tracer.masses[tracer.main]
    radius = profile.derived(p).get("theta_E", tracer.einstein_radius)
    if spec.redshifts is None or not radius > 0:
        raise InputError(f"{name}: halos: needs `redshifts`, and a lens with an Einstein radius.")
    function = MassFunction(given.mass_slope, *given.mass_range)
    sides = np.array(spec.first.shape[::-1]) * spec.first.pixel_scale
    density = density_at_ring(tracer.slope, spec.redshifts.scales)
    total = given.f_sub * density * math.prod(sides)
    if (count := total * function.between(*given.mass_range)) > _MOST_HALOS:
        raise InputError(
            f"{name}: halos: makes {count:,.0f} in a lens, and the most is {_MOST_HALOS:,}. "
            "Raise the lower end of mass_range."
        )
    halos = {}
    for k, mass in enumerate(np.sort(function.draw(total, rng))[::-1].tolist(), 1):
        x0, y0 = (sides * (rng.random(2) - 0.5)).round(5).tolist()
        place = {"host_radius": radius, "x0": x0, "y0": y0}
        halos[f"halo_{k}"] = {"type": "tidal_halo", "mass": float(f"{mass:.5g}"), **place}
    return halos


def write_sample(
    tree: Tree, name: str, folder: Path, overwrite: bool, warn: Callable[[str], None]
) -> Path:
    """Returns the table that `batch` reads or, with no `count`, the one lens's run spec."""
    specs = list(draw_lenses(tree, name))
    if tree.get("count") is None:
        write_mock(specs[0], folder, overwrite, warn)
        return folder / "run.yaml"
    names, said = [f"lens_{k:03d}" for k in range(1, len(specs) + 1)], set[str]()
    rows = [_row(*each) for each in zip(names, specs, strict=True)]
    known = (true_weights(spec) | true_parameters(spec) for spec in specs)
    truths = [[("name", n), *each.items()] for n, each in zip(names, known, strict=True)]
    files = {TABLE: _csv(rows), TRUTHS: _csv(truths)}
    files["sample.yaml"] = to_yaml(_plain(tree)).encode()
    write_all(folder, files, overwrite)
    for own, spec in zip(names, specs, strict=True):
        interrupts.check()
        notes: list[str] = []
        try:
            write_mock(spec, folder / own, overwrite, notes.append)
        except InputError as error:
            raise InputError(f"{own}: {error}") from None
        for note in (note for note in notes if note not in said):
            warn(f"{own}: {note}")
        said.update(notes)
    return folder / TABLE


def _row(name: str, spec: MockSpec) -> list[tuple[str, Any]]:
    """What an observer would know, under the names of `init`'s options."""
    cells: list[tuple[str, Any]] = [("name", name)]
    for band, own in spec.each_band.items():
        files = {kind: f"{kind}.fits" for kind in ("image", "sigma", "psf")}
        if array := own.data.visibilities:
            files = {"visibilities": "uv.txt"}
            cells += [("primary_beam", array.primary_beam)] * bool(array.primary_beam)
        cells += [(kind, f"{name}/{band_file(band, file)}") for kind, file in files.items()]
    if redshifts := spec.redshifts:
        cells.append(("redshifts", f"{redshifts.lens} {redshifts.source}"))
    if len(spec.sources or ()) > 1:
        cells.append(("second_radius", round(second_radius(spec), 1)))
    if seen := spec.kinematics:
        if isinstance(seen.aperture, tuple):
            raise InputError("kinematics.aperture: a sample's table holds a fibre, not a slit.")
        speed = measured_kinematics(spec, seen)["velocity_dispersion"]
        cells += [("velocity_dispersion", f"{speed} {seen.error}")]
        cells += [("aperture", seen.aperture), ("seeing", seen.seeing)]
    return cells


def _csv(rows: list[list[tuple[str, Any]]]) -> bytes:
    """A heading may repeat, as it does for bands, and need not be in every row."""
    keyed = [
        {(key, [k for k, _ in row[:n]].count(key)): cell for n, (key, cell) in enumerate(row)}
        for row in rows
    ]
    header, text = list(dict.fromkeys(key for row in keyed for key in row)), io.StringIO()
    lines = [[key for key, _ in header], *([row.get(key, "") for key in header] for row in keyed)]
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().encode()


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, str) else value
