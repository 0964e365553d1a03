"""A user's program, written for release ce3b8fe. Never change it to suit a later version.

    python program_ce3b8fe.py RESULTS_FOLDER WORK_FOLDER [SEED]

It uses all that docs/api.md offered then, but for the tables that program.py extends. The results
are tests/results/format_2_*.h5. It prints what is `exact`, and what a sampler `estimated`.
"""

import json
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

import verykool
from verykool.config.load import load_spec
from verykool.run import run
from verykool.scan import scan

SPEC = """
data:
  image: image.fits
  psf: psf.fits
  mask: mask.fits
  noise: {sigma: sigma.fits}
  pixel_scale: 0.15
  subpixels: 2
lens:
  galaxy: {type: sie, b: {uniform: [0.8, 1.0]}, q: 0.8, theta: {uniform: [-170, -100], value: -135}}
  shear: {type: shear, gamma: 0.03, phi: -40}
light:
  stars: {type: sersic, r_eff: 0.5, n: 2, q: 0.8, theta: 20}
source:
  grid: {n: 2, thin: 1}
  regularization: {type: exponential, lambda: {log_uniform: [0.1, 1000], value: 10}, length: 0.5}
redshifts: {lens: 0.2, source: 1}
sampler: {type: laplace, starts: 1}
"""
DPSI = "dpsi={shape: [7, 8], iterate: false, regularization: {type: curvature, lambda: 1000}}"
ESTIMATE = "median error low_68 high_68 low_95 high_95"
DPSI_MAPS = (
    "x y value sigma kappa kappa_sigma inside detrended_sigma fixed_source_sigma prior_sigma draws "
    "peaks aperture mass mass_sigma mass_prior_sigma wavenumbers merit"
)
SCAN_MAPS = "x y evidence negative_evidence remaining_evidence limit threshold null_gains"


class Enough(Exception):
    pass


def digest(array):
    """Its shape, and a sum that changes if any element does or if two are swapped."""
    if array is None:
        return None
    values = np.nan_to_num(np.ravel(array).astype(float), posinf=0)
    return [*np.shape(array), float(values @ np.linspace(1, 2, values.size))]


def digests(part, names):
    return {name: digest(getattr(part, name)) for name in names.split()}


def raises(kind, function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except kind:
        return True
    return False


def of_solution(solution):
    names = "model light amplitudes vertices source source_sigma coverage dpsi"
    return digests(solution, names) | {"terms": solution.terms}


def of_observation(seen):
    return digests(seen, "image sigma mask pixel_scale") | {"psf": digest(seen.psf.values)}


def use_model(path, stored):
    model = verykool.Model.from_yaml(path=path, settings=["source.regularization.length=0.4"])
    at = {"galaxy.b": 0.905, "source.lambda": 12.0, "source.magnification": 3.0}
    assert model.spec.source.grid.n == 2 and model.notes == [d.message for d in model.diagnostics]
    for wrong in ({"galaxy.theta_E": 1.0}, {"galaxy.bee": 1.0}, {"galaxy.q": 2.0}):
        assert raises(verykool.InputError, model.log_evidence, wrong)
    assert raises(verykool.NumericalError, model.log_evidence, {"galaxy.b": 1e200})
    assert raises(verykool.InputError, load_spec, path, ["lens.galaxy.q=2"])
    assert raises(Exception, setattr, model.spec, "free", "XX")

    joint = verykool.Model(load_spec(path=path, settings=[DPSI]), observation=model.observation)
    adapting = load_spec(path, ["source.regularization.adapt=true"])
    weighted = verykool.Model(adapting, model.observation, weights=stored["smooth"].weights)
    two = stored["bands"]
    weights = [band.weights for band in two.bands.values()]
    bands = verykool.Model(spec=two.spec, observation=two.observations, weights=weights)
    assert bands.observation is bands.observations[0]
    return {
        "log_evidence": [model.log_evidence(), model.log_evidence(parameters=at)],
        "values": model.values(at),
        "derived": model.derived(at),
        "free": " ".join(model.priors),
        "observation": of_observation(model.observation),
        "solution": of_solution(model.solve(at)),
        "joint": of_solution(joint.solve()),
        "weighted": weighted.log_evidence(at),
        "bands": of_solution(solution := bands.solve()),
        "each_band": [of_solution(band) for band in solution.bands],
    }


def read_result(result):
    posterior, (profile, galaxy) = result.posterior, result.lens[0]
    radius = posterior.unwrapped()[:, posterior.names.index("galaxy.theta_E")]
    assert result.warnings == [diagnostic.message for diagnostic in result.diagnostics]
    assert "lens:" in result.config and result.spec.lens["galaxy"].type == "sie"
    assert result.first is next(iter(result.views.values()))
    model = verykool.Model(result.spec, result.observations)
    best = {name: result.parameters[name] for name in model.priors}
    found = digests(result, "model residuals light amplitudes lensed noise places")
    found |= digests(result, "count reduced_chi2 reliable")
    found |= {
        "parameters": result.parameters,
        "radius": [posterior.weights @ radius, *posterior.quantiles(radius, [0.16, 0.84])],
        "evidence": [result.evidence[key] for key in ("log_z", "log_z_error", "n_calls")],
        "terms": result.terms,
        "log_evidence": model.log_evidence(best),
        "codes": [[diagnostic.code, diagnostic.doubt] for diagnostic in result.diagnostics],
        "source": digests(result.source, "x y value sigma coverage"),
        "weights": result.weights and digests(result.weights, "value x y markers landed"),
        "dpsi": result.dpsi and digests(result.dpsi, DPSI_MAPS),
        "magnification": digests(result.first.properties["source.magnification"], ESTIMATE),
        "bands": {name: band.terms["total"] for name, band in result.bands.items()},
        "views": {name: digests(view, "model places") for name, view in result.views.items()},
        "first": result.first.parameters,
        "registration": digests(result.registration, "matrix shift"),
        "visibilities": result.visibilities and digest(result.visibilities.dirty_beam),
        "maps": {name: digest(values) for name, values in result.maps.items()},
        "data": digests(result.data, "image sigma mask psf pixel_scale"),
        "sky": digests(result.sky, "ra dec matrix"),
        "made": [result.free, result.version, result.versions["numpy"], result.checksums],
        "observations": [
            of_observation(seen) for seen in (result.observation, *result.observations)
        ],
        "deflection": digest(profile.deflection(np.array([0.3]), np.array([-0.8]), galaxy)),
    }
    if searched := result.scan:
        best = searched.candidates[0]
        found["scan"] = digests(searched, SCAN_MAPS) | digests(best, "x y detected has_light gain")
        found["estimates"] = {name: digests(one, ESTIMATE) for name, one in best.estimates.items()}
        found["area"] = digest(searched.area(np.geomspace(1e8, 1e12, 9)))
    return found


def summary(result):
    posterior, found = result.posterior, {"log_z": result.evidence["log_z"]}
    assert abs(posterior.weights.sum() - 1) < 1e-9 and result.evidence["log_z_error"] < 0.3
    for name in ("galaxy.theta_E", "galaxy.theta", "source.lambda"):
        values = posterior.unwrapped()[:, posterior.names.index(name)]
        found[name] = mean = posterior.weights @ values
        found[f"{name}.error"] = (posterior.weights @ (values - mean) ** 2) ** 0.5
    found["best"] = result.terms["total"]
    mass = result.properties["galaxy.einstein_mass"]
    return found | {"mass": mass.median, "mass.error": mass.error}


def use_fit(path, seed):
    said, warned, seen = [], [], []

    def watch(progress):
        seen.append((progress.stage, progress.calls, progress.best, progress.log_z))

    model = verykool.Model.from_yaml(path, [f"sampler.seed={seed}"])
    result = verykool.fit(model, jobs=1, say=said.append, warn=warned.append, watch=watch)
    assert all(isinstance(text, str) for text in said) and warned == result.warnings
    assert 0 < max(calls for _, calls, _, _ in seen) <= result.evidence["n_calls"]
    assert result.reliable and result.dpsi is result.scan is result.weights is None
    assert result.version == verykool.__version__ and not (result.bands or result.maps)

    kept = path.with_name("fit.h5")
    result.save(kept)
    assert raises(verykool.InputError, result.save, kept)
    result.save(path=str(kept), overwrite=True)
    kept.with_name("bytes.h5").write_bytes(result.to_bytes())
    for copy in (kept, kept.with_name("bytes.h5")):
        assert verykool.Result.load(copy).parameters == result.parameters
    assert raises(verykool.InputError, verykool.Result.load, path)
    return summary(result)


def use_run(path, seed):
    def interrupt(progress):
        if progress.calls > 15:
            raise Enough

    spec, output = load_spec(path, [f"sampler.seed={seed + 1}"]), path.with_name("run.h5")
    assert raises(Enough, run, spec, output, watch=interrupt) and not output.exists()
    result = run(spec=spec, output=output, jobs=1, overwrite=False, say=len, warn=len, watch=id)
    assert verykool.Result.load(output).evidence == result.evidence
    assert raises(verykool.InputError, run, spec, output)
    held = run(load_spec(path, ["free=XXX", "lens.galaxy.b=0.9", DPSI]), output, overwrite=True)
    assert held.posterior is None and verykool.Result.load(output).free == held.free == "XXX"
    return summary(result), {"terms": held.terms, "dpsi": digests(held.dpsi, "x y value kappa")}


def use_scan(result):
    scanned = scan(result=result, profile="sis", redshifts=None, say=len, watch=id)
    best = scanned.scan.candidates[0]
    assert scanned.parameters == result.parameters and best.detected and not best.has_light
    found = {"gain": best.gain, "area": scanned.scan.area(np.array([1e15]))[0]}
    for name in ("x", "y", "b"):
        found[name], found[f"{name}.error"] = (
            best.estimates[name].median,
            best.estimates[name].error,
        )
    return found


def main(results, folder, seed=1):
    kinds = "smooth", "joint", "bands", "visibilities", "scan"
    stored = {kind: verykool.Result.load(results / f"format_2_{kind}.h5") for kind in kinds}
    for name in ("image", "sigma", "psf", "mask"):
        fits.writeto(folder / f"{name}.fits", 1.0 * getattr(stored["smooth"].data, name))
    (path := folder / "run.yaml").write_text(SPEC)

    note = verykool.Diagnostic("mine", "A note.")
    assert (note.code, note.message, note.doubt) == ("mine", "A note.", False)
    assert verykool.Diagnostic(code="mine", message="A doubt.", doubt=True).doubt
    assert issubclass(verykool.InputError, ValueError)
    assert issubclass(verykool.RunError, RuntimeError)
    assert issubclass(verykool.NumericalError, ArithmeticError)

    exact = {kind: read_result(result) for kind, result in stored.items()}
    exact["model"] = use_model(path, stored)
    estimated = {"fit": use_fit(path, seed), "scan": use_scan(stored["scan"])}
    estimated["run"], exact["held"] = use_run(path, seed)
    return {"exact": exact, "estimated": estimated}


if __name__ == "__main__":
    print(json.dumps(main(*map(Path, sys.argv[1:3]), *map(int, sys.argv[3:]))))
