"""PyAutoLens's side of benchmark.py, which leaves the data in the working folder.

It runs in a Python of its own, as PyAutoLens needs 3.12. The vertices, kernels and PSF are ours,
and its positivity constraint is off. Its joint fit puts δψ on every second pixel, takes an
analytic source gradient, and insists on 4×4 rays to a pixel.
"""

import json
import os
import statistics
import timeit
from functools import partial
from types import SimpleNamespace
from typing import Any

os.environ.update({f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")})

import autolens as al
import numpy as np
from autolens.potential_correction import fit, mesh, pixelization, src_factory

PIXEL_SCALE = 0.04375
MARGIN = 8  # its mask may not come near the frame's edge


def imaging(name: str) -> Any:
    with np.load(f"{name}.npz") as saved:
        maps = {key: saved[key][::-1] for key in saved}  # its first row is the top one
    padded = {key: np.pad(maps[key], MARGIN, "edge") for key in ("image", "sigma")}
    image, sigma, psf = (
        al.Array2D.no_mask(v, PIXEL_SCALE) for v in (*padded.values(), maps["psf"])
    )
    hidden = al.Mask2D(~np.pad(maps["mask"], MARGIN), pixel_scales=PIXEL_SCALE)
    masked = al.Imaging(image, sigma, psf=al.Convolver(psf)).apply_mask(hidden)
    return masked.apply_over_sampling(over_sample_size_lp=1, over_sample_size_pixelization=1)


def main() -> None:
    rng = np.random.default_rng(0)
    vertices = al.Grid2DIrregular(
        (3 * np.argwhere(np.ones((27, 27))) - 38.5) * [-PIXEL_SCALE, PIXEL_SCALE]
    )
    switches = "use_positive_only_solver", "use_edge_zeroed_pixels", "use_border_relocator"
    plain = al.Settings(**dict.fromkeys(switches, False))
    kernel = partial(al.reg.GaussianKernel, jitter=0.1)
    pixels = al.Pixelization(al.mesh.Delaunay(pixels=len(vertices)), kernel(88.0, 0.128))
    source = al.Galaxy(1.0, pixelization=pixels)

    def moved_lens() -> Any:
        ellipse = al.convert.ell_comps_from(axis_ratio=0.8, angle=135)
        sie = al.mp.Isothermal(ell_comps=ellipse, einstein_radius=rng.normal(1.0125, 1e-3))
        return al.Galaxy(0.3, sie=sie, shear=al.mp.ExternalShear(-0.005, 0.03))

    def smooth(data: Any) -> float:
        where = al.AdaptImages(galaxy_image_plane_mesh_grid_dict={source: vertices})
        tracer = al.Tracer([moved_lens(), source])
        return al.FitImaging(data, tracer, adapt_images=where, settings=plain).figure_of_merit

    def joint(data: Any) -> float:
        guess = al.Galaxy(1.0, blob=al.lp.Gaussian((0.05, -0.05), intensity=1.0, sigma=0.1))
        field = pixelization.DpsiPixelization(mesh.RegularDpsiMesh(factor=2), kernel(9e4, 0.36))
        return fit.FitDpsiSrcImaging(
            masked_imaging=data,
            lens_start=moved_lens(),
            source_start=src_factory.AnalyticSrcFactory(guess),
            dpsi_pixelization=field,
            src_pixelization=pixels,
            src_image_mesh=SimpleNamespace(image_plane_mesh_grid_from=lambda mask: vertices),
            settings_inversion=plain,
        ).log_evidence

    fastest = imaging("smooth_gaussian").apply_sparse_operator_cpu()  # its numba path
    jobs = {
        "smooth": (partial(smooth, fastest), 20),
        "joint": (partial(joint, imaging("perturbed_all")), 4),
    }
    # The first call compiles.
    times = {
        k: statistics.median(timeit.repeat(f, number=1, repeat=n)[1:]) for k, (f, n) in jobs.items()
    }
    print(json.dumps(times))


if __name__ == "__main__":
    main()
