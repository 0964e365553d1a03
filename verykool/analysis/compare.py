"""Rank results by their evidence, where that means something."""

import math
from collections.abc import Mapping
from typing import Any, Protocol

from verykool.core import verdicts
from verykool.regularization.weights import mapped
from verykool.results.explanations import Explanations
from verykool.results.result import Result

NOT_PROOF = (
    "The smooth model lacks something, but that need not be mass: dust and unlensed light were "
    "not tried, and can fit as well. A joint fit tries them, unless dpsi.explain is false."
)
_CONDITIONS = ("data", "mask", "noise", "kinematics", "constraints")
_UNSHARED = (
    "DO NOT TRUST THIS RANKING: these fits have different weights in their source priors. Weights "
    "are made from the data, which can raise log Z by hundreds. Fit each model again with "
    "`verykool run SPEC --weights SIMPLEST.h5`."
)


def describe_model(result: Result) -> str:
    spec = result.spec
    parts = ["+".join(component.type for component in spec.lens.values())]
    kinds = "/".join(
        dict.fromkeys(s.regularization.type for b in spec.each_band for s in b.sources.values())
    )
    parts.append(f"{kinds} source{', adapted' * any(map(mapped, spec.weights))}")
    parts += [f"{spec.dpsi.regularization.type} δψ"] if spec.dpsi else []
    parts += ["other explanations"] if "dpsi_log_z" in result.evidence else []
    return ", ".join([*parts, result.free])


def _conditions(result: Result) -> tuple[Any, ...]:
    """What the evidence is conditional on. A sampled noise scale is part of the model instead."""
    sampled = result.posterior.names if result.posterior else []
    held = {name: value for name, value in result.parameters.items() if name not in sampled}
    scale = tuple(sorted(held.get(f"{b.prefix}noise.scale", 1.0) for b in result.spec.each_band))
    pixels = result.checksums["data"], result.checksums["mask"], (result.checksums["noise"], scale)
    given, priors = result.spec.kinematics, result.spec.constraints or {}
    measured = given and (given.velocity_dispersion, given.error)
    return *pixels, measured, frozenset((name.lower(), prior) for name, prior in priors.items())


def compare(results: Mapping[str, Result]) -> dict[str, Any]:
    groups: dict[tuple[Any, ...], dict[str, Result]] = {}
    invalid = [name for name, result in results.items() if not _valid(result.evidence)]
    for name, result in results.items():
        groups.setdefault(_conditions(result), {})[name] = result
    refusal = None
    if len(groups) > 1:
        columns = zip(_CONDITIONS, zip(*groups, strict=True), strict=True)
        differing = [what for what, column in columns if len(set(column)) > 1]
        differing = ["mask"] if "mask" in differing else differing  # which changes the others
        sets = "; ".join(", ".join(group) for group in groups.values())
        refusal = (
            f"These results differ in their {' and '.join(differing)}, so their evidences cannot "
            f"be compared. Only results within one of these sets are ranked: {sets}."
        )
    if invalid:
        unranked = f"The log Z of {', '.join(invalid)} is not valid, so it is not ranked."
        refusal = f"{refusal or ''} {unranked} Its warnings say why.".strip()
    valid = [{n: r for n, r in group.items() if n not in invalid} for group in groups.values()]
    ranked = [_rank(group) for group in valid if len(group) > 1]
    comparable = refusal is None and all(group["same_weights"] for group in ranked)
    return {"comparable": comparable, "refusal": refusal, "groups": ranked}


def _best_estimate(evidence: dict[str, Any]) -> dict[str, Any]:
    """MultiNest's plain log Z is biased high, so its other estimate is ranked instead."""
    if "log_z_importance" not in evidence:
        return evidence
    return evidence | {
        "log_z": evidence["log_z_importance"],
        "log_z_error": evidence["log_z_importance_error"],
        "log_z_sampling_error": evidence["log_z_importance_error"],
    }


def _valid(evidence: dict[str, Any], prefix: str = "") -> bool:
    """Earlier releases did not say."""
    return bool(evidence.get(f"{prefix}log_z_valid", True))


def _sampling_error(evidence: dict[str, Any]) -> float:
    """The part of log Z's error that another model on the same mesh does not share."""
    return evidence.get("log_z_sampling_error", evidence["log_z_error"])


def _of_dpsi(evidence: dict[str, Any]) -> float:
    """log Z with δψ alone, where the final fit has patches or multipoles too."""
    return evidence.get("dpsi_log_z", evidence["log_z"])


class HasEvidence(Protocol):
    @property
    def evidence(self) -> dict[str, Any]: ...

    @property
    def explanations(self) -> Explanations | None: ...


def own_gain(result: HasEvidence) -> dict[str, Any]:
    """A joint fit's gain in log Z over the smooth model, under the same source weights.

    `gain` is of δψ alone, and `mass_gain` has the other explanations in both models. The latter
    decides `detected`, unless those were not tried. The values are None if the result did not fit
    the smooth model too, or if either log Z is not valid.
    """
    evidence = _best_estimate(result.evidence)
    if "smooth_log_z" not in evidence or not (_valid(evidence) and _valid(evidence, "smooth_")):
        return dict.fromkeys(("gain", "gain_error", "mass_gain", "gain_threshold", "detected"))
    gain, found = float(_of_dpsi(evidence) - evidence["smooth_log_z"]), result.explanations
    mass_gain = float(found.mass_gain) if found else math.nan
    return {
        "gain": gain,
        "gain_error": math.hypot(_sampling_error(evidence), evidence["smooth_log_z_error"]),
        "mass_gain": mass_gain if math.isfinite(mass_gain) else None,
        "gain_threshold": verdicts.DETECTION,
        "detected": (mass_gain if found else gain) > verdicts.DETECTION,
    }


def _rank(results: Mapping[str, Result]) -> dict[str, Any]:
    evidences = {name: _best_estimate(result.evidence) for name, result in results.items()}
    order = sorted(results, key=lambda name: -evidences[name]["log_z"])
    best = evidences[order[0]]
    ranking: list[dict[str, Any]] = []
    for name in order:
        evidence = evidences[name]
        pair = results[name], results[order[0]]
        same = (
            len({tuple(s.grid for b in r.spec.each_band for s in b.sources.values()) for r in pair})
            == 1
        )
        errors = (_sampling_error(e) if same else e["log_z_error"] for e in (evidence, best))
        error = math.hypot(*errors)
        ranking.append(
            {
                "name": name,
                "model": describe_model(results[name]),
                **{key: evidence[key] for key in ("log_z", "log_z_error", "reliable")},
                "log_bayes_factor": evidence["log_z"] - best["log_z"],
                "log_bayes_factor_error": error if ranking else 0.0,
            }
        )
    shared = len({result.checksums.get("weights") for result in results.values()}) == 1
    remarks = [_detection([results[name] for name in order]) if shared else _UNSHARED]
    if len({result.free[:2] for result in results.values()}) > 1:
        remarks.append("A held parameter pays no Occam penalty, and these hold different ones.")
    return {"ranking": ranking, "same_weights": shared, "verdict": " ".join(filter(None, remarks))}


def _detection(ranked: list[Result]) -> str:
    joint = next((result for result in ranked if result.dpsi), None)
    smooth = next((result for result in ranked if not result.dpsi), None)
    if joint is None or smooth is None:
        return ""
    gain = _of_dpsi(_best_estimate(joint.evidence)) - _best_estimate(smooth.evidence)["log_z"]
    opening = f"δψ changes log Z by {gain:+.1f} from the best smooth model."
    if gain <= verdicts.DETECTION:
        return f"{opening} That is no detection, which needs over {verdicts.DETECTION:g}."
    if joint.explanations is None:
        return f"{opening} {NOT_PROOF}"
    verdict = "is" if own_gain(joint)["detected"] else "is not"
    return (
        f"{opening} With dust, unlensed light and multipoles allowed for, mass {verdict} detected."
    )
