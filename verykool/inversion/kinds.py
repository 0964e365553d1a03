"""Which `Dataset` fits an observation."""

from verykool.data.observation import Observation
from verykool.inversion.imaging import Imaging
from verykool.inversion.interferometry import Interferometry


def kind_of(observation: Observation) -> type[Imaging | Interferometry]:
    return Interferometry if observation.visibilities else Imaging
