"""A scan in sentences and tables, from `analysis.subhalos.describe`."""

import math

from verykool.report.tables import Summary, Table, rounded

MEASURES = {"mass": "total mass", "m200": "M200", "mass_1kpc": "mass within 1 kpc", "b": "b"}
UNITS = {"solMass": "M☉", "arcsec": "arcsec"}
_PROFILES = {"pseudo_jaffe": "pseudo-Jaffe", "nfw": "NFW", "sis": "SIS"}
_RIVALS = {
    "multipoles": "multipoles",
    "random_dpsi": "a random δψ",
    "light": "unlensed light",
    "finer_grid": "a finer source grid",
}
_OBJECTIONS = {
    **{name: f"{rival} could explain it" for name, rival in _RIVALS.items()},
    "below_threshold": "it is below the threshold",
    "invalid_evidence": "its exact evidence could not be measured",
    "not_fitted": "it was not fitted exactly",
    "later_halo": "a later halo explains it",
    "prior_edge": "it presses on its prior",
    "outside": "it lies outside the searched area",
    "negative_mass": "a negative mass gains more",
    "doubtful_fit": "the fit is in doubt",
}
_QUANTITIES = {
    "x": "x (″)",
    "y": "y (″)",
    "b": "b, the greatest deflection (″)",
    "r_t": "r_t (″)",
    "kappa_s": "κ_s",
    "r_s": "r_s (″)",
    "mass": "total mass (M☉)",
    "m200": "M200 (M☉)",
    "concentration": "concentration",
    "mass_1kpc": "mass within 1 kpc (M☉)",
}
_AREA_ROWS = 5  # of the masses in a summary, one in so many is shown


def _place(peak: Summary) -> str:
    return f"({peak['x']:+z.2f}, {peak['y']:+z.2f})"


def _amount(scan: Summary, value: float, digits: int = 2) -> str:
    return f"{value:#.{digits}g}" + (" M☉" if scan["unit"] == "solMass" else "″")


def _false_alarm(scan: Summary, candidate: Summary) -> str:
    least, found = 1 / scan["noise_draws"], candidate["false_alarm"]
    return f"< {least:g}" if found < least else f"{found:.2g}"


def _why_not(candidate: Summary) -> str:
    return "; ".join(_OBJECTIONS.get(name, name) for name in candidate["objections"])


def sentences(scan: Summary) -> list[str]:
    kind, measure, said = _PROFILES[scan["profile"]], scan["measure"], []
    for found in (each for each in scan["candidates"] if each["detected"]):
        low, high = (_amount(scan, end, 3) for end in found[f"{measure}_interval_95"])
        said.append(
            f"A halo is detected at {_place(found)}. As {'a' if kind[0] == 'p' else 'an'} {kind}, "
            f"its {MEASURES[measure]} is {_amount(scan, found[measure], 3)} "
            f"(95%: {low} to {high}). "
            f"It gains {found['gain']:.1f} in log Z, against a threshold of "
            f"{scan['threshold']:.1f}, and survives multipoles, a random δψ and a finer grid."
        )
        if found["rivals"]["light"] <= scan["rival_threshold"]:
            said.append("A blob of unlensed light would explain the data about as well.")
        if found["has_light"]:
            said.append("It has light of its own. Add that to the spec before you quote its mass.")
    if said:
        chi2 = scan["reduced_chi2"]
        said.append(f"With the halos in place χ²/N is {chi2:.2f}, and no check doubts the fit.")
    else:
        best = scan["candidates"][0]
        said.append(
            f"No {kind} halo is detected. The best candidate, at {_place(best)}, gains "
            f"{best['gain']:.1f} in log Z against a threshold of {scan['threshold']:.1f}, "
            f"{'and' if 'below_threshold' in best['objections'] else 'but'} {_why_not(best)}."
        )
    limits, other = scan["sensitivity"], "Another" if scan["candidates"][0]["detected"] else "One"
    if not scan["reliable"]:
        said.append("Do not trust this scan or its limits yet: its warnings say why.")
    elif limits["least"] is None:
        said.append("These data could not have shown a halo anywhere.")
    else:
        said.append(
            f"{other} would have been detected from a {MEASURES[measure]} of "
            f"{_amount(scan, limits['least'])} at the best place, and from "
            f"{_amount(scan, limits['median'])} over {limits['area_with_limit'] / 2:.2g} arcsec²."
        )
    return said


def candidates(scan: Summary) -> Table:
    rows = [
        [
            _place(each),
            f"{each['gain']:.1f}" + (f" ± {each['gain_error']:.1f}" if each["exact"] else " (map)"),
            _false_alarm(scan, each),
            *(_beside(each["rivals"].get(name)) for name in _RIVALS),
            f"{each['flux'] / each['flux_error']:+.1f}σ",
            "detected" if each["detected"] else _why_not(each),
        ]
        for each in scan["candidates"]
    ]
    header = ["x, y (″)", "gain", "false alarm", "m = 3, 4", "δψ", "light", "finer grid"]
    negative, left = scan["negative_peak"], scan["remaining_negative_peak"]
    note = (
        f"A detection gains over {scan['threshold']:.1f} in log Z, and over "
        f"{scan['rival_threshold']:.1f} with each rival in both models. Light counts "
        "only if it is needed beside the halo. The best "
        f"negative mass gains {negative['gain']:.1f} at {_place(negative)}"
    )
    note += "." if left == negative else f", and {left['gain']:.1f} with the halos in place."
    return Table("candidates", "Subhalo candidates", [*header, "own light", "verdict"], rows, note)


def _beside(gain: float | None) -> str:
    return "" if gain is None else f"{gain:.1f}" if math.isfinite(gain) else "failed"


def fitted(scan: Summary) -> Table:
    exact = [each for each in scan["candidates"] if each["exact"]]
    rows = [
        [label, *(_with_error(each[name], each[f"{name}_error"]) for each in exact)]
        for name, label in _QUANTITIES.items()
        if exact and name in exact[0]
    ]
    for band in exact[0].get("shares", ()) if exact else ():
        rows.append([f"rise of log P in {band}", *(f"{e['shares'][band]:+.1f}" for e in exact)])
    header = [_place(each) + ("" if each["detected"] else ", not detected") for each in exact]
    note = "Medians and σ. The errors are statistical, and hold only for this profile and lens."
    note += "" if scan["redshifts"] else " For masses in M☉, scan with --redshifts ZL ZS."
    return Table("halos", f"Exact fits ({_PROFILES[scan['profile']]})", ["", *header], rows, note)


def _with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def areas(scan: Summary) -> Table:
    limits = scan["sensitivity"]
    pairs = list(zip(limits["masses"], limits["areas"], strict=True))[::-_AREA_ROWS][::-1]
    rows = [[f"{mass:.3g}", f"{area:.2f}"] for mass, area in pairs]
    header = [f"{MEASURES[scan['measure']]} ({UNITS[scan['unit']]})", "area (arcsec²)"]
    note = f"Of {limits['searched_area']:.1f} arcsec² that were searched."
    return Table("sensitivity", "Where a halo would be detected", header, rows, note)


def all_tables(scan: Summary) -> list[Table]:
    return [table for make in (candidates, fitted, areas) if (table := make(scan)).rows]
