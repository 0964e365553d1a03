"""The few plain sentences that open a report: θE, whether the fit is good, whether to trust it."""

import math
import re

from verykool.analysis.compare import NOT_PROOF
from verykool.analysis.power_law import LOG_POWER, SLOPE
from verykool.analysis.weighing import DISPERSION
from verykool.parameters import RING
from verykool.report import explanations, points, sources
from verykool.report.tables import Summary, rounded, stated, with_error

# Fitting the source takes some χ² away, but seldom leaves less than this share of the noise's.
_TOO_GOOD = 0.7
_TIE = 1.0  # in log Z: odds under 3 to 1 favour neither model


def sentences(summary: Summary) -> list[str]:
    """The answer for one result, from `analysis.summary.summarize`."""
    dpsi = summary["dpsi"]
    of_dpsi = [*_detection(summary), _spectrum(summary), _negative_peak(dpsi)] if dpsi else []
    said = [
        _einstein_radius(summary),
        *points.sentences(summary),
        _goodness(summary),
        *of_dpsi,
        *_trust(summary),
    ]
    said += [*sources.sentences(summary), *_weighed(summary)]
    return [sentence for sentence in said if sentence]


def on_ranking(comparison: Summary) -> list[str]:
    """The answer for several results, from `analysis.compare.compare`."""
    said = []
    for group in comparison["groups"]:
        best, second = group["ranking"][:2]
        gap, error = abs(second["log_bayes_factor"]), second["log_bayes_factor_error"]
        if gap < max(_TIE, 2 * error):
            opening = f"The evidence cannot choose between ‘{best['name']}’ and ‘{second['name']}’"
        else:
            opening = (
                f"The evidence favours ‘{best['name']}’ over the next best, ‘{second['name']}’"
            )
        said.append(f"{opening}: their log Z differ by {gap:.2f} ± {error:.2f}.")
        if doubtful := [entry["name"] for entry in group["ranking"] if not entry["reliable"]]:
            said.append(f"Do not trust the ranking yet: there is doubt on {', '.join(doubtful)}.")
        said += [group["verdict"]] if group["verdict"] else []
    return said or ["No two of these results can be ranked by their evidence."]


def _einstein_radius(summary: Summary) -> str:
    """The whole lens's, which older files lack, and then an ellipsoid's own."""
    parameters, name, said = summary["parameters"], summary["lens"]["sole_component"], []
    if RING[0] in summary["properties"]:
        said += [f"The Einstein radius of the whole lens {_radius(parameters[RING[0]])}."]
        said += [_slope(summary)]
    if name and said:
        own = parameters[f"{name}.theta_E"]
        if abs(own["map"] / parameters[RING[0]]["map"] - 1) > 1e-4:
            said.append(f"‘{name}’ alone has {_arcsec(own)}, along its intermediate axis.")
    elif name:
        said.append(f"The Einstein radius of ‘{name}’ {_radius(parameters[f'{name}.theta_E'])}.")
    return " ".join(filter(None, said)) or "This result has no Einstein radius of the whole lens."


def _radius(p: Summary) -> str:
    return (
        f"is {_arcsec(p)}" if "mean" in p else f"was not fitted: the spec holds it at {_arcsec(p)}"
    )


def _arcsec(p: Summary) -> str:
    if "mean" not in p:
        return f"θE = {p['map']:.4g}″"
    mean, sigma = (rounded(p[key], p["sigma"]) for key in ("mean", "sigma"))
    return f"θE = {mean}″ ± {sigma}″"


def _slope(summary: Summary) -> str:
    lens = summary["lens"]
    if RING[1] not in summary["properties"]:
        return ""
    said = f"Its density slope there is {stated(summary, RING[1])}"
    if lens["isothermal"] and not lens["free_sheet"]:
        return f"{said}, which the isothermal profile assumes and does not measure."
    if not summary["properties"][RING[1]]["error"]:
        return f"{said}, which the spec holds."
    if not lens["kinematics"]:
        return f"{said}. Without kinematics, that holds only up to the mass-sheet degeneracy."
    return f"{said}, {'allowing for a' if lens['free_sheet'] else 'with no free'} mass sheet."


def _weighed(summary: Summary) -> list[str]:
    known, said = summary["properties"], []
    if measured := summary["lens"]["kinematics"]:
        said.append(
            f"The model's stars have a dispersion of {stated(summary, DISPERSION)} km/s, where "
            f"{measured['velocity_dispersion']:g} ± {measured['error']:g} was measured."
        )
    if "lens.dynamical_slope" in known:
        slope = stated(summary, "lens.dynamical_slope")
        said.append(f"θE and that measurement alone give a power law a slope of {slope}.")
    if "lens.dark_fraction" in known:
        share = stated(summary, "lens.dark_fraction")
        said.append(f"The dark fraction, projected within the half-light radius, is {share}.")
    if "lens.stellar_mass" in known:
        said.append(f"The stars weigh {stated(summary, 'lens.stellar_mass', 1e11)} × 10¹¹ M☉.")
    return said


def _goodness(summary: Summary) -> str:
    codes = [diagnostic["code"] for diagnostic in summary["diagnostics"]]
    if "dirty_residuals" in codes:
        return "The fit is poor: its dirty residuals pass 5σ."
    if summary["visibilities"] and not summary["poor_fit"]:
        chi2 = summary["reduced_chi2"]
        return f"The fit is good: its dirty residuals stay under 5σ, and χ²/N is {chi2:.2f}."
    if summary["bands"] and summary["poor_fit"]:
        each = [
            f"{band['reduced_chi2']:.2f} in {name} (noise alone gives {band['expected_chi2']:.2f})"
            for name, band in summary["bands"].items()
        ]
        return f"The fit is poor: χ²/N is {', '.join(each)}."
    found, expected = summary["reduced_chi2"], summary["expected_chi2"]
    numbers = f"χ²/N is {found:.2f}, where noise alone gives {expected:.2f}"
    if summary["poor_fit"]:
        return f"The fit is poor: {numbers}."
    if found < _TOO_GOOD * expected:
        return (
            f"χ² cannot tell whether the fit is good: {numbers}. The noise map may be too large, "
            "or the model may be fitting the noise."
        )
    if "mean" in summary["parameters"].get("noise.scale", {}) and not summary["sky_scatter"]:
        return (
            f"χ² cannot tell whether the fit is good: χ²/N is {found:.2f}, but the noise's scale "
            "was fitted, with no blank sky to check it against."
        )
    return f"The fit is good: {numbers}."


def _detection(summary: Summary) -> list[str]:
    dpsi = summary["dpsi"]
    if dpsi["gain"] is None:
        if "smooth_log_z" in summary:
            which = "the smooth model" if summary.get("log_z_valid", True) else "this fit"
            return [f"δψ has no Bayes factor: the log Z of {which} is not valid."]
        untested = "One linear step does not test whether δψ is there: set dpsi.iterate: true."
        return [untested] if dpsi["spectrum"] else []
    gain = (
        f"log Z by {dpsi['gain']:+.1f} ± {max(dpsi['gain_error'], 0.1):.1f} from the smooth model"
    )
    needed = f"a detection needs over {dpsi['gain_threshold']:g}"
    opening = "δψ is detected" if dpsi["detected"] else "δψ is not detected"
    if not (found := dpsi["explanations"]):
        untried = NOT_PROOF if dpsi["detected"] else "Dust and unlensed light were not tried."
        return [f"{opening}: it changes {gain}, and {needed}. {untried}"]
    beside = (
        "could not be measured" if dpsi["mass_gain"] is None else f"is {dpsi['mass_gain']:+.1f}"
    )
    alone = f"changes {gain}" if math.isfinite(dpsi["gain"]) else "has no valid log Z"
    return [
        explanations.verdict(found),
        f"{opening}: with dust, unlensed light and multipoles in both models its log Bayes "
        f"factor {beside}, and {needed}. δψ alone {alone}.",
    ]


def _negative_peak(dpsi: Summary) -> str:
    peak = next((peak for peak in dpsi["negative_peaks"] or () if peak["significant"]), None)
    if peak is None:
        return ""
    return (
        f"δκ has a negative peak of {peak['significance']:.1f}σ at ({peak['x']:+z.2f}, "
        f"{peak['y']:+z.2f}). A random field has those, but a halo makes one only beside a "
        "stronger positive peak."
    )


def _spectrum(summary: Summary) -> str:
    law, parameters = summary["dpsi"]["spectrum"], summary["parameters"]
    if law is None:
        held = summary["dpsi"]["prior"] == "power_law"
        return "Its spectrum was not measured: the spec holds log_power." if held else ""
    if not law["converged"]:
        return "The joint fit did not converge, so it gives δψ's spectrum no value and no limit."
    slope = parameters[SLOPE]
    assumed = "" if "mean" in slope else f", with the slope held at {slope['map']:g}"
    if law["log_power_upper_95"] is not None:
        scale = law["scales"][len(law["scales"]) // 2]
        return (
            f"Its spectrum has only upper limits{assumed}: at 95%, log_power < "
            f"{law['log_power_upper_95']:.2f}, and the variance of δκ per ln k is under "
            f"{scale['kappa_variance']['upper_95']:.1e} at a wavelength of "
            f"{scale['wavelength']:g}″."
        )
    low, high = law["wavenumbers"]
    return (
        f"Its spectrum has log_power = {with_error(parameters[LOG_POWER])}"
        f"{assumed or f' and slope = {with_error(slope)}'}, "
        f"on wavelengths from {1 / high:.2g}″ to {1 / low:.2g}″."
    )


def _trust(summary: Summary) -> list[str]:
    diagnostics = summary["diagnostics"]
    if not summary["reliable"]:
        reasons = [
            f"{_first_sentence(d['message'])} [{d['code']}]"
            for d in diagnostics
            if d["doubt"] and d["code"] != "uncoded"  # format 1 does not say which cast doubt
        ]
        return ["Do not trust this result yet.", *(reasons or ["Its warnings say why."])]
    if summary["poor_fit"]:  # by today's rule, which the run that wrote an old file did not apply
        return ["Do not trust this result yet: a poor fit makes its errors too narrow."]
    said = "No check casts doubt on this result."
    if summary["sampler"] != "none":
        said += " Its errors are statistical, and hold only if the model suits the lens."
    exact = "pareto_index" in summary or "autocorrelation_time" in summary  # a fallback, or MCMC
    if "check_scatter" in summary and not exact:
        said += " They are approximate: to publish, run again with --set sampler.type=importance."
    if diagnostics:
        codes = ", ".join(dict.fromkeys(d["code"] for d in diagnostics if d["code"] != "uncoded"))
        said += f" Read its warnings too [{codes}]." if codes else " Read its warnings too."
    return [said]


def _first_sentence(message: str) -> str:
    return re.split(r"(?<=\.) (?=[A-Z])", message)[0]
