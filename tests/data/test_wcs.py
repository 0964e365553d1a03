"""Our maps lie on the sky where astropy puts the image, and regions where DS9 draws them."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from tests.data.archive import IMAGE, NOISE, PIXEL, plane, read, tangent
from tests.helpers import write_fits
from verykool import InputError
from verykool.data import frame

pytestmark = pytest.mark.usefixtures("here")
STEP = PIXEL / 3600
FAR = {"CRPIX1": -1900, "CRPIX2": 1500}
SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
SWAPPED = {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": -35.0, "CRVAL2": 210.0}


@pytest.mark.parametrize(
    "cards",
    [
        FAR,
        {"RADESYS": "FK4", "EQUINOX": 1950.0},
        {"RADESYS": "FK5", "EQUINOX": 2010.0},
        {"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN"},
        {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRPIX1": 40000},
        SWAPPED | {"CD1_1": 0, "CD2_2": 0, "CD1_2": STEP, "CD2_1": -STEP},
        SIP | FAR | {"A_2_0": 2e-6, "B_0_2": -2e-6},
        {"CD1_1": -STEP / 2, "CD2_2": STEP / 2, "PC1_1": -STEP, "PC2_2": STEP},
    ],
    ids=["far", "FK4", "FK5", "galactic", "SIN", "swapped", "SIP", "stale CD"],
)
def test_exported_places_are_astropys(cards):
    write_fits("image.fits", IMAGE, **tangent(**cards))
    observation, _ = read()
    axis = frame.axis(64, observation.pixel_scale)
    pixels = [0, 63, 0, 63, 31], [0, 0, 63, 63, 31]
    ours = WCS(observation.sky.header(axis, axis)).pixel_to_world(*pixels)
    theirs = WCS(fits.getheader("image.fits")).pixel_to_world(*pixels).icrs
    assert ours.separation(theirs).arcsec.max() < 1e-3
    assert observation.pixel_scale == pytest.approx(PIXEL, rel=0.01)


def test_arcsec_written_as_degrees():
    write_fits("image.fits", IMAGE, **tangent(CD1_1=-PIXEL, CD2_2=PIXEL))
    with pytest.raises(InputError, match=r"pixels of 288″.*0\.08″ may have been meant"):
        read()
    assert read(pixel_scale=PIXEL)[0].pixel_scale == PIXEL


@pytest.mark.parametrize(
    "text",
    [
        "image\nannulus(32.5,32.5,5,15)\n-circle(45,32.5,3)",
        "# Region file format: DS9 version 4.1\nphysical\ncircle(32.5,32.5,15)\n"
        "-circle(32.5,32.5,5)\n-circle(45,32.5,3)\npoint(3,3)",
        'icrs;annulus(14:00:00,-35:00:00,0.4",1.2")\nimage;-circle(45,32.5,3)',
    ],
)
def test_regions(text):
    Path("m.reg").write_text(text)
    z = plane(64)
    expected = (abs(z) > 0.4) & (abs(z) < 1.2) & (abs(z - 1) > 0.24)
    np.testing.assert_array_equal(read(mask="m.reg")[0].mask, expected)
    np.testing.assert_array_equal(read(mask="{exclude: m.reg}")[0].mask, ~expected)
    cut = read(mask="m.reg", cutout=f"{{centre: [{4 * PIXEL}, 0], size: {40 * PIXEL}}}")[0]
    np.testing.assert_array_equal(cut.mask, expected[12:52, 16:56])


@pytest.mark.parametrize("text", ["image\npanda(9,9,0,360,4,1,5,1)\ncircle(9,9,3)", "image\n", "?"])
def test_regions_that_would_be_skipped_are_refused(text):
    Path("m.reg").write_text(text)
    with pytest.raises(InputError, match=r"m\.reg"):
        read(mask="m.reg")


@pytest.mark.parametrize(
    ("cards", "warned"),
    [
        ({"DRIZCORR": "COMPLETE"}, False),
        ({"NDRIZIM": 4, "PV1_1": 1.03, "PV2_1": 1.03}, False),
        ({}, True),
    ],
)
def test_distortion_cards_that_ctype_does_not_ask_for(cards, warned):
    stale = FAR | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 9e-6, "B_0_2": -9e-6}
    write_fits("image.fits", IMAGE, **tangent(**stale, **cards))
    write_fits("n.fits", NOISE, **tangent(**FAR))
    observation, said = read(noise="{sigma: n.fits}")
    assert observation.pixel_scale == pytest.approx(PIXEL, rel=1e-9)
    assert list(said) == ["sip_ignored"] * warned


@pytest.mark.parametrize("shape", ['ellipse(210,-35,1.5",0.5",30)', 'box(210,-35,3",1",30)'])
@pytest.mark.parametrize(("card", "axis"), [("CD1_1", 1), ("CD2_2", 0)])
def test_a_sky_region_covers_the_same_sky_in_a_mirrored_image(shape, card, axis):
    Path("m.reg").write_text(f"icrs;{shape}")
    upright = read(mask="m.reg")[0].mask
    z = plane(64) * np.exp(-1j * np.radians(30))
    inside = np.maximum if "box" in shape else np.hypot
    np.testing.assert_array_equal(upright, inside(abs(z.real) / 1.5, abs(z.imag) / 0.5) < 1)
    write_fits("image.fits", IMAGE, **tangent(**{card: -tangent()[card]}))
    np.testing.assert_array_equal(read(mask="m.reg")[0].mask, np.flip(upright, axis))
