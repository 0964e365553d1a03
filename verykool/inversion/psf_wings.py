"""The light of the PSF's wings. Each call blurs the source by the core alone.

The wings' light is taken from the solution at one point, and off the data. It is smooth, and it is
fixed by the image rather than by the lens, so it holds while the lens moves.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres, splu

from verykool.blocks.psf import HeldPsf
from verykool.core import linalg
from verykool.data.observation import Observation, checksum
from verykool.inversion.blur import Blur
from verykool.inversion.evidence import Inversion
from verykool.inversion.imaging import Imaging
from verykool.inversion.setup import BandPoint

_STEPS, _SETTLED = 40, 0.05  # the second is in σ, summed in squares over the pixels


def made_for(observation: Observation) -> str:
    psf = observation.psf
    use = [*psf.origin, psf.oversampling, psf.effective, psf.core or 0]
    return checksum(observation.mask, psf.values.astype("f4"), np.array(use))


def held_so_far(inversion: Inversion, block: bool = False) -> HeldPsf:
    dataset = inversion.dataset
    assert isinstance(dataset, Imaging)
    given = dataset.observation
    held = dataset.held or HeldPsf.nothing(made_for(given), given.count, given.psf.values.shape)
    return held if block else held.without_block()


class Solver:
    """An image's normal equations at one point. The unknowns are the source's and the blocks'."""

    def __init__(self, inversion: Inversion, point: BandPoint) -> None:
        assert isinstance(inversion.dataset, Imaging)
        self.dataset, self._geometry = inversion.dataset, inversion.geometry(point)
        self.smooth, self._scale = inversion.smooth(point), point.noise_scale
        self.whitener = self.dataset.noise.matrix / self._scale
        self.size, self.rms = self._geometry.design.size, self.dataset.rms(point.blocks)
        self._blocks = inversion.normal(point).vectors[:, :-1]
        self.overlay = point.overlay.by_ray if point.overlay else np.zeros(len(self.dataset.x))

    def fitted(self, white: np.ndarray) -> np.ndarray:
        """The unknowns that would be fitted to each of these whitened columns."""
        parts = (
            self._geometry.design.transposed_times(white),
            self.rms[:, None] * (self._blocks.T @ white),
        )
        return linalg.solve_factored(self.smooth.factor, np.vstack(parts) / self._scale)

    def times(self, unknowns: np.ndarray) -> np.ndarray:
        """M times these columns."""
        source, amplitudes = np.split(unknowns, [self.size])
        blocks = self._blocks @ (self.rms[:, None] * amplitudes)
        return (self._geometry.design.times(source) + blocks) / self._scale

    def unwhitened(self, white: np.ndarray) -> np.ndarray:
        return splu(self.whitener.tocsc(), permc_spec="NATURAL").solve(white)

    def at_vertices(self, unknowns: np.ndarray) -> np.ndarray:
        """The source's part of a vector or of columns, with zero where no ray sees it."""
        values = np.zeros((self._geometry.weights.shape[1], *unknowns.shape[1:]))
        values[self._geometry.solved] = unknowns[: self.size]
        return values

    def by_cell(self, unknowns: np.ndarray) -> np.ndarray:
        """The unblurred source, with the lit cells in the last axis."""
        return self.dataset.cells(self._geometry.weights @ self.at_vertices(unknowns)).T

    def lensed(self, unknowns: np.ndarray, box: Blur) -> np.ndarray:
        """The unblurred source on the pixels of this box."""
        return self.dataset.blur.on_pixels(self.by_cell(unknowns), box)


def with_wings(solver: Solver) -> tuple[HeldPsf, np.ndarray]:
    """With the wings of the solution that those same wings give; and that solution."""
    dataset, unknowns = solver.dataset, solver.smooth.mean
    assert dataset.held
    wings = dataset.held.wings

    def fitted(image: np.ndarray) -> np.ndarray:
        return solver.fitted(solver.whitener @ image[:, None])[:, 0]

    if (blur := dataset.wings) is None:
        return replace(dataset.held, wings=0 * wings), unknowns + fitted(wings)

    def with_its_wings(image: np.ndarray) -> np.ndarray:
        return image + blur(solver.lensed(fitted(image), blur))

    # Repeating the fit would not settle where the wings outweigh the core, so this is solved for.
    system = LinearOperator((len(wings),) * 2, with_its_wings, dtype=float)
    wanted = blur(solver.lensed(unknowns, blur)) - wings
    tolerance = _SETTLED * dataset.typical_noise
    step = gmres(system, wanted, rtol=0, atol=tolerance, restart=_STEPS, maxiter=1)[0]
    return replace(dataset.held, wings=wings + step), unknowns - fitted(step)


def hold_wings(inversion: Inversion, point: BandPoint) -> Inversion:
    """The same, holding the wings that suit this point."""
    inversion = inversion.holding(held_so_far(inversion))
    return inversion.holding(with_wings(Solver(inversion, point))[0])
