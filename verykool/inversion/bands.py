"""The evidence of several data sets under one lens: log P is the sum of theirs."""

from collections import deque
from collections.abc import Iterable, Iterator

from verykool.inversion.evidence import Inversion
from verykool.inversion.setup import BandPoint, Point
from verykool.regularization.weights import EachWeights

_REMEMBERED = 64  # calls of each band


class Inversions:
    """One for each band. Most steps in the hyper-parameters change one band and repeat the rest."""

    def __init__(self, each: Iterable[Inversion]) -> None:
        self.each = list(each)
        memory = _REMEMBERED if len(self.each) > 1 else 0
        self._known = [deque[tuple[BandPoint, float]](maxlen=memory) for _ in self.each]

    @property
    def weights(self) -> EachWeights:
        return tuple(inversion.sources.weights for inversion in self.each)

    def at(self, point: Point) -> Iterator[tuple[Inversion, BandPoint]]:
        """Each band's inversion, with its own part of the point."""
        return zip(self.each, point.bands, strict=True)

    def log_evidences(self, point: Point) -> list[float]:
        values = []
        for known, (inversion, own) in zip(self._known, self.at(point), strict=True):
            value = next((v for p, v in known if p == own), None)
            if value is None:
                known.appendleft((own, value := inversion.log_evidence(own)))
            values.append(value)
        return values

    def log_evidence(self, point: Point) -> float:
        return sum(self.log_evidences(point))

    def forget(self) -> None:
        """Free the stages' matrices."""
        for inversion in self.each:
            inversion.forget()
        for known in self._known:
            known.clear()
