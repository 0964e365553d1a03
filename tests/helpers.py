import contextlib
import io
import signal
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from astropy.io import fits

from verykool import cli

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "verykool"]

# A call on this mock takes a few milliseconds.
SMALL = ["data.shape=[34,38]", "data.pixel_scale=0.09", "data.oversampling=4", "data.psf.fwhm=0.15"]
SMALL += ["data.psf.size=5", "data.mask.margin=1", "data.noise.peak_snr=20"]
QUICK = [
    "source.grid={n: 3, thin: 1}",
    "data.subpixels=1",
    "sampler.effective_samples=60",
    "sampler.starts=1",
]
# The paper's method, in place of the joint fit that a mock's spec asks for.
ONE_STEP = [
    "sampler.type=importance",
    "source.regularization.adapt=false",
    "dpsi.iterate=false",
    "dpsi.regularization={type: matern, nu: 2.5, lambda: {log_uniform: [100, 1e7], value: 2e4},"
    " length: {log_uniform: [0.2, 1], value: 0.5}}",
]


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def flags(*settings):
    return [word for setting in settings for word in ("--set", setting)]


def verykool(*arguments, status=0):
    """The command line, in this process. `status` is the one expected, or None for any."""
    streams = [io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2)]
    with (
        mock.patch.object(sys, "argv", ["verykool", *map(str, arguments)]),
        mock.patch.object(signal, "signal"),
        contextlib.redirect_stdout(streams[0]),
        contextlib.redirect_stderr(streams[1]),
    ):
        try:
            cli.main()
        except SystemExit as end:
            outcome = Outcome(end.code, *(stream.buffer.getvalue().decode() for stream in streams))
    assert status in (None, outcome.status), outcome.err
    return outcome


def make_mock(folder, *settings):
    verykool("mock", "-o", folder, *flags(*SMALL, *settings))
    return folder


def codes(result):
    return {diagnostic.code for diagnostic in result.diagnostics}


def mean_and_sigma(result, name):
    posterior = result.posterior
    values = posterior.unwrapped()[:, posterior.names.index(name)]
    mean = posterior.weights @ values
    return mean, np.sqrt(posterior.weights @ (values - mean) ** 2)


def write_spec(path, spec):
    path.write_text(yaml.safe_dump(spec, sort_keys=False))
    return path


def write_fits(path, values, **cards):
    fits.PrimaryHDU(np.asarray(values), fits.Header(cards)).writeto(path, overwrite=True)
    return str(path)
