"""Fit the PSF's errors at one point, and hold them for the calls that follow.

The errors are a sum of modes, with amplitudes a ~ N(0, s²). Their images are the present sky under
each mode. A source can mimic much of those, and then only its prior could tell the two apart. That
prior is never quite right: a smooth source would ask for a wide PSF, and a knotty one for a narrow
one. So the PSF is judged by A, what is left of those images by a source under a much weaker prior.

Gauss–Newton steps correct the PSF itself, with s chosen by the evidence at each. Exact solutions
judge the steps. What is left of the errors' uncertainty stays in every call, as the block A.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from verykool.blocks.point import FLUX
from verykool.blocks.psf import HeldPsf
from verykool.data import psf_modes
from verykool.data.psf import Psf
from verykool.inversion.blur import Blur
from verykool.inversion.evidence import Inversion
from verykool.inversion.imaging import Imaging
from verykool.inversion.psf_wings import Solver, held_so_far, with_wings
from verykool.inversion.setup import BandPoint

STRENGTHS = np.geomspace(0.003, 0.3, 25)  # s has a log-uniform prior over these
DENSER = 1.5  # times as many vertices
_PLAIN = 300.0  # a log Bayes factor that no usable mesh causes
_FREE = (
    0.1  # the factor on λ. With less, real errors are missed; with more, the prior finds false ones
)
_STEPS = 5
_SETTLED = 1.0  # the rise in log P below which a step is left to the block
_INFORMED = 0.05  # the squared signal-to-noise ratio from which a mode stays in the block


@dataclass(frozen=True)
class FreeLens:
    """One band's whitened images of changes to the lens, and what else is known of them."""

    columns: np.ndarray
    precision: np.ndarray
    slope: np.ndarray


def hold_errors(
    inversion: Inversion,
    point: BandPoint,
    log_odds: float,
    lens: FreeLens | None,
    denser: Callable[[], Inversion] | None,
) -> Inversion:
    """The same, holding the errors and the wings that suit this point.

    `log_odds` are the prior odds that the PSF has errors at all.
    A `lens` that was fitted under one PSF favours that one, so it is marginalized. A wider PSF
    also hides the kinks of too coarse a mesh, so a first correction must hold on a `denser` one.
    """
    held, errors = held_so_far(inversion), _Errors(inversion, point, log_odds, lens)
    amplitudes = held.coefficients if held.strength else np.zeros(len(errors.modes))
    linear, share = errors.about(inversion, held, amplitudes), 1.0
    strength, gain = linear.strength()
    if denser and log_odds < 0 and strength and not held.strength and gain < _PLAIN:
        confirmed = errors.about(denser(), linear.held, amplitudes).strength()[1]
        # The kinks' pull on the PSF falls as the square of the vertices' number.
        root = (DENSER**2 * max(confirmed, 0) ** 0.5 - gain**0.5) / (DENSER**2 - 1)
        if (gain := max(root, 0) ** 2) + log_odds < 0:
            return linear.inversion.holding(linear.with_block(0.0, gain))
    for _ in range(_STEPS):
        strength, now = linear.strength()[0], linear.held.coefficients
        if not strength or linear.rise(strength) < _SETTLED:
            break
        step = share * (linear.best(strength) - now)
        linear.inversion.forget()  # to spare memory, as a step is seldom refused
        trial = errors.about(linear.inversion, linear.held, now + step)
        if trial.height(strength) > linear.height(strength):
            linear = trial
        elif share < 1:
            break
        else:
            share /= 3
        del trial
    strength, gain = linear.strength()
    if not strength and linear.held.coefficients.any():
        linear = errors.about(inversion, linear.held, 0 * amplitudes)
    return linear.inversion.holding(linear.with_block(strength, gain))


class _Errors:
    """The modes of one image's PSF, and the blocks' unblurred images at one point."""

    def __init__(
        self, inversion: Inversion, point: BandPoint, log_odds: float, lens: FreeLens | None
    ) -> None:
        dataset, self._point, self._odds = inversion.dataset, point, log_odds
        self._lens = lens or FreeLens(np.zeros((len(dataset.data), 0)), np.eye(0), np.zeros(0))
        inner = (psf := dataset.observation.psf).cropped(psf_modes.size_for(psf))
        corner = np.subtract(psf.origin, inner.origin)
        self._pad = np.column_stack([corner, psf.values.shape - corner - inner.values.shape])
        self.modes = psf_modes.psf_modes(inner, points=bool(point.points))
        self._kernels = kernels = psf_modes.on_pixels(inner, self.modes)
        shape = Psf(kernels[0], (len(kernels[0]) // 2,) * 2, effective=True)
        self._box = Blur(replace(dataset.observation, psf=shape), 1)
        self._skies = [
            (len(s.sky), None if s.key[0].as_seen or s.key in point.points else s.on(self._box))
            for s in dataset.seen(point.blocks)
        ]
        # A point is drawn at its exact place, so the modes' images of it are too.
        self._points = np.zeros((len(point.points), len(dataset.data), len(self.modes)))
        for images, (_, p) in zip(self._points, point.points, strict=True):
            assert isinstance(dataset, Imaging)
            offsets = dataset.offsets_from(p)
            near = np.abs(offsets).max(axis=1) < inner.size / 2 + 1
            for column, mode in zip(images.T, self.modes, strict=True):
                own = replace(inner, values=mode).of_point(offsets[near], plain=True)
                column[near] = FLUX * dataset.light_width * own

    def about(self, inversion: Inversion, held: HeldPsf, amplitudes: np.ndarray) -> "_Linear":
        """The problem about the PSF with these amplitudes of the modes."""
        point, lens, count = self._point, self._lens, len(amplitudes)
        correction = np.pad(np.tensordot(amplitudes, self.modes, 1), self._pad)
        inversion = inversion.holding(replace(held, correction=correction, coefficients=amplitudes))
        held, unknowns = with_wings(solver := Solver(inversion, point))
        images = self._box.under(self._kernels, self._sky(solver, unknowns)).T
        fluxes = unknowns[solver.size :][solver.dataset.point_places(point.blocks)]
        images += np.tensordot(fluxes, self._points, 1)
        data = solver.dataset.fitted - held.wings - solver.dataset.image(solver.overlay)
        columns = np.column_stack([solver.whitener @ images, lens.columns, solver.whitener @ data])
        weak = [{**p, "lambda": _FREE * p["lambda"]} for p in point.sources]
        free = Solver(inversion, replace(point, sources=weak))
        left = columns - free.times(free.fitted(columns))
        products = columns.T @ left
        # The lens follows the PSF, and is taken to its best.
        own, of_lens = np.r_[:count, -1], slice(count, -1)
        cross = products[of_lens, own] + np.outer(lens.slope, own == -1)
        covariance = np.linalg.pinv(products[of_lens, of_lens] + lens.precision, hermitian=True)
        products = products[np.ix_(own, own)] - cross.T @ covariance @ cross
        curvature, slope, log_p = products[:-1, :-1], products[:-1, -1], -0.5 * products[-1, -1]
        power, axes = np.linalg.eigh(curvature)
        pull, now = np.array([slope + curvature @ amplitudes, amplitudes]) @ axes
        # The block moves the lens as the whole of each image would, under the source's own prior.
        seen = lens.columns - solver.times(solver.fitted(lens.columns))
        covariance = np.linalg.pinv(seen.T @ lens.columns + lens.precision, hermitian=True)
        block = left[:, :count] + lens.columns @ (
            covariance @ (seen.T @ (columns - left)[:, :count])
        )
        follows = -solver.at_vertices(solver.fitted(columns[:, :count] - block))
        along = power.clip(0), axes, pull, now
        return _Linear(
            inversion, held, solver.unwhitened(block), follows, *along, log_p, self._odds
        )

    def _sky(self, solver: Solver, unknowns: np.ndarray) -> np.ndarray:
        sky, amplitudes = solver.lensed(unknowns, self._box), unknowns[solver.size :] * solver.rms
        sky += solver.dataset.blur.on_pixels(solver.dataset.cells(solver.overlay), self._box)
        for count, images in self._skies:
            own, amplitudes = np.split(amplitudes, [count])
            sky += 0 if images is None else np.tensordot(own, images, 1)
        return sky


@dataclass(frozen=True)
class _Linear:
    """log P = const + pull · a − ½ aᵀ F a, along the `axes` of F, whose eigenvalues are `power`."""

    inversion: Inversion
    held: HeldPsf
    images: np.ndarray  # A, unwhitened
    follows: np.ndarray  # the change in the source for each mode
    power: np.ndarray
    axes: np.ndarray
    pull: np.ndarray
    now: np.ndarray  # the a that the PSF has
    log_p: float  # exactly, under that PSF and the weaker prior, up to a constant
    log_odds: float

    def height(self, s: float) -> float:
        return self.log_p - 0.5 * float(self.now @ self.now) / s**2

    def strength(self) -> tuple[float, float]:
        """The posterior rms of s, or zero for a PSF with no errors; and the log Bayes factor."""
        gains = np.array([self._gain(s) for s in STRENGTHS])
        gain = float(logsumexp(gains) - np.log(len(gains)))
        return float(softmax(gains) @ STRENGTHS**2) ** 0.5 * (gain + self.log_odds > 0), gain

    def _gain(self, s: float) -> float:
        scaled = s**2 * self.power
        return 0.5 * float((s**2 * self.pull**2 / (1 + scaled) - np.log1p(scaled)).sum())

    def best(self, s: float) -> np.ndarray:
        return self.axes @ (s**2 * self.pull / (1 + s**2 * self.power))

    def rise(self, s: float) -> float:
        return 0.5 * float((self.power + s**-2) @ (self.axes.T @ self.best(s) - self.now) ** 2)

    def with_block(self, s: float, gain: float) -> HeldPsf:
        """A block about the present PSF, whose log P is that with s integrated over."""
        odds = self.log_odds
        rest = np.logaddexp(0, gain + odds) - np.logaddexp(0, odds) - self._gain(s)
        if not s:
            return replace(self.held, log_prior=float(rest), strength=0.0, gain=gain)
        kept = s**2 * self.power > _INFORMED
        return replace(
            self.held,
            columns=s * self.images @ self.axes[:, kept],
            start=self.now[kept] / s,
            source_errors=self.follows @ self.axes / np.sqrt(self.power + s**-2),
            log_prior=float(rest - 0.5 * ((self.now[~kept] / s) ** 2).sum()),
            strength=s,
            gain=gain,
        )
