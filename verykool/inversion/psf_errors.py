"""Fit the PSF's errors at one point, and hold them for the calls that follow.

The errors are a sum of modes, with amplitudes a ~ N(0, s²). The modes that stretch the PSF have an
s of their own: the data can show that all the rest are small, and still say little of the width.

The modes' images are the present sky under each. A source can mimic much of those, and then only
its prior could tell the two apart. That prior is never quite right: a smooth source would ask for a
wide PSF, and a knotty one for a narrow one. So the PSF is judged by A, what is left of those images
by a source under a much weaker prior.

Gauss–Newton steps correct the PSF itself, with s chosen by the evidence at each. Exact solutions
judge the steps. What is left of the errors' uncertainty stays in every call, as the block A.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from verykool.blocks.point import FLUX
from verykool.blocks.psf import HeldPsf
from verykool.data import psf_modes
from verykool.data.psf import Psf
from verykool.inversion.blur import Blur
from verykool.inversion.evidence import Inversion
from verykool.inversion.imaging import Imaging
from verykool.inversion.psf_wings import Solver, held_so_far, hold_wings, with_wings
from verykool.inversion.setup import BandPoint

STRENGTHS = np.geomspace(0.003, 0.3, 25)  # each s has a log-uniform prior over these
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
    if denser and log_odds < 0 and linear.wanted and not held.strength and linear.gain < _PLAIN:
        confirmed = errors.about(denser(), linear.held, amplitudes).gain
        # The kinks' pull on the PSF falls as the square of the vertices' number.
        root = (DENSER**2 * max(confirmed, 0) ** 0.5 - linear.gain**0.5) / (DENSER**2 - 1)
        if (gain := max(root, 0) ** 2) + log_odds < 0:
            return linear.inversion.holding(linear.without_block(gain))
    for _ in range(_STEPS):
        if not linear.wanted or linear.rise < _SETTLED:
            break
        step, now = share * linear.step, linear.held.coefficients
        linear.inversion.forget()  # to spare memory, as a step is seldom refused
        trial = errors.about(linear.inversion, linear.held, now + step)
        if trial.height(linear.rms) > linear.height(linear.rms):
            linear = trial
        elif share < 1:
            break
        else:
            share /= 3
        del trial
    if linear.wanted:
        return linear.inversion.holding(linear.with_block())
    return errors.dropped(inversion, linear)


def keep_errors(inversion: Inversion, point: BandPoint, log_odds: float) -> Inversion:
    """With new wings. A correction that is still wanted stays as it is, and so does its block.

    This is for a point with δψ, which has fitted some of the noise. A narrower PSF would sharpen
    that fit, and the steps, which leave out δψ's Occam factor, would narrow it without end.
    """
    held = held_so_far(inversion, block=True)
    if held.strength:
        errors = _Errors(inversion, point, log_odds, None)
        if not (linear := errors.about(inversion, held.without_block(), held.coefficients)).wanted:
            return errors.dropped(inversion, linear)
        wings = linear.held.wings
    else:
        wings = held_so_far(hold_wings(inversion, point)).wings
    return inversion.holding(replace(held, wings=wings))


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
        curvature = (axes * power.clip(0)) @ axes.T
        # The block moves the lens as the whole of each image would, under the source's own prior.
        seen = lens.columns - solver.times(solver.fitted(lens.columns))
        covariance = np.linalg.pinv(seen.T @ lens.columns + lens.precision, hermitian=True)
        block = left[:, :count] + lens.columns @ (
            covariance @ (seen.T @ (columns - left)[:, :count])
        )
        follows = -solver.at_vertices(solver.fitted(columns[:, :count] - block))
        shape = curvature, slope + curvature @ amplitudes, log_p
        return _Linear(inversion, held, solver.unwhitened(block), follows, *shape, self._odds)

    def dropped(self, inversion: Inversion, linear: "_Linear") -> Inversion:
        """With the PSF as it was given."""
        gain, amplitudes = linear.gain, linear.held.coefficients
        if amplitudes.any():
            linear = self.about(inversion, linear.held, 0 * amplitudes)
        return linear.inversion.holding(linear.without_block(gain))

    def _sky(self, solver: Solver, unknowns: np.ndarray) -> np.ndarray:
        sky, amplitudes = solver.lensed(unknowns, self._box), unknowns[solver.size :] * solver.rms
        sky += solver.dataset.blur.on_pixels(solver.dataset.cells(solver.overlay), self._box)
        for count, images in self._skies:
            own, amplitudes = np.split(amplitudes, [count])
            sky += 0 if images is None else np.tensordot(own, images, 1)
        return sky


@dataclass(frozen=True)
class _Linear:
    """log P = const + pull · a − ½ aᵀ F a, where F is the `curvature`."""

    inversion: Inversion
    held: HeldPsf  # its `coefficients` are the a that the PSF has
    images: np.ndarray  # A, unwhitened
    follows: np.ndarray  # the change in the source for each mode
    curvature: np.ndarray
    pull: np.ndarray
    log_p: float  # exactly, under that PSF and the weaker prior, up to a constant
    log_odds: float

    def height(self, rms: np.ndarray) -> float:
        return self.log_p - 0.5 * float(((self.held.coefficients / rms) ** 2).sum())

    @cached_property
    def _gains(self) -> np.ndarray:
        """The log Bayes factor, with the stretches' s down the rows and the others' across."""
        n, found = psf_modes.STRETCHES, []
        power, axes = np.linalg.eigh(self.curvature[n:, n:])
        cross, pull = self.curvature[:n, n:] @ axes, self.pull[n:] @ axes
        for s in STRENGTHS.tolist():
            pulled = cross / (power.clip(0) + s**-2)  # the others are marginalized first
            own, turn = np.linalg.eigh(self.curvature[:n, :n] - pulled @ cross.T)
            left = (self.pull[:n] - pulled @ pull) @ turn
            found.append(_gain(power, pull, s) + _gain(own, left, STRENGTHS[:, None]))
        return np.transpose(found)

    @property
    def gain(self) -> float:
        """The log Bayes factor for errors, with both s integrated over."""
        return float(logsumexp(self._gains) - np.log(self._gains.size))

    @property
    def wanted(self) -> bool:
        return self.gain + self.log_odds > 0

    @cached_property
    def rms(self) -> np.ndarray:
        """For each mode, the posterior rms of its s."""
        shares = softmax(self._gains)
        stretches, others = (np.sqrt(shares.sum(axis) @ STRENGTHS**2) for axis in (1, 0))
        return np.where(np.arange(len(self.pull)) < psf_modes.STRETCHES, stretches, others)

    @cached_property
    def step(self) -> np.ndarray:
        """To the best a."""
        best = np.linalg.solve(self.curvature + np.diag(self.rms**-2), self.pull)
        return best - self.held.coefficients

    @property
    def rise(self) -> float:
        return 0.5 * float(self.step @ (self.curvature @ self.step + self.step / self.rms**2))

    def _averaged(self, gain: float) -> float:
        """The change in log Z, as the PSF may have errors or none."""
        return float(np.logaddexp(0, gain + self.log_odds) - np.logaddexp(0, self.log_odds))

    def without_block(self, gain: float) -> HeldPsf:
        return replace(self.held, log_prior=self._averaged(gain), strength=0.0, gain=gain)

    def with_block(self) -> HeldPsf:
        """A block about the present PSF, whose log P is that with both s integrated over."""
        power, axes = np.linalg.eigh(self.curvature * np.outer(self.rms, self.rms))
        modes, now = self.rms[:, None] * axes, self.held.coefficients / self.rms @ axes
        rest = self._averaged(self.gain) - _gain(power, self.pull @ modes, 1.0)
        kept = power > _INFORMED
        return replace(
            self.held,
            columns=self.images @ modes[:, kept],
            start=now[kept],
            source_errors=self.follows @ modes / np.sqrt(1 + power.clip(0)),
            log_prior=float(rest - 0.5 * (now[~kept] ** 2).sum()),
            strength=float(self.rms.max()),
            gain=self.gain,
        )


def _gain(power: np.ndarray, pull: np.ndarray, s: np.ndarray | float) -> np.ndarray:
    """The log Bayes factor of modes with this rms, along the axes of their curvature."""
    scaled = s**2 * power.clip(0)
    return 0.5 * (s**2 * pull**2 / (1 + scaled) - np.log1p(scaled)).sum(axis=-1)
