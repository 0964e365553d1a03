"""The right plane of each archive's file is read, as what it is, less its bad pixels."""

import numpy as np
import pytest
from astropy import nddata
from astropy.io import fits
from astropy.wcs import WCS

from tests.data.archive import (
    FLAT,
    IMAGE,
    NOISE,
    ON_RING,
    PIXEL,
    dropped,
    gaussian,
    marks,
    read,
    save,
    tangent,
)
from tests.helpers import write_fits
from verykool import InputError

pytestmark = pytest.mark.usefixtures("here")
ONE_FILE = {"image": "f.fits", "noise": "{sigma: f.fits}"}


@pytest.mark.parametrize(
    ("planes", "name"),
    [
        ([("SCI", IMAGE), ("WHT", NOISE**-2), ("CTX", marks(3))], "WHT"),
        ([("SCI", IMAGE), ("WHT", 900 * FLAT), ("VAR_RNOISE", FLAT), ("ERR", NOISE)], "ERR"),
        ([("IMAGE", IMAGE), ("VARIANCE", NOISE**2)], "VARIANCE"),
        ([("VIS.RMS", NOISE), ("VIS.SCI", IMAGE)], "VIS.RMS"),
    ],
    ids=["HST", "JWST", "Rubin", "Euclid"],
)
def test_layouts(planes, name):
    save("f.fits", *planes)
    observation, said = read(**ONE_FILE)
    np.testing.assert_array_equal(observation.image, IMAGE)
    np.testing.assert_allclose(observation.sigma, NOISE)
    assert f"f.fits[{name}]" in said["planes_chosen"]
    assert ("noise_converted" in said) == (name in ("WHT", "VARIANCE"))


@pytest.mark.parametrize(
    ("kind", "power"),
    [(nddata.StdDevUncertainty, 1), (nddata.VarianceUncertainty, 2), (nddata.InverseVariance, -2)],
)
def test_ccddata(kind, power):
    parts = {"uncertainty": kind(NOISE**power), "mask": marks(1) > 0, "wcs": WCS(tangent())}
    nddata.CCDData(IMAGE, unit="adu", **parts).write("f.fits")
    observation, _ = read(**ONE_FILE)
    np.testing.assert_allclose(observation.sigma[observation.mask], NOISE[observation.mask])
    assert dropped(observation) == ON_RING[:1]


@pytest.mark.parametrize("other", ["CTX", "VAR_POISSON", "WHATEVER"])
def test_no_plane_is_taken_for_being_the_last(other):
    save("f.fits", ("SCI", IMAGE), (other, NOISE))
    with pytest.raises(InputError, match=rf"no plane is a σ map.*2 \({other}\)"):
        read(**ONE_FILE)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"noise": "{sigma: image.fits}"}, "is the image, not a σ map"),
        ({"noise": '{sigma: "f.fits[CTX]"}'}, "bookkeeping, not a σ map"),
        ({"image": "f.fits[wht]"}, "a weight map, not the image"),
        ({"image": "f.fits[9]"}, r"no plane is hdu '9'.*1 \(SCI\)"),
        ({"noise": "{sigma: f.fits[WHT]}"}, "needs quotes"),
        ({"image": '{file: "f.fits[SCI]", hdu: 2}'}, "once"),
    ],
)
def test_planes_that_cannot_be_meant(keys, words):
    save("f.fits", ("SCI", IMAGE), ("WHT", NOISE**-2), ("CTX", marks(3)))
    with pytest.raises(InputError, match=words):
        read(**keys)


def test_the_noise_psf_and_flags_follow_the_images_band_or_chip():
    bands = [("Y_BGSUB", FLAT), ("Y_RMS", FLAT), ("Y_PSF", np.eye(3)), ("VIS_BGSUB", IMAGE)]
    save("f.fits", *bands, ("VIS_RMS", NOISE), ("VIS_PSF", gaussian(9)))
    keys = ONE_FILE | {"image": "f.fits[VIS_BGSUB]"}
    observation, _ = read(**keys, psf="f.fits")
    assert observation.psf.values.shape == (9, 9) and np.allclose(observation.sigma, NOISE)
    assert "band_mismatch" in read(**keys, psf="f.fits[Y_PSF]")[1]
    with pytest.raises(InputError, match=r"cannot tell.*f\.fits\[1\]"):
        read(**ONE_FILE)

    chips = [(1, FLAT, marks(4)), (2, NOISE, marks(0, 4))]
    names = ("SCI", "ERR", "DQ")
    planes = [
        (n, v, {"EXTVER": c}) for c, *m in chips for n, v in zip(names, [IMAGE, *m], strict=True)
    ]
    save("flt.fits", *planes)
    observation, _ = read(image="flt.fits[SCI,2]", noise="{sigma: flt.fits}")
    assert dropped(observation) == [ON_RING[1]] and observation.sigma[0, 0] == NOISE[0, 0]


def test_a_file_whose_name_ends_in_brackets():
    write_fits("a[1]", IMAGE, **tangent())
    np.testing.assert_array_equal(read(image="a[1]")[0].image, IMAGE)


@pytest.mark.parametrize(
    ("plane", "primary", "flags", "bad"),
    [
        (("DQ", marks(4096, 1, 0)), {"TELESCOP": "HST"}, "null", 2),
        (("DQ", marks(2**31 + 1, 4, 2**31, dtype="u4")), {"TELESCOP": "JWST"}, "null", 1),
        (("FLG", marks(9, 2**24)), {"TELESCOP": "Euclid"}, "null", 1),
        (("MASK", marks(34, 32), {"MP_SAT": 1, "HIERARCH MP_DETECTED": 5}), {}, "null", 1),
        (("MASK", marks(256, 32), {"HIERARCH MP_NO_DATA": 8, "MP_BAD": 0}), {}, "null", 1),
        (("DQ", marks(4096, 64)), {}, "{bits: 4100}", 1),
        (("DQ", marks(4096, 64)), {}, "false", 0),
    ],
)
def test_only_bad_flags_drop_pixels(plane, primary, flags, bad):
    save("f.fits", ("SCI", IMAGE), plane, **primary)
    observation, said = read(image="f.fits", flags=flags)
    assert dropped(observation) == ON_RING[:bad]
    assert said.get("pixels_flagged", "0 ").startswith(f"{bad} ")


def test_flags_in_another_file_and_a_mask_plane_of_unknown_sense():
    write_fits("flags.fits", marks(0, 0, 8))
    assert dropped(read(flags="flags.fits")[0]) == ON_RING[2:]
    save("f.fits", ("SCI", IMAGE), ("MASK", 1 - marks(1)))
    observation, said = read(image="f.fits")
    assert not dropped(observation) and "mask_plane_unused" in said
    assert dropped(read(image="f.fits", mask="f.fits")[0]) == ON_RING[:1]


@pytest.mark.parametrize(
    ("image", "unit", "kind", "values"),
    [
        ("mJy", "uJy", "sigma", 1e3 * NOISE),
        ("mJy", "uJy2", "variance", 1e6 * NOISE**2),
        ("mJy", "mJy2", "sigma", NOISE**2),
        ("ELECTRONS/S", "electron / s", "sigma", NOISE),
        ("ELECTRONS/S", "ELECTRONS/S", "weight", NOISE**-2),
    ],
)
def test_the_noises_unit_is_converted(image, unit, kind, values):
    write_fits("image.fits", IMAGE, BUNIT=image, **tangent())
    write_fits("n.fits", values, BUNIT=unit)
    np.testing.assert_allclose(read(noise=f"{{{kind}: n.fits}}")[0].sigma, NOISE)


def test_a_unit_or_a_place_that_disagrees_is_refused():
    write_fits("image.fits", IMAGE, BUNIT="ELECTRONS/S", **tangent())
    write_fits("n.fits", NOISE, BUNIT="ELECTRONS")
    with pytest.raises(InputError, match="'ELECTRONS' and the image in 'ELECTRONS/S'"):
        read(noise="{sigma: n.fits}")
    write_fits("n.fits", NOISE, **tangent(CRPIX1=35.5))
    with pytest.raises(InputError, match=r"3\.0 pixels.*14h00m00\.020s.*14h00m00\.000s"):
        read(noise="{sigma: n.fits}")
    assert "mask_misplaced" in read(mask="n.fits")[1]


def test_a_wider_cut_of_the_noise_is_cut_to_match():
    write_fits("n.fits", np.pad(NOISE, ((2, 9), (5, 1))), **tangent(CRPIX1=37.5, CRPIX2=34.5))
    np.testing.assert_array_equal(read(noise="{sigma: n.fits}")[0].sigma, NOISE)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("on_sky", [False, True])
def test_a_cut_out(compressed, on_sky):
    mosaic, header = np.pad(IMAGE, ((10, 126), (100, 36))), fits.Header(tangent(200))
    unit = fits.ImageHDU(mosaic[None], header)
    if compressed:
        unit = fits.CompImageHDU(mosaic, header, compression_type="GZIP_1", quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto("f.fits")
    place = WCS(header).pixel_to_world(131.5, 41.5)
    centre = place.to_string("hmsdms") if on_sky else [32 * PIXEL, -58 * PIXEL]
    observation, _ = read(image="f.fits", cutout=f"{{centre: {centre}, size: {64 * PIXEL}}}")
    np.testing.assert_array_equal(observation.image, IMAGE)
    axis = np.array([0.0, 1.0])
    assert (
        WCS(observation.sky.header(axis, axis)).pixel_to_world(0, 0).separation(place).arcsec < 1e-4
    )
    with pytest.raises(InputError, match=r"outside the image.*±8″.*need units"):
        read(image="f.fits", cutout="{centre: [210, -35], size: 5}")
