import numpy as np
import pytest
from scipy import ndimage

from verykool.core.smoothing import gaussian_smoothed


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (32, 17), (21, 40, 3)])
@pytest.mark.parametrize("width", [1.0, 1.5, 7])
@pytest.mark.parametrize(("mode", "theirs"), [("constant", "constant"), ("symmetric", "reflect")])
def test_it_smooths_as_ndimage_does(shape, width, mode, theirs):
    images = np.random.default_rng(0).normal(size=shape)
    expected = ndimage.gaussian_filter(images, width, mode=theirs, axes=(0, 1))
    found = gaussian_smoothed(images, width, mode)
    np.testing.assert_allclose(found, np.moveaxis(expected, (0, 1), (-2, -1)), atol=1e-14)
