"""Ordinary FITS files give the clean files' result, or a message that names the cause."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

from tests.helpers import QUICK, flags, verykool, write_fits
from verykool import InputError, Model, Result

SCALE = "data.pixel_scale=0.09"
DEGREES = 0.09 / 3600


def load(folder, *settings):
    return Model.from_yaml(folder / "run.yaml", ["source.grid={n: 3, thin: 1}", *settings])


@pytest.fixture(scope="module")
def clean(small):
    return load(small).log_evidence()


def same(folder, clean, *settings, within=1e-6):
    """The notes of a model that has the clean evidence."""
    model = load(folder, *settings)
    assert model.log_evidence() == pytest.approx(clean, abs=within)
    return " ".join(model.notes)


def read(folder, name):
    return fits.getdata(folder / f"{name}.fits").astype(float)


@pytest.mark.parametrize(
    "noise", ["sigma: F", "weight: F", "sigma: {file: F, hdu: 2}", "weight: {file: F, hdu: wht}"]
)
def test_extensions(own, clean, noise):
    maps = {"SCI": read(own, "image"), "ERR": read(own, "sigma"), "WHT": read(own, "sigma") ** -2}
    units = [
        fits.PrimaryHDU(),
        *(fits.ImageHDU(values, name=name) for name, values in maps.items()),
    ]
    fits.HDUList(units).writeto(own / "all.fits")
    same(
        own,
        clean,
        SCALE,
        f"data={{image: F, noise: {{{noise}}}}}".replace("F", str(own / "all.fits")),
    )


def test_two_science_extensions_are_ambiguous(own):
    units = [fits.PrimaryHDU(), *(fits.ImageHDU(read(own, "image"), name="SCI") for _ in "ab")]
    fits.HDUList(units).writeto(own / "image.fits", overwrite=True)
    with pytest.raises(InputError, match=r"data\.image.*1 \(SCI\), 2 \(SCI\).*hdu"):
        load(own, SCALE)


@pytest.mark.parametrize(("kind", "power"), [("sigma", 1), ("variance", 2), ("weight", -2)])
def test_noise_as_one_number(own, clean, kind, power):
    same(own, clean, f"data.noise.{kind}={read(own, 'sigma')[0, 0] ** power:.17g}")


def test_gzip(own, clean):
    (own / "image.fits.gz").write_bytes(gzip.compress((own / "image.fits").read_bytes()))
    same(own, clean, f"data.image={own}/image.fits.gz")


def test_tile_compression(own, clean):
    unit = fits.CompImageHDU(read(own, "image"), compression_type="GZIP_1", quantize_level=0)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(own / "image.fits", overwrite=True)
    same(own, clean, SCALE)


def test_scaled_integers(own, clean):
    unit = fits.PrimaryHDU(read(own, "image"))
    unit.scale("int32", bscale=1e-9, bzero=0.3)
    unit.writeto(own / "image.fits", overwrite=True)
    same(own, clean, SCALE, within=1e-4)


@pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4", ">f4"])
def test_byte_orders(own, clean, dtype):
    write_fits(own / "image.fits", read(own, "image").astype(dtype))
    same(own, clean, SCALE, within=1e-4)


def test_axes_of_length_one_but_not_a_cube(own, clean):
    image = read(own, "image")
    write_fits(own / "image.fits", image[None, None])
    same(own, clean, SCALE)
    write_fits(own / "image.fits", [image, image])
    with pytest.raises(InputError, match=r"cannot tell.*image\.fits\[0,band=0\]"):
        load(own, SCALE)
    same(own, clean, SCALE, f"data.image={own}/image.fits[band=1]")
    write_fits(own / "image.fits", [[image, image]] * 2)
    with pytest.raises(InputError, match="one 2-D plane"):
        load(own, SCALE)


def test_sloppy_cards(own, clean):
    write_fits(own / "image.fits", read(own, "image"), PIXSCALE=0.09, ONE=1, TWO=2, THREE=3)
    content = (own / "image.fits").read_bytes()
    for key, card in [
        (b"ONE ", b"exptime = 1.2.3"),
        (b"TWO ", b"OBJECT  = 'open"),
        (b"THREE", b"WHO     = caf\xe9"),
    ]:
        start = content.index(key)
        content = content[:start] + card.ljust(80) + content[start + 80 :]
    (own / "image.fits").write_bytes(content)
    same(own, clean)


@pytest.mark.parametrize(
    ("cards", "note"),
    [
        ({"CD1_1": -DEGREES, "CD2_2": DEGREES}, ""),
        ({"CDELT1": -DEGREES, "CDELT2": DEGREES}, ""),
        ({"CDELT1": 1, "CDELT2": 1, "PC1_1": -DEGREES, "PC2_2": DEGREES}, ""),
        ({"CDELT1": -0.09, "CDELT2": 0.09, "CUNIT1": "arcsec"}, ""),
        ({"PIXSCALE": 0.09}, ""),
        ({"CDELT1": -DEGREES, "CDELT2": DEGREES, "CROTA2": 30}, "rotated"),
        ({"CD1_1": DEGREES, "CD2_2": DEGREES, "CTYPE1": "RA---TAN"}, "mirrored"),
    ],
)
def test_the_pixel_scale_from_a_header(own, clean, cards, note):
    write_fits(own / "image.fits", read(own, "image"), **cards)
    notes = same(own, clean)
    assert note in notes and bool(notes) == bool(note)


def test_a_pixel_scale_that_disagrees_or_is_missing(own, clean):
    write_fits(own / "image.fits", read(own, "image"), PIXSCALE=0.05)
    assert "header says 0.05" in same(own, clean, SCALE)
    write_fits(own / "image.fits", read(own, "image"))
    with pytest.raises(InputError, match=r"data\.pixel_scale"):
        load(own)


@pytest.mark.parametrize(
    ("kind", "value"),
    [
        ("image", np.nan),
        ("image", np.inf),
        ("sigma", np.nan),
        ("sigma", 1e8),
        ("sigma", 0),
        ("weight", 0),
    ],
)
def test_a_few_unusable_pixels_are_left_out(own, small, clean, kind, value):
    mask, path = read(own, "mask") > 0, own / f"bad_{kind}.fits"
    values = read(own, "sigma") ** -2 if kind == "weight" else read(own, kind)
    given = SCALE, f"data.{'' if kind == 'image' else 'noise.'}{kind}={path}"
    values[~mask] = value
    write_fits(path, values)
    assert not same(own, clean, *given)
    holes = tuple(np.argwhere(mask)[[100, 200, 300]].T)
    values[holes], mask[holes] = value, False
    write_fits(path, values)
    expected = load(small, f"data.mask={write_fits(own / 'holes.fits', 1 * mask)}").log_evidence()
    assert not same(own, expected, *given)


@pytest.mark.parametrize(("dtype", "on"), [("u1", 1), ("u1", 255), ("i2", -1), ("f4", 0.5)])
def test_masks_of_any_type(own, clean, dtype, on):
    write_fits(own / "mask.fits", (on * read(own, "mask")).astype(dtype))
    assert not same(own, clean)


def test_an_inverted_mask_is_warned_of(own):
    write_fits(own / "mask.fits", 1 - read(own, "mask"))
    assert "inverted" in " ".join(load(own).notes)


def test_an_annulus_with_exclusions(own):
    y, x = (np.indices((34, 38)) - np.array([16.5, 18.5])[:, None, None]) * 0.09
    exclude = write_fits(own / "exclude.fits", 1 * (x > 1))
    mask = load(own, f"data.mask={{annulus: [0.5, 1.4], exclude: {exclude}}}").observation.mask
    np.testing.assert_array_equal(mask, (np.hypot(x, y) > 0.5) & (np.hypot(x, y) < 1.4) & (x <= 1))


@pytest.mark.parametrize(
    "change",
    [
        lambda p: 37 * p,
        lambda p: np.pad(p, (0, 1)),
        lambda p: np.pad(p, (1, 0)),
        lambda p: np.pad(p, 40),
    ],
    ids=["unnormalized", "even", "even the other way", "larger than the image"],
)
def test_psfs(own, clean, change):
    write_fits(own / "psf.fits", change(read(own, "psf")))
    assert not same(own, clean)


def test_an_off_centre_psf(own, clean):
    write_fits(own / "psf.fits", np.pad(read(own, "psf"), ((4, 0), (2, 2))))
    assert "0.00, +2.00)" in " ".join(load(own, "data.psf.recentre=false").notes)
    same(own, clean)
    same(own, clean, "data.psf.recentre=true")


def test_negative_wings_are_kept_and_a_crop_says_what_it_drops(own):
    psf = np.pad(read(own, "psf"), 1, constant_values=-1e-4)
    write_fits(own / "psf.fits", psf)
    np.testing.assert_allclose(load(own, "data.psf.size=7").observation.psf.values, psf / psf.sum())
    assert (
        f"drops {1 - psf[2:5, 2:5].sum() / psf.sum():.1%}" in load(own, "data.psf.size=3").notes[0]
    )


def test_shapes_that_disagree(own):
    write_fits(own / "sigma.fits", read(own, "sigma")[1:])
    assert "data.noise.sigma" in verykool("run", own / "run.yaml", status=2).err


def test_any_unit_gives_the_same_lens(own):
    image, sigma, found = read(own, "image"), read(own, "sigma"), []
    for unit in (1, 1e-20, 1e6):
        write_fits(own / "image.fits", unit * image)
        write_fits(own / "sigma.fits", unit * sigma)
        ends = [1 / unit**2, 1e4 / unit**2]
        strength = f"source.regularization.lambda={{value: {ends[0]}, log_uniform: {ends}}}"
        held = "lens.galaxy={theta: -135, x0: 0, y0: 0}", "lens.shear={gamma: 0.03, phi: -40}"
        verykool(
            "run",
            own / "run.yaml",
            "--overwrite",
            "--jobs",
            1,
            *flags(*QUICK, SCALE, strength, *held),
        )
        found.append(
            [Result.load(own / "run.h5").parameters[name] for name in ("galaxy.b", "galaxy.q")]
        )
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-4)
