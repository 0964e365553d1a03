"""UVFITS, as AIPS Memo 117 defines it."""

import contextlib
import datetime
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.io import fits

from verykool.config.data import VisibilityData
from verykool.core.diagnostics import Diagnostic
from verykool.data.uv import chunks, dishes
from verykool.data.uv.aips_flags import FlagTable, Rows
from verykool.data.uv.chunks import CHUNK, Chunk, Visibilities
from verykool.errors import InputError

_CORRELATIONS = {1: "I", -1: "RR", -2: "LL", -5: "XX", -6: "YY"}
_JULIAN_DAY = 1_721_424.5  # at the start of Python's day 0
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


def open_uvfits(data: VisibilityData) -> Visibilities:
    chunks.refuse_choices(data, "UVFITS", "column")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy's remarks on sloppy cards
            with data.visibilities.open("rb") as stream, fits.open(stream) as units:
                file = _File(data, units)
    except InputError:
        raise
    except Exception as error:  # a damaged file fails in astropy in many ways
        raise InputError(
            f"data.visibilities: {data.visibilities} cannot be read as UVFITS ({error!r}). "
            "Is it whole?"
        ) from None
    return Visibilities(file.chunks, file.phase_centre, file.primary_beam, file.diagnostics)


class _File:
    """astropy reads the headers and tables. It would read the groups all at once, so we do that."""

    def __init__(self, data: VisibilityData, units: fits.HDUList) -> None:
        self._path, self._where = data.visibilities, f"data.visibilities: {data.visibilities}"
        self._header = header = units[0].header
        if not header.get("GROUPS"):
            raise InputError(f"{self._where} is FITS but not UVFITS. Give an image as data.image.")
        self._start = units[0].fileinfo()["datLoc"]
        self._axes = {header[f"CTYPE{k}"].strip(): k for k in range(header["NAXIS"], 1, -1)}
        self._shape = [header[f"NAXIS{k}"] for k in self._axes.values()]
        self._row = header["PCOUNT"] + math.prod(self._shape)
        self._type = np.dtype(_TYPES[header["BITPIX"]])
        size = self._start + header["GCOUNT"] * self._row * self._type.itemsize
        if self._path.stat().st_size < size:
            raise InputError(f"{self._where} is cut short. Copy or export it again.")
        self._names = [header[f"PTYPE{k + 1}"].strip() for k in range(header["PCOUNT"])]
        if any("NCP" in name for name in self._names):
            raise InputError(f"{self._where} has u and v in the NCP projection. Export it as SIN.")
        self._names = [name.rstrip("-").partition("-")[0] for name in self._names]
        if not {"UU", "VV", "WW"} <= set(self._names):
            raise InputError(f"{self._where} has no UU, VV and WW. Export it again.")
        # Of several versions of a table AIPS takes the highest, which includes the earlier flags.
        tables = {unit.name: unit for unit in sorted(units[1:], key=lambda unit: unit.ver)}
        stokes = [round(code) for code in self._along("STOKES")]
        self._hands = chunks.hands([_CORRELATIONS.get(code, "?") for code in stokes], self._where)
        frequencies = self._frequencies(tables.get("AIPS FQ"))
        self._windows = chunks.chosen_windows(data, range(len(frequencies)))
        self._channels = chunks.chosen_channels(data, frequencies.shape[1])
        self._hertz = frequencies[self._windows, self._channels].ravel()
        self._field, self.phase_centre = self._source(data, tables.get("AIPS SU"))
        arrays = [unit for unit in units[1:] if unit.name == "AIPS AN"]
        named = header.get("TELESCOP") or (arrays and arrays[0].header.get("ARRNAM"))
        self._telescope = str(named or "")
        self._dishes = _dishes(arrays, self._telescope)
        self._flags, self._midnight = None, None
        if (flags := tables.get("AIPS FG")) is not None and flags.header["NAXIS2"]:
            setup = None
            if "FREQSEL" in self._names and "AIPS FQ" in tables:
                setup = int(tables["AIPS FQ"].data["FRQSEL"][0])
            self._flags = FlagTable(flags.data, self._field, setup, stokes)
            self._midnight = self._reference_day(arrays) if self._flags.needs_times else None
        self.diagnostics: list[Diagnostic] = []

    def _reference_day(self, arrays: list[Any]) -> float:
        """The Julian date from which the flags' times count."""
        dates = [self._header.get("DATE-OBS"), *(unit.header.get("RDATE") for unit in arrays)]
        for text in (str(date).strip() for date in dates if date and "DATE" in self._names):
            if old := re.fullmatch(r"(\d\d)/(\d\d)/(\d\d)", text):
                text = f"19{old[3]}-{old[2]}-{old[1]}"
            with contextlib.suppress(ValueError):
                return datetime.date.fromisoformat(text[:10]).toordinal() + _JULIAN_DAY
        raise InputError(
            f"{self._where} flags ranges of time in its AIPS FG table, but has no DATE or no "
            "DATE-OBS to count them from. Apply the flags (SPLIT in AIPS), and export it again."
        )

    def _along(self, name: str) -> np.ndarray:
        header, k = self._header, self._axes[name]
        steps = np.arange(header[f"NAXIS{k}"]) + 1 - header.get(f"CRPIX{k}", 1.0)
        return header[f"CRVAL{k}"] + steps * header.get(f"CDELT{k}", 1.0)

    def _frequencies(self, table: Any) -> np.ndarray:
        """Of each window (IF) and channel."""
        header, k = self._header, self._axes["FREQ"]
        count = header[f"NAXIS{self._axes['IF']}"] if "IF" in self._axes else 1
        if table is None and count == 1:
            return self._along("FREQ")[None]
        if table is None or len(table.data) != 1:
            raise InputError(f"{self._where} needs one frequency set-up in AIPS FQ. Split it.")
        offsets, widths = (np.ravel(table.data[0][name]) for name in ("IF FREQ", "CH WIDTH"))
        if "SIDEBAND" in table.columns.names:
            widths = np.where(np.ravel(table.data[0]["SIDEBAND"]) < 0, -np.abs(widths), widths)
        steps = np.arange(header[f"NAXIS{k}"]) + 1 - header.get(f"CRPIX{k}", 1.0)
        return header[f"CRVAL{k}"] + offsets[:, None] + np.outer(widths, steps)

    def _source(self, data: VisibilityData, table: Any) -> tuple[int | None, tuple[float, float]]:
        header = self._header
        if table is None or "SOURCE" not in self._names:
            chunks.chosen_field(data, {0: str(header.get("OBJECT", ""))})
            number, (ra, dec) = None, (self._along(axis)[0] for axis in ("RA", "DEC"))
            epoch = header.get("EQUINOX", header.get("EPOCH", 2000))
        else:
            names = {k: str(name).strip() for k, name in enumerate(table.data["SOURCE"])}
            row = table.data[chunks.chosen_field(data, names)]
            number, ra, dec, epoch = (row[key] for key in ("ID. NO.", "RAEPO", "DECEPO", "EPOCH"))
        if "1950" in str(epoch):
            raise InputError(f"{self._where} is in B1950. Convert it to J2000.")
        return number, (float(ra) % 360, float(dec))

    def _parameter(self, rows: np.ndarray, name: str) -> np.ndarray:
        """One that is listed twice is the sum of both, for precision."""
        header = self._header
        parts = [
            rows[:, k].astype(float) * header.get(f"PSCAL{k + 1}", 1)
            + header.get(f"PZERO{k + 1}", 0)
            for k, own in enumerate(self._names)
            if own == name
        ]
        return np.sum(parts, axis=0)

    def _whose(self, rows: np.ndarray) -> Rows:
        first, second, subarray = np.zeros(len(rows)), np.ones(len(rows)), np.ones(len(rows))
        if "ANTENNA1" in self._names:
            first, second = (self._parameter(rows, f"ANTENNA{k}") for k in (1, 2))
        elif "BASELINE" in self._names:
            code, hundredths = divmod(np.rint(100 * self._parameter(rows, "BASELINE")), 100)
            first, second = np.where(code > 65535, divmod(code - 65536, 2048), divmod(code, 256))
            subarray = hundredths + 1
        if "SUBARRAY" in self._names:
            subarray = self._parameter(rows, "SUBARRAY")
        return Rows(*(np.rint(numbers).astype(int) for numbers in (first, second, subarray)))

    def _groups(self) -> Iterator[np.ndarray]:
        """The cross-correlations of the chosen field, some rows at a time."""
        header, step = self._header, max(3 * CHUNK // self._row, 1)
        for start in range(0, header["GCOUNT"], step):
            count = min(step, header["GCOUNT"] - start) * self._row
            offset = self._start + start * self._row * self._type.itemsize
            rows = np.fromfile(self._path, self._type, count, offset=offset).reshape(-1, self._row)
            whose = self._whose(rows)
            ours = self._field is None or self._parameter(rows, "SOURCE") == self._field
            if len(rows := rows[(whose.first != whose.second) & ours]):
                yield rows

    def chunks(self) -> Iterator[Chunk]:
        return map(self._chunk, self._groups())

    def _chunk(self, rows: np.ndarray) -> Chunk:
        header, axes = self._header, list(self._axes)
        cube = rows[:, header["PCOUNT"] :].astype(float).reshape(-1, *self._shape)
        cube = cube * header.get("BSCALE", 1) + header.get("BZERO", 0)
        last = [axes.index(name) + 1 for name in ("FREQ", "STOKES", "COMPLEX")]
        cube = np.moveaxis(cube, last, [-3, -2, -1])
        cube = cube.reshape(len(rows), -1, *cube.shape[-3:])
        weights = cube[..., 2] if cube.shape[-1] > 2 else np.ones(cube.shape[:-1])
        if self._flags:
            self._flags.apply(weights, self._whose(rows), self._days(rows))
        real, imaginary, weights = (
            part[:, self._windows, self._channels][..., self._hands].reshape(
                len(rows), len(self._hertz), -1
            )
            for part in (cube[..., 0], cube[..., 1], weights)
        )
        uvw = np.column_stack([self._parameter(rows, name) for name in ("UU", "VV", "WW")])
        return chunks.stokes_i(uvw, self._hertz, real + 1j * imaginary, weights)

    def _days(self, rows: np.ndarray) -> np.ndarray:
        if self._midnight is None:
            return np.zeros(len(rows))
        dates = self._parameter(rows, "DATE")
        if "_DATE" in self._names:  # astropy's name for the second of two
            dates += self._parameter(rows, "_DATE")
        # Some writers leave out the Julian date, and count from the reference day themselves.
        return np.where(dates > _JULIAN_DAY, dates - self._midnight, dates)

    def primary_beam(self) -> float:
        unlisted = dishes.diameter(0, "", self._telescope)

        def sizes(subarrays: np.ndarray, antennas: np.ndarray) -> np.ndarray:
            keys = zip(subarrays.tolist(), antennas.tolist(), strict=True)
            return np.array([self._dishes.get(key, unlisted) for key in keys])

        def baselines() -> dishes.Baselines:
            for rows in self._groups():
                whose, weight = self._whose(rows), self._chunk(rows).weight.sum(axis=1)
                yield (
                    sizes(whose.subarray, whose.first),
                    sizes(whose.subarray, whose.second),
                    weight,
                )

        listed, hertz = self._dishes.values() or [unlisted], self._hertz.mean()
        return dishes.primary_beam(listed, baselines(), hertz, self._telescope, self.diagnostics)


def _dishes(arrays: list[Any], telescope: str) -> dict[tuple[int, int], float]:
    """The diameter of each subarray's antennas. Every subarray has its own AIPS AN table."""
    found = {}
    for unit in arrays:
        for k, row in enumerate(unit.data):
            cells = dict(zip(unit.columns.names, row, strict=True))
            stated, name = float(np.max(cells.get("DIAMETER", 0))), str(cells.get("ANNAME", ""))
            found[unit.ver, int(cells.get("NOSTA", k + 1))] = dishes.diameter(
                stated, name, telescope
            )
    return found
