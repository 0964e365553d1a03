"""The evidence, made linear about one good model of the whole lens: smooth part and δψ together.

The usual evidence is linear about the smooth lens alone. Far from the best smooth fit its source
is blurred, so it rejects lenses that δψ could put right, the true one among them. Here the rays
stay where the anchor sends them. A change of lens and a step in δψ are both small corrections to
them, or else cancel.
"""

from dataclasses import dataclass, replace

import numpy as np

from verykool.core import linalg
from verykool.inversion.evidence import Coupling, Inversion
from verykool.inversion.setup import Imaging, Perturbation, Point, Source
from verykool.lens.tracing import trace


@dataclass(frozen=True)
class _Images:
    """Whitened images, in columns, with the source and the lens light marginalized."""

    whole: np.ndarray
    explained: np.ndarray  # L⁻¹ Mᵀ Cd⁻¹ image
    with_dpsi: np.ndarray  # each one's product with the response to δψ

    def dot(self, other: "_Images") -> np.ndarray:
        return self.whole.T @ other.whole - self.explained.T @ other.explained


class Anchored(Inversion):
    """Only a point's lens and δψ prior count. The rest is held as in `anchor`."""

    def __init__(
        self,
        imaging: Imaging,
        source: Source,
        perturbation: Perturbation,
        background: np.ndarray,
        anchor: Point,
    ) -> None:
        super().__init__(imaging, source, perturbation, False, background)
        self._anchor, self._at_anchor = anchor, super().coupling(anchor)
        self._smooth_rays = np.array(trace(anchor.lens, imaging.x, imaging.y))
        # Moving or scaling the source changes no image, but a first-order step cannot know that.
        # These three modes are therefore fitted freely.
        slope, rays = self._at_anchor.gradient, np.array(self.trace(anchor, imaging.x, imaging.y))
        idle = [imaging.image(mode) for mode in (*slope, (slope * rays).sum(axis=0))]
        self._idle = self._marginalized(np.column_stack(idle))
        self._inverse = np.linalg.pinv(self._idle.dot(self._idle), hermitian=True)
        self._to_dpsi = self._idle.with_dpsi @ self._inverse
        self._schur = self._at_anchor.schur - self._to_dpsi @ self._idle.with_dpsi.T

    def _marginalized(self, images: np.ndarray) -> _Images:
        anchor, imaging, coupling = self._anchor, self.imaging, self._at_anchor
        whole = imaging.noise.matrix @ images / anchor.noise_scale
        weighted = whole / anchor.noise_scale
        with_source = self.geometry(anchor).design.transposed_times(weighted)
        with_light = self.normal(anchor).vectors[:, :-1].T @ weighted
        explained = linalg.solve_lower(
            self.smooth(anchor).factor, np.vstack([with_source, with_light])
        )
        with_dpsi = coupling.design.transposed_times(weighted) - coupling.below @ explained
        return _Images(whole, explained, with_dpsi)

    def _moved(self, point: Point) -> tuple[Coupling, float]:
        """For the data less what this lens changes: δψ's coupling, and the misfit with no step."""

        def compute() -> tuple[Coupling, float]:
            imaging = self.imaging
            shift = trace(point.lens, imaging.x, imaging.y) - self._smooth_rays
            change = imaging.image((self._at_anchor.gradient * shift).sum(axis=0))
            rest = self._marginalized((imaging.fitted - change)[:, None])
            overlap = self._idle.dot(rest)[:, 0]
            right = rest.with_dpsi[:, 0] - self._to_dpsi @ overlap
            misfit = rest.dot(rest).item() - overlap @ self._inverse @ overlap
            return replace(self._at_anchor, schur=self._schur, right=right), float(misfit)

        return self._stage("moved", point.lens, compute)

    def coupling(self, point: Point) -> Coupling:
        return self._moved(point)[0]

    def _log_evidence(self, point: Point, joint: bool) -> float:
        block, held = self.dpsi(point), replace(self._anchor, dpsi=point.dpsi)
        total = sum(self.normalization(held, True).values()) + self.background_penalty(point)
        log_det = linalg.log_det(self.smooth(held).factor) + linalg.log_det(block.factor)
        return total + 0.5 * (block.reduced @ block.reduced - self._moved(point)[1] - log_det)
