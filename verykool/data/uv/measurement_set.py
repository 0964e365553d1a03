"""A CASA measurement set, through python-casacore."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from verykool.config.data import VisibilityData
from verykool.core.diagnostics import Diagnostic
from verykool.data.uv import chunks, dishes
from verykool.data.uv.chunks import CHUNK, LIGHT_SPEED, Chunk, Visibilities
from verykool.data.uv.windows import Window, repeated_windows
from verykool.errors import InputError

_CORRELATIONS = {1: "I", 5: "RR", 8: "LL", 9: "XX", 12: "YY"}
_FRAMES = {0: "J2000", 3: "APP", 4: "B1950", 8: "GALACTIC", 10: "AZEL", 21: "ICRS"}  # casacore's
_SAMPLE = 1000  # rows, in which SIGMA and WEIGHT are compared

Times = dict[tuple[int, int], tuple[float, float]]


def open_measurement_set(data: VisibilityData) -> Visibilities:
    file = _File(data)
    return Visibilities(file.chunks, file.phase_centre, file.primary_beam, file.diagnostics)


class _File:
    def __init__(self, data: VisibilityData) -> None:
        self._path, self._where = data.visibilities, f"data.visibilities: {data.visibilities}"
        self.diagnostics: list[Diagnostic] = []
        with self._table() as main:
            self._column = self._chosen_column(data.column, main.colnames())
            pairs, times = _contents(main)
        if not pairs:
            raise InputError(f"{self._where} has no rows. Split it out again.")
        with self._table("FIELD") as table:
            names = {number: table.getcell("NAME", number) for number, _ in sorted(pairs)}
            self._field = chunks.chosen_field(data, names)
            self.phase_centre = self._direction(table)
        used = {k: times.get((field, k)) for field, k in sorted(pairs) if field == self._field}
        self._setups = self._read_setups(data, used)
        with self._table() as main:
            self._noise = {number: self._noise_column(main, number) for number in self._setups}

    @contextmanager
    def _table(self, name: str = "") -> Iterator[Any]:
        try:
            from casacore.tables import table
        except ImportError:
            raise InputError(
                f"{self._where} is a folder. To read a measurement set, run pip install "
                "'verykool[casa]', or export it as UVFITS."
            ) from None
        with self._reading():
            # Without read locks, so that CASA may have the set open meanwhile.
            options = {"readonly": True, "ack": False, "lockoptions": "autonoread"}
            with table(str(self._path.absolute()), **options) as main:
                if not name:
                    yield main
                    return
                # A set that refers to another keeps its subtables there.
                with table(main.getkeyword(name).removeprefix("Table: "), **options) as opened:
                    yield opened

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise InputError(
                f"{self._where} cannot be read as a measurement set ({error}). Is it whole, "
                "and is any set that it refers to still in its place?"
            ) from None

    def _chosen_column(self, given: str | None, present: list[str]) -> str:
        """By default the calibrated one, as CASA's imaging takes."""
        choices = [name for name in ("CORRECTED_DATA", "DATA", "MODEL_DATA") if name in present]
        if (name := (given or "".join(choices[:1])).upper()) not in present:
            listed = ", ".join(choices) or "none"
            raise InputError(f"data.column: {self._path} has these columns of data: {listed}.")
        return name

    def _direction(self, fields: Any) -> tuple[float, float]:
        """Its frame is that of the whole column, or is given for each row in another column."""
        keywords = fields.getcolkeywords("PHASE_DIR")
        measure = keywords.get("MEASINFO", {})
        system = measure.get("Ref", "J2000")
        if "VarRefCol" in measure:
            system = fields.getcell(measure["VarRefCol"], self._field)
            own = zip(measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=True)
            if not isinstance(system, str):
                system = (dict(own) or _FRAMES).get(system, f"the frame numbered {system}")
        if system.upper() not in ("J2000", "ICRS"):
            raise InputError(f"{self._where} is in {system}. Convert it to J2000 or ICRS.")
        angles = fields.getcell("PHASE_DIR", self._field)[0]
        ra, dec = angles if "deg" in keywords.get("QuantumUnits", ()) else np.degrees(angles)
        return float(ra % 360), float(dec)

    def _read_setups(
        self, data: VisibilityData, used: dict[int, tuple[float, float] | None]
    ) -> dict[int, tuple[np.ndarray, slice, list[int]]]:
        """The frequencies, channels and hands of each chosen DATA_DESC_ID.

        `used` has the times of each one's cross-correlations. Radiometers' windows have none.
        """
        with self._table("DATA_DESCRIPTION") as table:
            ids, kinds = (table.getcol(f"{n}_ID") for n in ("SPECTRAL_WINDOW", "POLARIZATION"))
        wanted = chunks.chosen_windows(data, sorted({int(ids[k]) for k in used}))
        crossed = {k: times for k, times in used.items() if times and ids[k] in wanted}
        with self._table("SPECTRAL_WINDOW") as spectra:
            windows = {int(ids[k]): _window(spectra, int(ids[k]), crossed[k]) for k in crossed}
        if repeated := repeated_windows(windows, data.windows is not None):
            message = (
                f"{self._where}: windows that only average the channels of others were left out: "
                f"{', '.join(map(str, repeated))}."
            )
            self.diagnostics.append(Diagnostic("windows_repeated", message))
        setups = {}
        with self._table("POLARIZATION") as feeds:
            for k in (k for k in crossed if ids[k] not in repeated):
                hertz = windows[ids[k]].hertz
                channels = chunks.chosen_channels(data, len(hertz))
                codes = feeds.getcell("CORR_TYPE", int(kinds[k]))
                hands = chunks.hands([_CORRELATIONS.get(code, "?") for code in codes], self._where)
                setups[k] = hertz[channels], channels, hands
        return setups

    def _noise_column(self, main: Any, number: int) -> str:
        """SIGMA goes with DATA. Calibration rescales WEIGHT, which goes with CORRECTED_DATA."""
        if self._column != "DATA":
            return "WEIGHT"
        if "CORRECTED_DATA" in main.colnames():
            return "SIGMA"
        with main.selectrows(next(self._row_numbers(main, number))[:_SAMPLE]) as rows:
            sigma, weight = rows.getcol("SIGMA"), rows.getcol("WEIGHT")
        stated = (sigma > 0) & (weight > 0)
        # Programs other than CASA often fill in only the weights.
        if (sigma[stated] == 1).all() or np.allclose((sigma**2 * weight)[stated], 1, rtol=0.02):
            return "WEIGHT"
        message = (
            f"{self._where}: WEIGHT is not 1/SIGMA². SIGMA was taken, since it goes with DATA. If "
            "only WEIGHT was recalibrated, set SIGMA to match."
        )
        if (note := Diagnostic("sigma_not_weight", message)) not in self.diagnostics:
            self.diagnostics.append(note)
        return "SIGMA"

    def _row_numbers(self, main: Any, number: int) -> Iterator[np.ndarray]:
        """Of one DATA_DESC_ID's cross-correlations. A TaQL query would wait for a lock."""
        step = max(CHUNK // len(self._setups[number][0]), 1)
        for part in _in_steps(main):
            if not (ours := main.getcol("DATA_DESC_ID", *part) == number).any():
                continue
            ours &= (main.getcol("FIELD_ID", *part) == self._field) & _crossed(main, part)
            found = part[0] + np.flatnonzero(ours)
            yield from (found[start : start + step] for start in range(0, len(found), step))

    def _selections(self) -> Iterator[tuple[Any, int]]:
        with self._table() as main:
            for number in self._setups:
                for found in self._row_numbers(main, number):
                    with main.selectrows(found) as rows:
                        yield rows, number

    def chunks(self) -> Iterator[Chunk]:
        return (self._chunk(rows, number) for rows, number in self._selections())

    def _chunk(self, rows: Any, number: int) -> Chunk:
        (hertz, channels, hands), noise = self._setups[number], self._noise[number]

        def cube(name: str) -> np.ndarray:
            corners = [channels.start, 0], [channels.stop - 1, max(hands)]
            return rows.getcolslice(name, *corners)[..., hands]

        with self._reading():
            name = f"{noise}_SPECTRUM"
            if name in rows.colnames() and rows.iscelldefined(name, 0):
                weights = cube(name).astype(float)
            else:
                weights = rows.getcol(noise)[:, None, hands].astype(float)
            if noise == "SIGMA":
                weights = np.divide(1, weights**2, out=np.zeros(weights.shape), where=weights > 0)
            weights = np.where(cube("FLAG"), 0.0, weights)
            uvw = rows.getcol("UVW") / LIGHT_SPEED
            return chunks.stokes_i(uvw, hertz, cube(self._column), weights)

    def primary_beam(self) -> float:
        if not self._setups:
            return 0.0
        with self._table("OBSERVATION") as table:
            telescope = table.getcell("TELESCOPE_NAME", 0) if table.nrows() else ""
        with self._table("ANTENNA") as table:
            listed = zip(table.getcol("DISH_DIAMETER"), table.getcol("NAME"), strict=True)
            sizes = np.array([dishes.diameter(*each, telescope) for each in listed])

        def baselines() -> dishes.Baselines:
            for rows, number in self._selections():
                first, second = (sizes[rows.getcol(f"ANTENNA{k}")] for k in (1, 2))
                yield first, second, self._chunk(rows, number).weight.sum(axis=1)

        hertz = np.concatenate([setup[0] for setup in self._setups.values()]).mean()
        return dishes.primary_beam(sizes, baselines(), hertz, telescope, self.diagnostics)


def _in_steps(table: Any) -> Iterator[tuple[int, int]]:
    """The first row and the length of each part."""
    for start in range(0, table.nrows(), CHUNK):
        yield start, min(CHUNK, table.nrows() - start)


def _crossed(main: Any, part: tuple[int, int]) -> np.ndarray:
    """Which rows are cross-correlations, and not flagged whole."""
    first, second, flagged = (main.getcol(n, *part) for n in ("ANTENNA1", "ANTENNA2", "FLAG_ROW"))
    return (first != second) & ~flagged


def _contents(main: Any) -> tuple[set[tuple[int, int]], Times]:
    """Each FIELD_ID with DATA_DESC_ID, and the first and last times of its cross-correlations."""
    pairs, times = set(), Times()
    for part in _in_steps(main):
        fields, setups, time = (main.getcol(n, *part) for n in ("FIELD_ID", "DATA_DESC_ID", "TIME"))
        codes, crossed = (fields.astype(np.int64) << 32) + setups, _crossed(main, part)
        for code in np.unique(codes).tolist():
            pairs.add(pair := divmod(code, 1 << 32))
            if len(own := time[crossed & (codes == code)]):
                first, last = times.get(pair, (np.inf, -np.inf))
                times[pair] = min(first, own.min()), max(last, own.max())
    return pairs, times


def _window(spectra: Any, number: int, times: tuple[float, float]) -> Window:
    name, hertz, widths = (spectra.getcell(n, number) for n in ("NAME", "CHAN_FREQ", "CHAN_WIDTH"))
    return Window(name, hertz, widths, times)
