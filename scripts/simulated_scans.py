"""How often do the intervals on f_sub hold the truth? It asks many samples of simulated scans.

    python scripts/simulated_scans.py [--samples 100] [--lenses 30]

Each scan is of a ring whose residuals are linear in its halos. All the halos act together, the
light ones too, so they can hide one another or pass for one.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize, special

from verykool import Result
from verykool.core import verdicts
from verykool.lens.cosmology import scales_at
from verykool.lens.mass_function import MassFunction
from verykool.population.subhalos import Subhalos, counts_of
from verykool.results.parts import Estimate
from verykool.results.scan import Scan

STEP, CRITICAL = 0.07, scales_at(0.2, 0.7).critical_mass
AXIS, MASSES = STEP * (np.arange(49) - 24), np.geomspace(1e8, 1e10, 12)
_PRICE = 8.0  # ½ (signal-to-noise)² less the log Bayes factor, for a halo at the limit
_KEPT = 150  # combinations of the pixels


class Ring:
    """An isothermal sphere of θE = 1″, before a source of two clumps."""

    def __init__(self, rng: np.random.Generator) -> None:
        z = AXIS + 1j * AXIS[:, None] + 1e-3
        clumps = rng.normal(0, 0.12, (2, 1, 1)) + 1j * rng.normal(0, 0.12, (2, 1, 1))
        offsets = z - z / abs(z) - clumps
        gradient = (offsets * np.exp(-0.5 * abs(offsets / 0.09) ** 2)).sum(axis=0)
        lit = abs(gradient) > 0.03 * abs(gradient).max()
        self._cells, self.places = z[lit], z[ndimage.binary_dilation(lit, iterations=2)]
        self._gradient = gradient[lit] / abs(gradient).max() * rng.uniform(200, 500)
        blur = np.exp(-0.5 * abs((self._cells - self._cells[:, None]) / 0.045) ** 2) / 2.6
        # The source is free, and the smooth lens takes up a mass sheet, shear, its size and shape.
        way = self._cells / abs(self._cells)
        smooth = [a * b for a in (1, 1j) for b in (1, self._cells.conj(), way**3, 1 / way)]
        lens = np.transpose([self._seen(each) for each in (*smooth, way, self._cells)])
        rays = self._cells - way
        source = 10**2 * np.exp(-0.5 * abs((rays - rays[:, None]) / 0.05) ** 2)
        power, axes = np.linalg.eigh(blur @ (source + lens @ lens.T) @ blur)
        self._filters = (axes / np.sqrt(1 + power.clip(0))).T @ blur
        axes = np.linalg.svd(self.signals(self.places, MASSES[3]), full_matrices=False)[2]
        self._filters = axes[:_KEPT] @ self._filters
        self.templates = np.array([self.signals(self.places, m) for m in MASSES], np.float32)
        self._squares = (self.templates**2).sum(axis=2)
        needed, logs = math.log(2 * (verdicts.DETECTION + _PRICE)), np.log(MASSES)
        self.limit = np.exp([np.interp(needed, np.log(s), logs) for s in self._squares.T])

    def _seen(self, deflections: np.ndarray | complex) -> np.ndarray:
        return (deflections * self._gradient.conj()).real

    def signals(self, places: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """A row for each tidally cut pseudo-Jaffe halo, in units of the noise."""
        r_t = (np.reshape(masses, (-1, 1)) / (math.pi * CRITICAL)) ** (1 / 3)
        apart = self._cells - places[:, None]
        r = np.hypot(abs(apart), 0.5 * STEP)  # a pixel averages over the cusp
        return self._seen(apart / r * r_t**2 * (1 - r / (r_t + np.hypot(r, r_t)))) @ self._filters.T

    def _fit(self, data: np.ndarray, halos: np.ndarray) -> optimize.OptimizeResult:
        """Of rows of x, y and log mass."""

        def each(rows: np.ndarray) -> np.ndarray:
            return self.signals(rows[:, :2] @ [1, 1j], np.exp(rows[:, 2].clip(15, 26)))

        def slopes(values: np.ndarray) -> np.ndarray:
            rows = values.reshape(-1, 3)
            nudged = each((rows[:, None] + 1e-4 * np.eye(3)).reshape(-1, 3))
            return (nudged - np.repeat(each(rows), 3, axis=0)).T / 1e-4

        def residuals(values: np.ndarray) -> np.ndarray:
            return each(values.reshape(-1, 3)).sum(axis=0) - data

        return optimize.least_squares(residuals, halos.ravel(), slopes, method="lm", ftol=1e-3)

    def scan(self, blank: Scan, f_sub: float, rng: np.random.Generator) -> Scan:
        """Halos are detected one by one, and are then fitted in the model together."""
        side = len(AXIS) * STEP
        masses = MassFunction().draw(f_sub * CRITICAL / 2 * side**2, rng)
        places = side * (rng.random((len(masses), 2)) - 0.5) @ [1, 1j]
        data = left = self.signals(places, masses).sum(axis=0) + rng.standard_normal(_KEPT)
        halos, gains, squares = np.zeros((0, 3)), list[float](), self._squares
        while True:
            ratios = self.templates @ left.astype(np.float32) - 0.5 * squares
            gain = float(special.logsumexp(ratios)) - math.log(ratios.size)
            if gain < verdicts.DETECTION or len(gains) == 8:
                break
            row, column = np.unravel_index(ratios.argmax(), ratios.shape)
            start = self.places[column].real, self.places[column].imag, math.log(MASSES[row])
            fit = self._fit(data, np.vstack([halos, start]))
            halos, gains, fitted = fit.x.reshape(-1, 3), [*gains, gain], np.linalg.qr(fit.jac)[0]
            left = fitted @ (fitted.T @ fit.fun) - fit.fun
            squares = self._squares - ((self.templates @ fitted.astype(np.float32)) ** 2).sum(2)
        candidates = []
        for (x, y, log_mass), gain in zip(halos, gains, strict=True):
            values = {"x": x, "y": y, "mass": math.exp(min(log_mass, 26))}
            estimates = {name: Estimate(*[value] * 6) for name, value in values.items()}
            if abs(self.places - complex(x, y)).min() < STEP / math.sqrt(2):  # else it is outside
                known = blank.candidates[0]
                candidates.append(replace(known, estimates=estimates, gain=gain, objections=[]))
        return replace(blank, limit=self.limit, candidates=candidates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100, help="For each f_sub.")
    parser.add_argument("--lenses", type=int, default=30)
    parser.add_argument("--f-sub", type=float, nargs="+", default=[0.005, 0.02, 0.05])
    parser.add_argument("--seed", type=int, default=27)
    given = parser.parse_args()
    rng = np.random.default_rng(given.seed)
    blank = Result.load(Path(__file__).parents[1] / "tests" / "results" / "format_2_scan.h5").scan
    assert blank is not None
    blank = replace(blank, step=STEP, measure="mass")
    rings = [Ring(rng) for _ in range(5)]
    print("| true `f_sub` | median answer | in 68% | in 95% | detections: found | predicted |")
    print("| --- " * 6 + "|")
    for f_sub in given.f_sub:
        rows = []
        for _ in range(given.samples):
            scans = (rings[k % len(rings)].scan(blank, f_sub, rng) for k in range(given.lenses))
            counts = [counts_of(scan, MassFunction(), CRITICAL / 2) for scan in scans]
            answer = Subhalos().answer(counts, [])
            found, predicted = answer.estimates["f_sub"], answer.estimates["predicted"].median
            held = found.low_68 < f_sub < found.high_68, found.low_95 < f_sub < found.high_95
            rows.append((found.median, *held, answer.facts["found"], predicted))
        _, in_68, in_95, count, expected = np.mean(rows, axis=0)
        print(
            f"| {f_sub:g} | {np.median(rows, axis=0)[0]:.4f} | {in_68:.0%} | {in_95:.0%} "
            f"| {count:.1f} | {expected:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
