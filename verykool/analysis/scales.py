"""Distances and sheets that may differ from sample to sample, when the cosmology is sampled."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from verykool.config.distances import Redshifts
from verykool.config.point_source import sheet_of
from verykool.lens.cosmology import kpc_per_arcsec
from verykool.parameters import Values
from verykool.results.result import Result

_ENDINGS = ".redshift", ".kappa_ext", ".mass_sheet"


class SampledScales:
    """Each array has the value at the MAP, and then those of `count` samples."""

    def __init__(self, result: Result, count: int) -> None:
        self._spec, self._count, posterior = result.spec, count, result.posterior
        self._rows: list[Values] = [result.parameters]
        names = posterior.names if posterior else []
        moving = [n for n in names if n.startswith("cosmology.") or n.endswith(_ENDINGS)]
        if posterior and moving:
            rows = posterior.samples[:, [names.index(name) for name in moving]].tolist()
            self._rows += [result.parameters | dict(zip(moving, row, strict=True)) for row in rows]

    @property
    def known(self) -> bool:
        return self._spec.redshifts is not None

    def _each(self, compute: Callable[[Values], Any]) -> np.ndarray:
        return np.broadcast_to(np.array([*map(compute, self._rows)], float), self._count + 1)

    @cached_property
    def _redshifts(self) -> dict[int, Redshifts]:
        assert self._spec.redshifts is not None
        return {id(row): self._spec.redshifts.at(row) for row in self._rows}

    def of(self, compute: Callable[[Redshifts], Any]) -> np.ndarray:
        return self._each(lambda row: compute(self._redshifts[id(row)]))

    @cached_property
    def sheet(self) -> np.ndarray:
        return self._each(sheet_of)

    def source_kpc(self, name: str) -> np.ndarray | None:
        """The length of one arcsec at this source, if its redshift is known."""
        redshift_of = self._spec.deflectors.distances.redshift_of
        if not (self.known and redshift_of(name, self._rows[0])):
            return None
        return self._each(
            lambda row: kpc_per_arcsec(
                redshift_of(name, row) or 0.0, self._redshifts[id(row)].cosmology
            )
        )
