"""Files as the ground-based surveys, and fpack, lay them out."""

import numpy as np
import pytest
from astropy.io import fits

from tests.data.archive import (
    FLAT,
    IMAGE,
    NOISE,
    ON_RING,
    PIXEL,
    SIGMA,
    dropped,
    gaussian,
    marks,
    noisy,
    plane,
    read,
    save,
    scene,
    tangent,
)
from tests.helpers import write_fits
from verykool import InputError
from verykool.core.diagnostics import Diagnostic, Remark
from verykool.data.observation import drop_unusable

pytestmark = pytest.mark.usefixtures("here")
WEIGHT = np.random.default_rng(5).normal(1, 0.05, IMAGE.shape) / SIGMA**2
HOLE = abs(plane(64) + 0.7) < 0.25
GRZ = {"BANDS": "grz", "BAND0": "g", "BAND1": "r", "BAND2": "z"}
STEPS = np.array([1.0, 2.0, 4.0])[:, None, None]


def packed(name, *planes, **options):
    """As `save`, but with fpack's tiles and dither."""
    options = {"quantize_method": 1, "dither_seed": 9} | options
    units = [
        fits.CompImageHDU(
            values.astype("f4" if values.dtype.kind == "f" else "i4"),
            fits.Header(tangent() | dict(*cards)),
            label or "COMPRESSED_IMAGE",
            **options,
        )
        for label, values, *cards in planes
    ]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(name)


@pytest.mark.parametrize("write", [save, packed])
def test_hsc(write):
    bits = {"EXTTYPE": "MASK", "MP_BAD": 0, "MP_SAT": 1, "HIERARCH MP_DETECTED": 5}
    image = (None, IMAGE, {"EXTTYPE": "IMAGE", "FLUXMAG0": 10**10.8})
    write("f.fits", image, (None, marks(2, 32), bits), (None, NOISE**2, {"EXTTYPE": "VARIANCE"}))
    observation, said = read(image="f.fits", noise="{variance: f.fits}")
    np.testing.assert_allclose(observation.sigma[observation.mask], NOISE[observation.mask], 1e-3)
    assert dropped(observation) == ON_RING[:1] and observation.zero_point == pytest.approx(27)
    assert "f.fits[VARIANCE]" in said["planes_chosen"]
    assert dropped(read(image="f.fits[IMAGE]")[0]) == ON_RING[:1]


@pytest.mark.parametrize("write", [save, packed])
def test_des(write):
    image = ("SCI", IMAGE, {"MAGZERO": 30.0})
    write("f.fits", image, ("MSK", marks(0, 1)), ("WGT_ME", 9 * WEIGHT), ("WGT", WEIGHT))
    observation, _ = read(image="f.fits", noise="{weight: f.fits}")
    fitted = observation.mask
    np.testing.assert_allclose(observation.sigma[fitted], WEIGHT[fitted] ** -0.5, 0.01)
    assert dropped(observation) == ON_RING[1:2] and observation.zero_point == 30


def test_a_msk_plane_of_unknown_origin_is_not_guessed_at():
    save("f.fits", ("SCI", IMAGE), ("MSK", marks(1, 2)))
    observation, said = read(image="f.fits")
    assert not dropped(observation) and "mask_plane_unused" in said
    assert dropped(read(image="f.fits", flags="{bits: 2}")[0]) == ON_RING[1:2]


@pytest.mark.parametrize(
    ("name", "cards", "values"),
    [("STAT", {}, NOISE**2), ("ERRS", {"HDUCLAS3": "INVMSE"}, NOISE**-2)],
    ids=["MUSE", "ESO"],
)
def test_eso(name, cards, values):
    save("f.fits", ("DATA", IMAGE), (name, values, cards))
    np.testing.assert_allclose(read(image="f.fits", noise="{sigma: f.fits}")[0].sigma, NOISE)


def test_a_mosaic_cameras_weights_follow_the_chip():
    save("f.fits", ("S1", FLAT), ("S2", IMAGE))
    save("w.fits", ("S1", FLAT), ("S2", NOISE**-2))
    np.testing.assert_allclose(read(image="f.fits[S2]", noise="{weight: w.fits}")[0].sigma, NOISE)


def test_a_type_card_that_was_copied_with_the_header_says_nothing():
    write_fits("n.fits", NOISE, EXTTYPE="VARIANCE")
    np.testing.assert_array_equal(read(noise="{sigma: n.fits}")[0].sigma, NOISE)


def test_pan_starrs():
    flux, softening, offset = 1e4 * IMAGE, 400.0, 3.0
    cards = {"BSOFTEN": softening, "BOFFSET": offset, "EXPTIME": 1000.0, "ZPT_0000": 24.4}
    cards = tangent(**cards, **{"HIERARCH FPA.ZP": 25.0})
    scaled = 2.5 / np.log(10) * np.arcsinh((flux - offset) / 2 / softening)
    unit = fits.PrimaryHDU(scaled.copy(), fits.Header(cards))
    unit.scale("int16", bscale=2e-4, bzero=1.5)
    unit.writeto("f.fits")
    keys = {"image": "f.fits", "noise": f"{{sigma: {1e4 * SIGMA}}}"}
    observation, _ = read(**keys)
    np.testing.assert_allclose(observation.image, flux, rtol=2e-4, atol=0.1)
    assert observation.zero_point == pytest.approx(32.5)
    write_fits("f.fits", flux, **cards)
    np.testing.assert_array_equal(read(**keys)[0].image, flux)
    write_fits("f.fits", scaled, **cards)
    with pytest.raises(InputError, match="asinh"):
        read(**keys)


NAMED = "NO_DATA", "INTERPOLATED", "COSMIC_RAY", "SATURATED", "DETECTED"
NEWER = {f"MSKN{k:04d}": name for k, name in enumerate(NAMED)}
NEWER |= {f"MSKM{k:04d}": 2 << k for k in range(len(NAMED))}  # not the bit of the card's number
OLDER = {f"HIERARCH MP_{n}": k for k, n in enumerate(["BAD", "INTRP", "CR", "SAT", "DETECTED"], 1)}


@pytest.mark.parametrize("cards", [NEWER, OLDER], ids=["MSKN", "MP_"])
@pytest.mark.parametrize(
    ("primary", "bad"),
    [
        ({}, 1),
        ({"HIERARCH LSST BUTLER DATASETTYPE": "deep_coadd", "DETECTOR": 4}, 1),
        ({"HIERARCH LSST BUTLER DATASETTYPE": "visit_image"}, 2),
        ({"DET-ID": 50}, 2),
    ],
)
def test_rubins_mended_pixels_are_bad_only_in_one_exposure(cards, primary, bad):
    save("f.fits", ("IMAGE", IMAGE), ("MASK", marks(16, 4 + 8, 32), cards), **primary)
    assert dropped(read(image="f.fits")[0]) == ON_RING[:bad]


def test_planes_that_fpack_left_nameless():
    packed("f.fits", (None, IMAGE), (None, WEIGHT, {"EXTVER": 2}))
    observation, said = read(image="f.fits[1]", noise='{weight: "f.fits[2]"}')
    np.testing.assert_allclose(observation.sigma, WEIGHT**-0.5, 0.01)
    assert not said
    with pytest.raises(InputError, match=r"cannot tell.*f\.fits\[1\]"):
        read(image="f.fits")
    with pytest.raises(InputError, match="is the image, not a weight map"):
        read(image="f.fits[1]", noise='{weight: "f.fits[1]"}')


def test_a_packed_primary_array_keeps_its_flags_and_its_header():
    header = fits.PrimaryHDU(IMAGE, fits.Header(tangent(TELESCOP="JWST"))).header
    units = [fits.CompImageHDU(IMAGE, header), fits.CompImageHDU(marks(1, 4), name="DQ")]
    fits.HDUList([fits.PrimaryHDU(), *units, fits.ImageHDU(FLAT, name="EXTRA")]).writeto("f.fits")
    assert dropped(read(image="f.fits")[0]) == ON_RING[:1]


@pytest.mark.parametrize("names", [("MASK", "SCI"), ("WHT", "VARIANCE"), ("DQ", "DQ")])
def test_a_number_outweighs_a_name(names):
    save("f.fits", (names[0], IMAGE), (names[1], NOISE))
    observation, said = read(image="f.fits[1]", noise="{sigma: {file: f.fits, hdu: 2}}")
    np.testing.assert_array_equal(observation.image, IMAGE)
    np.testing.assert_array_equal(observation.sigma, NOISE)
    assert list(said) == ["plane_misnamed"] and names[1] in said["plane_misnamed"]


@pytest.mark.parametrize(("kind", "power"), [("weight", 1), ("variance", -1), ("sigma", -0.5)])
@pytest.mark.parametrize("how", ["rows", "squares", "no dither", "unpacked", "integers"])
def test_lossy_compression_leaves_a_hole_in_the_noise_empty(kind, power, how):
    values = ~HOLE * WEIGHT**power
    if how == "integers":
        unit = fits.PrimaryHDU(values.copy())
        unit.scale("int16", bscale=values.max() / 1000, bzero=values.max() * 0.5003)
        unit.writeto("n.fits")
    else:
        options = {"squares": {"tile_shape": (20, 24)}, "no dither": {"quantize_method": -1}}
        packed("n.fits", (None, values), **options.get(how, {}))
    if how == "unpacked":
        write_fits("n.fits", fits.getdata("n.fits"))
    assert how == "no dither" or fits.getdata("n.fits")[HOLE].max() > 0
    noise = f"{{{kind}: n.fits}}"
    np.testing.assert_array_equal(np.isinf(read(noise=noise)[0].sigma), HOLE)
    cut = read(noise=noise, cutout=f"{{centre: [{-4 * PIXEL}, 0], size: {40 * PIXEL}}}")[0]
    np.testing.assert_array_equal(np.isinf(cut.sigma), HOLE[12:52, 8:48])


def test_a_compressed_mask_of_floats_keeps_its_zeros():
    packed("m.fits", (None, HOLE * WEIGHT))
    np.testing.assert_array_equal(read(mask="{exclude: m.fits}")[0].mask, ~HOLE)


def test_a_mark_of_minus_one_is_not_taken_for_dither():
    weight = np.where(marks(1), -1.0, np.where(marks(0, 1), 1.5, WEIGHT))
    write_fits("n.fits", weight)
    assert dropped(read(noise="{weight: n.fits}")[0]) == ON_RING[:1]


def legacy(name="f.fits", bands=GRZ, image=STEPS * IMAGE):
    """A cut-out of the Legacy Surveys, with its inverse variance and mask bits."""
    planes = {"IMAGE": image, "INVVAR": (STEPS * NOISE) ** -2, "MASKBITS": marks(8, 4, 4096)}
    headers = [fits.Header(tangent(**bands, IMAGETYP=word)) for word in planes]
    kinds = fits.PrimaryHDU, fits.ImageHDU, fits.ImageHDU
    units = [k(v, h) for k, v, h in zip(kinds, planes.values(), headers, strict=True)]
    fits.HDUList(units).writeto(name)


@pytest.mark.parametrize("choice", ["r", "R", "band=r", "band=1", "0,band=1", "IMAGE, r"])
def test_a_band_of_a_cube_brings_its_noise_psf_and_flags(choice):
    legacy()
    save(
        "p.fits", *[(None, gaussian(n), {"BAND": b}) for n, b in zip((5, 7, 9), "zrg", strict=True)]
    )
    observation, _ = read(image=f"f.fits[{choice}]", noise="{weight: f.fits}", psf="p.fits")
    fitted = observation.mask
    np.testing.assert_array_equal(observation.image[fitted], 2 * IMAGE[fitted])
    np.testing.assert_allclose(observation.sigma[fitted], 2 * NOISE[fitted])
    assert dropped(observation) == ON_RING[:1] and observation.psf.values.shape == (7, 7)


@pytest.mark.parametrize(
    ("cards", "order"),
    [({}, 1), ({"BANDS": "zrg"}, -1), ({"FILTER1": "z", "FILTER2": "r", "FILTER3": "g"}, -1)],
)
def test_cubes_in_two_files_match_by_name_or_else_by_layer(cards, order):
    packed("f.fits", (None, STEPS * IMAGE, GRZ), quantize_level=1000)
    write_fits("n.fits", (STEPS * NOISE)[None, ::order], **cards)
    observation, _ = read(image="f.fits[z]", noise="{sigma: n.fits}", cutout="{size: 4}")
    np.testing.assert_allclose(observation.image, 4 * IMAGE[7:57, 7:57], atol=1e-3)
    np.testing.assert_array_equal(observation.sigma, 4 * NOISE[7:57, 7:57])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"image": "f.fits"}, r"cannot tell.*band g.*band z.*f\.fits\[0,band=0\]"),
        ({"image": "f.fits[i]"}, "no plane is hdu 'i'"),
        ({"image": "f.fits[band=3]"}, "no plane is hdu"),
        ({"image": "f.fits[g]", "noise": "{sigma: two.fits}"}, "cannot tell which plane is a σ"),
        ({"image": "f.fits[g]", "noise": "{sigma: riz.fits}"}, "cannot tell which plane is a σ"),
        ({"image": "colours.fits"}, "one 2-D plane"),
    ],
)
def test_a_band_that_is_not_clear_is_refused(keys, words):
    legacy()
    write_fits("two.fits", [NOISE, NOISE])
    write_fits("riz.fits", STEPS * NOISE, BANDS="riz")
    write_fits("colours.fits", (STEPS * IMAGE).T, **tangent())
    with pytest.raises(InputError, match=words):
        read(**keys)


@pytest.mark.parametrize(
    ("cards", "zero", "warned"),
    [
        ({"FLUXMAG0": 63095734448.0194}, 27, False),
        ({"FLUXMAG0": 1e12, "BUNIT": "nJy"}, 31.4, False),
        ({"BUNIT": "10.0*nanoJansky"}, 28.9, False),
        ({"PHOTZP": 30.0, "MAGZPT": 25.1}, 30, False),
        ({"MAGZP": "26.5"}, 26.5, False),
        ({"MAGZPT": 28.1}, 28.1, False),
        ({"ZEROPT": 24.0}, 24, False),
        (
            {"BUNIT": "ELECTRONS", "PHOTFLAM": 7.0332e-20, "PHOTPLAM": 8045.0, "EXPTIME": 100},
            30.947,
            False,
        ),
        ({"MAGZERO": 99.0, "FLUXMAG0": 0.0}, None, False),
        ({"MAGZERO": 30.0, "FLUXMAG0": 1e10}, None, True),
        ({"PHOTZP": 24.0, "PHOTSYS": "VEGA"}, None, True),
        ({"MAGZP": 20.5, "TELESCOP": "WISE"}, None, True),
        ({"MAGZPT": 23.8, "MAGZRR": 0.01}, None, True),
    ],
)
def test_zero_points(cards, zero, warned):
    write_fits("image.fits", IMAGE, **tangent(**cards))
    observation, said = read()
    assert observation.zero_point == pytest.approx(zero, abs=0.002)
    assert list(said) == ["zero_point_unclear"] * warned
    observation, said = read(zero_point=0)
    assert observation.zero_point == 0 and not said


@pytest.mark.parametrize(
    ("lost", "words"),
    [
        (abs(plane(64) - 1.3j * np.exp(0.8j)) < 0.25, ""),
        (abs(plane(64) - 1.04 * np.exp(0.53j)) < 0.35, "of the light"),
        (abs(plane(64)) > 1.27, "So large a part"),
    ],
    ids=["a neighbour", "an arc", "much of the mask"],
)
def test_blanked_pixels_draw_a_warning_only_if_they_matter(lost, words):
    write_fits("image.fits", noisy(scene()) + 50 * lost, **tangent())
    write_fits("n.fits", np.where(lost, 1e8, NOISE))
    observation, said = read(noise="{sigma: n.fits}")
    assert not observation.mask[lost].any()
    message = said.get("pixels_unusable", "")
    assert words in message and bool(message) == bool(words)


@pytest.mark.parametrize(
    ("angle", "width", "kinds"), [(np.pi, 0.9, []), (0, 0.1, [Remark]), (0, 0.4, [Diagnostic])]
)
def test_only_the_arcs_count_as_hidden_light_and_not_the_galaxy(angle, width, kinds):
    z = plane(64)
    mask, galaxy = (abs(z) > 0.3) & (abs(z) < 1.5), 30 / (0.2 + abs(z))
    arc = 40 * np.exp(-((abs(z) - 1) ** 2) / 0.02 - np.angle(z) ** 2 / 0.5)
    lost = (abs(np.angle(z * np.exp(1j * angle))) < width / 2) & (abs(z) > 0.7)
    drop_unusable(np.where(lost, np.nan, galaxy + arc), np.ones(z.shape), mask, said := [])
    assert list(map(type, said)) == kinds
