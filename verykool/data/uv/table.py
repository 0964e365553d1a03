"""A table of visibilities, read by its headings and their units."""

import re
from collections.abc import Iterator

import numpy as np

from verykool.config.data import VisibilityData
from verykool.core.diagnostics import Diagnostic
from verykool.core.tables.read import open_table
from verykool.data.uv import columns
from verykool.data.uv.chunks import CHUNK, LIGHT_SPEED, Chunk, Visibilities, refuse_choices
from verykool.data.uv.columns import JANSKYS, METRES, NOISE_POWERS, PLAIN_ORDER, WAVELENGTHS, Column
from verykool.errors import InputError

_COLUMNS = "u, v (wavelengths), real, imaginary (Jy) and weight (1/σ²) or sigma"
_AGREEMENT = 0.02  # between two columns that both give the weight
_NO_WEIGHT = re.compile(r"sig|σ|err|rms|std|noise|unc|amp|pha")  # in a heading that is unknown
_SELECTING = re.compile(r"stokes|pol|corr|field|source|mask|valid|good|bad|flag")
_STATED = re.compile(
    r"(?i)\b(wavelength|freq(?:uency)?) *(?:[\[(](\w+)[\])])? *[=:] *"
    r"(\d+\.?\d*(?:e[-+]?\d+)?) *([a-z]*)"
)


def open_visibility_table(data: VisibilityData) -> Visibilities:
    refuse_choices(data, "a table", "field", "windows", "channels", "column")
    file = _File(data)
    return Visibilities(file.chunks, diagnostics=file.diagnostics)


class _File:
    def __init__(self, data: VisibilityData) -> None:
        self._where = f"data.visibilities: {data.visibilities}"
        self._table = open_table(data.visibilities, columns.role_of)
        self.diagnostics: list[Diagnostic] = []
        found = self._columns()
        self._noise = [column for column in found if column.role in NOISE_POWERS]
        self._by_role = self._one_each([c for c in found if c not in self._noise])
        self._factors = self._unit_factors()

    def _columns(self) -> list[Column]:
        table, plain = self._table, [Column(k, r, r) for k, r in enumerate(PLAIN_ORDER)]
        if not table.headings:
            if table.width not in (0, 5):
                raise InputError(
                    f"{self._where} has {table.width} columns and no headings. Give five: "
                    f"{_COLUMNS}. Or name each column in a first line."
                )
            if columns.contradicts_plain_order(" ".join(table.remarks)):
                raise InputError(
                    f"{self._where} describes its columns in words that are not headings. Put one "
                    "heading above each column, as in: u[klambda] v[klambda] real imag sigma"
                )
            return plain
        found = columns.named_columns(table.headings)
        unknown = {k: h for k, h in enumerate(table.headings) if k not in [c.index for c in found]}
        in_order = table.width == 5 and all(c.role == PLAIN_ORDER[c.index] for c in found)
        in_order &= not any(_NO_WEIGHT.search(each.name) for each in unknown.values())
        if unknown and in_order and table.headings[0].name.startswith("u"):
            taken = ", ".join(f"'{h.text}' as {PLAIN_ORDER[k]}" for k, h in unknown.items())
            message = f"{self._where}: unknown headings were read by their place: {taken}."
            self.diagnostics.append(Diagnostic("headings_unknown", message))
            return found + [columns.column_of(table.headings, k, PLAIN_ORDER[k]) for k in unknown]
        if ignored := [each.text for each in unknown.values() if _SELECTING.match(each.name)]:
            message = (
                f"{self._where}: the column '{ignored[0]}' was ignored, and every row was taken as "
                "Stokes I of the lens. Remove any row that is not."
            )
            self.diagnostics.append(Diagnostic("headings_unknown", message))
        return found

    def _one_each(self, found: list[Column]) -> dict[str, Column]:
        roles = {column.role for column in found}
        is_polar = not roles & {"real", "imaginary"} and roles & {"amplitude", "phase"}
        needed = ["u", "v", *(("amplitude", "phase") if is_polar else ("real", "imaginary"))]
        missing = [role for role in needed if role not in roles]
        if missing := missing + ([] if self._noise else ["weight or sigma"]):
            listed = ", ".join(each.text for each in self._table.headings)
            raise InputError(
                f"{self._where} is no UVFITS file, measurement set or table of numbers with a "
                f"column for {missing[0]}. Its headings are {listed[:80]!r}. A table has the "
                f"columns {_COLUMNS}."
            )
        needed += ["w", "flag"]
        if any(column.unit in METRES for column in found if column.role in ("u", "v", "w")):
            needed += ["frequency" if "frequency" in roles else "wavelength"]
        by_role: dict[str, Column] = {}
        for column in (column for column in found if column.role in needed):
            if (other := by_role.setdefault(column.role, column)) is not column:
                raise InputError(
                    f"{self._where}: the columns '{other.text}' and '{column.text}' both give "
                    f"{column.role}. Remove one."
                )
        return by_role

    def _unit_factors(self) -> dict[Column, float]:
        """A column with no unit has that of its fellows: v that of u, and σ that of the values."""
        named, where, factors = self._by_role, self._where, dict[Column, float]()
        baselines = [named[role] for role in ("u", "v", "w") if role in named]
        unit = next((column.unit for column in baselines if column.unit), "lambda")
        factors |= {c: c.factor(WAVELENGTHS | METRES, where, unit) for c in baselines}
        self._lengths = [c for c in baselines if (c.unit or unit) in METRES]
        fluxes = [named[role] for role in ("real", "imaginary", "amplitude") if role in named]
        unit = next((column.unit for column in fluxes if column.unit), "jy")
        factors |= {c: c.factor(JANSKYS, where, unit) for c in fluxes}
        factors |= {c: c.factor(JANSKYS, where, unit) ** NOISE_POWERS[c.role] for c in self._noise}
        others = {"phase": columns.RADIANS, "frequency": columns.HERTZ, "wavelength": METRES}
        factors |= {named[r]: named[r].factor(others[r], where) for r in others if r in named}
        if self._lengths and not {"frequency", "wavelength"} & set(named):
            wavelength = self._stated_wavelength()
            factors |= {column: factors[column] / wavelength for column in self._lengths}
        return factors | ({named["flag"]: 1.0} if "flag" in named else {})

    def _stated_wavelength(self) -> float:
        """In metres, from a comment such as `# wavelength[m] = 0.00088`."""
        for _, before, number, after in _STATED.findall("\n".join(self._table.remarks)):
            unit, value = (before or after).lower(), float(number)
            if value > 0 and unit in METRES:
                return value * METRES[unit]
            if value > 0 and unit in columns.HERTZ:
                return LIGHT_SPEED / (value * columns.HERTZ[unit])
        raise InputError(
            f"{self._where} has u and v in {self._lengths[0].unit or 'metres'}, but no frequency. "
            "Add a column 'frequency [GHz]' or a first line '# frequency = 230 GHz', or give u and "
            "v in wavelengths."
        )

    def chunks(self) -> Iterator[Chunk]:
        indices, gaps = [column.index for column in self._factors], 0
        switches = [column.index for column in self._factors if column.role == "flag"]
        for part in self._table.numbers(indices, CHUNK, switches):
            gaps += int((~np.isfinite(part)).any(axis=0).sum())
            part *= np.array([*self._factors.values()])[:, None]
            with np.errstate(all="ignore"):  # what is not finite is left out later
                chunk = self._chunk(dict(zip(self._factors, part, strict=True)))
            yield chunk
        message = f"{self._where}: rows with an empty or infinite cell were left out: {gaps:,}."
        if gaps and (note := Diagnostic("rows_incomplete", message)) not in self.diagnostics:
            self.diagnostics.append(note)

    def _chunk(self, cells: dict[Column, np.ndarray]) -> Chunk:
        named = {role: cells[column] for role, column in self._by_role.items()}
        for column in self._lengths:
            if "frequency" in named:
                named[column.role] *= named["frequency"] / LIGHT_SPEED
            elif "wavelength" in named:
                named[column.role] /= named["wavelength"]
        if "phase" in named:
            values = named["amplitude"] * np.exp(1j * named["phase"])
        else:
            values = named["real"] + 1j * named["imaginary"]
        weight, *others = (
            np.where(cells[c] > 0, cells[c] ** (-2 / NOISE_POWERS[c.role]), 0) for c in self._noise
        )
        for column, other in zip(self._noise[1:], others, strict=True):
            if ((np.abs(other - weight) > _AGREEMENT * weight) & (other * weight > 0)).any():
                raise InputError(
                    f"{self._where}: the columns '{self._noise[0].text}' and '{column.text}' give "
                    "different weights. Remove the one that is not to be used."
                )
            weight = np.where(other > 0, weight, 0)
        if "flag" in named:
            weight = np.where(named["flag"] == 0, weight, 0)
        return Chunk(named["u"], named["v"], named.get("w", np.zeros(len(weight))), values, weight)
