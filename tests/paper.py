"""Specs for the reference cases on the authors' data."""

import json

EXTENT = [-1.728125, 1.655208333, -1.655208333, 1.728125]


def cases(shared):
    return json.loads((shared / "paper" / "reference.json").read_text())


def spec_of(case, shared, interpolation="barycentric", region="frame"):
    folder, lens = shared / "paper" / case["data"], case["lens"]
    spec = {
        "data": {
            "image": str(folder / "image.fits"),
            "pixel_scale": 0.04375,
            "noise": {"variance": float((folder / "noise.dat").read_text())},
            "psf": {"file": str(folder / "psf.fits"), "size": 10},
            "mask": str(folder / "mask.fits"),
        },
        "lens": {
            "galaxy": {"type": "sie", **{k: lens[k] for k in ("b", "q", "theta", "x0", "y0")}},
            "shear": {"type": "shear", "gamma": lens["gamma"], "phi": lens["phi"]},
        },
        "source": {
            "grid": {"n": case["n"], "region": region, "interpolation": interpolation},
            "regularization": dict(case["source"]),
        },
    }
    if "dpsi" in case:
        regularization = dict(case["dpsi"])
        spec["dpsi"] = {
            "shape": [30, 30],
            "extent": EXTENT,
            "mirror_y": regularization.pop("mirror_y"),
            "regularization": regularization,
        }
    return spec
