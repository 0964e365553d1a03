"""A CASA measurement set, through python-casacore."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from verykool.config.data import VisibilityData
from verykool.data.uv import chunks
from verykool.data.uv.chunks import CHUNK, LIGHT_SPEED, Chunk, Visibilities
from verykool.errors import InputError

_CORRELATIONS = {1: "I", 5: "RR", 8: "LL", 9: "XX", 12: "YY"}


def open_measurement_set(data: VisibilityData) -> Visibilities:
    file = _File(data)
    return Visibilities(file.chunks, file.phase_centre, file.primary_beam)


class _File:
    def __init__(self, data: VisibilityData) -> None:
        self._path, self._where = data.visibilities, f"data.visibilities: {data.visibilities}"
        with self._table() as main:
            self._column = self._chosen_column(data.column, main.colnames())
            pairs = {tuple(pair) for rows in _in_steps(main) for pair in _kinds(main, rows)}
        if not pairs:
            raise InputError(f"{self._where} has no rows. Split it out again.")
        with self._table("FIELD") as table:
            names = {number: table.getcell("NAME", number) for number, _ in sorted(pairs)}
            self._field = chunks.chosen_field(data, names)
            ra, dec = np.degrees(table.getcell("PHASE_DIR", self._field)[0])
            system = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {}).get("Ref", "J2000")
        if system not in ("J2000", "ICRS"):
            raise InputError(f"{self._where} is in {system}. Convert it to J2000 or ICRS.")
        self.phase_centre = float(ra % 360), float(dec)
        self._setups = self._read_setups(data, [k for field, k in pairs if field == self._field])
        with self._table("ANTENNA") as table:
            dish = float(np.median(table.getcol("DISH_DIAMETER")))
        hertz = np.concatenate([setup[0] for setup in self._setups.values()])
        self.primary_beam = chunks.beam_width(hertz.mean(), dish)

    @contextmanager
    def _table(self, name: str = "") -> Iterator[Any]:
        try:
            from casacore.tables import table
        except ImportError:
            raise InputError(
                f"{self._where} is a folder. To read a measurement set, run pip install "
                "'verykool[casa]', or export it as UVFITS."
            ) from None
        try:
            path = str(self._path.absolute() / name)
            with table(path, readonly=True, ack=False, lockoptions="usernoread") as opened:
                yield opened
        except RuntimeError as error:
            raise InputError(
                f"{self._where} cannot be read as a measurement set ({error}). Is it whole?"
            ) from None

    def _chosen_column(self, given: str | None, present: list[str]) -> str:
        """By default the calibrated one, as CASA's imaging takes."""
        choices = [name for name in ("CORRECTED_DATA", "DATA", "MODEL_DATA") if name in present]
        if (name := (given or "".join(choices[:1])).upper()) not in present:
            listed = ", ".join(choices) or "none"
            raise InputError(f"data.column: {self._path} has these columns of data: {listed}.")
        return name

    def _read_setups(
        self, data: VisibilityData, used: list[int]
    ) -> dict[int, tuple[np.ndarray, slice, list[int]]]:
        """The frequencies, channels and hands of each chosen DATA_DESC_ID."""
        with self._table("DATA_DESCRIPTION") as table:
            windows, kinds = (table.getcol(f"{n}_ID") for n in ("SPECTRAL_WINDOW", "POLARIZATION"))
        wanted, setups = chunks.chosen_windows(data, sorted({int(windows[k]) for k in used})), {}
        with self._table("SPECTRAL_WINDOW") as spectra, self._table("POLARIZATION") as feeds:
            for k in (k for k in sorted(used) if windows[k] in wanted):
                hertz = spectra.getcell("CHAN_FREQ", int(windows[k]))
                channels = chunks.chosen_channels(data, len(hertz))
                codes = feeds.getcell("CORR_TYPE", int(kinds[k]))
                hands = chunks.hands([_CORRELATIONS.get(code, "?") for code in codes], self._where)
                setups[k] = hertz[channels], channels, hands
        return setups

    def chunks(self) -> Iterator[Chunk]:
        with self._table() as main:
            for number, (hertz, channels, hands) in self._setups.items():
                chosen = f"FIELD_ID=={self._field} && DATA_DESC_ID=={number}"
                with main.query(f"{chosen} && ANTENNA1!=ANTENNA2 && !FLAG_ROW") as rows:
                    for part in _in_steps(rows, max(CHUNK // len(hertz), 1)):
                        yield self._chunk(rows, part, hertz, channels, hands)

    def _chunk(
        self, rows: Any, part: tuple[int, int], hertz: np.ndarray, channels: slice, hands: list[int]
    ) -> Chunk:
        def cube(name: str) -> np.ndarray:
            corners = [channels.start, 0], [channels.stop - 1, max(hands)]
            return rows.getcolslice(name, *corners, [], *part)[..., hands]

        name = "WEIGHT_SPECTRUM"
        if name in rows.colnames() and rows.iscelldefined(name, part[0]):
            weights = cube(name)
        else:
            weights = rows.getcol("WEIGHT", *part)[:, None, hands]
        weights = np.where(cube("FLAG"), 0.0, weights.astype(float))
        uvw = rows.getcol("UVW", *part) / LIGHT_SPEED
        return chunks.stokes_i(uvw, hertz, cube(self._column), weights)


def _in_steps(table: Any, step: int = CHUNK) -> Iterator[tuple[int, int]]:
    """The first row and the length of each part."""
    for start in range(0, table.nrows(), step):
        yield start, min(step, table.nrows() - start)


def _kinds(main: Any, rows: tuple[int, int]) -> list[list[int]]:
    columns = [main.getcol(name, *rows) for name in ("FIELD_ID", "DATA_DESC_ID")]
    return np.unique(np.transpose(columns), axis=0).tolist()
