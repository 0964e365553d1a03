"""A small lens made without verykool, and files of it as archives lay them out."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from verykool.config.data import Data
from verykool.config.load import validate
from verykool.config.reader import parse
from verykool.data.observe import observe

PIXEL, SIGMA, WIDTH = 0.08, 0.05, 0.09  # the last is the σ of the PSF, in arcsec


def gaussian(size, step=PIXEL, centre=None):
    axis = (np.arange(size) - ((size - 1) / 2 if centre is None else centre)) * step
    return np.exp(-(axis[:, None] ** 2 + axis**2) / 2 / WIDTH**2)


def plane(side, centre=(0, 0)):
    """x + iy of each pixel."""
    axis = (np.arange(side) - (side - 1) / 2) * PIXEL
    return axis - centre[0] + 1j * (axis[:, None] - centre[1])


def scene(side=64, centre=(0, 0), galaxy=0.0, arcs=2.0):
    """An isothermal sphere of 0.9″, with no noise."""
    z = plane(side, centre)
    source = z - 0.9 * z / (abs(z) + 1e-9) - (0.12 + 0.07j)
    return arcs * np.exp(-(abs(source) ** 2) / 0.03) + galaxy * np.exp(-abs(z) / 0.3)


def noisy(values):
    return values + SIGMA * np.random.default_rng(7).normal(size=values.shape)


IMAGE = noisy(scene())
FLAT = np.ones(IMAGE.shape)
NOISE = SIGMA * (FLAT + np.linspace(-0.03, 0.03, 64))  # not flat, so that a wrong cut shows
ON_RING = [(32, 43), (20, 32), (32, 20)]


def marks(*values, dtype="i4"):
    flags = np.zeros(IMAGE.shape, dtype)
    for pixel, value in zip(ON_RING, values, strict=False):
        flags[pixel] = value
    return flags


def dropped(observation):
    return [pixel for pixel in ON_RING if not observation.mask[pixel]]


def tangent(side=64, **changes):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 210.0, "CRVAL2": -35.0}
    cards |= {"CRPIX1": (side + 1) / 2, "CRPIX2": (side + 1) / 2}
    return cards | {"CD1_1": -PIXEL / 3600, "CD2_2": PIXEL / 3600} | changes


def save(name, *planes, **primary):
    """Each plane is (EXTNAME, values) or (EXTNAME, values, cards)."""
    units = [
        fits.ImageHDU(values, fits.Header(tangent() | dict(*cards)), label)
        for label, values, *cards in planes
    ]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *units]).writeto(name)


def read(**keys):
    """The observation and its diagnostics by code, for keys of `data` given as YAML."""
    keys = {"image": "image.fits", "noise": f"{{sigma: {SIGMA}}}", "psf": "psf.fits"} | keys
    keys = {"mask": "{annulus: [0.4, 1.5]}"} | keys
    tree = parse("\n".join(f"{key}: {text}" for key, text in keys.items()), "spec", Path())
    diagnostics = []
    observation = observe(validate(Data, tree, "spec"), diagnostics)
    return observation, {diagnostic.code: diagnostic.message for diagnostic in diagnostics}
