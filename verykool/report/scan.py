"""A scan in sentences and tables, from `analysis.subhalos.describe`."""

import math

from verykool.core import verdicts
from verykool.report import explanations
from verykool.report.tables import Summary, Table, rounded

MEASURES = {"mass": "total mass", "m200": "M200", "mass_1kpc": "mass within 1 kpc", "b": "b"}
UNITS = {"solMass": "M☉", "arcsec": "arcsec"}
_PROFILES = {"pseudo_jaffe": "pseudo-Jaffe", "nfw": "NFW", "sis": "SIS"}
_RIVALS = {
    "multipoles": "multipoles",
    "random_dpsi": "a random δψ",
    "light": "unlensed light",
    "dust": "dust",
    "finer_grid": "a finer source grid",
}
_OBJECTIONS = {
    **{name: f"{rival} could explain it" for name, rival in _RIVALS.items()},
    "below_threshold": "it is below the threshold",
    "other_explanation": "dust, unlensed light or multipoles could explain it",
    "invalid_evidence": "its exact evidence could not be measured",
    "not_fitted": "it was not fitted exactly",
    "later_halo": "a later halo explains it",
    "earlier_halo": "an earlier halo explains it, at another redshift",
    "prior_edge": "it lies at the edge of its prior",
    "outside": "it lies outside the searched area",
    "negative_mass": "a negative mass fits better",
    "doubtful_fit": "the fit is in doubt",
}
_SHAPES = {
    "compact": "detected: a halo",
    "spread": "detected: spread out",
    "undecided": "detected: shape not known",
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
PLANES = {"front": "in front of the lens", "behind": "behind the lens"}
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


def _detected(scan: Summary, found: Summary) -> list[str]:
    kind, measure = _PROFILES[scan["profile"]], scan["measure"]
    low, high = (_amount(scan, end, 3) for end in found[f"{measure}_interval_95"])
    beside = f", and {found['mass_gain']:.1f} with dust, light and multipoles in both models"
    said = [
        f"{'A halo' if found['shape'] == 'compact' else 'Mass'} is detected at {_place(found)}. "
        f"As {'a' if kind[0] == 'p' else 'an'} {kind}, its {MEASURES[measure]} is "
        f"{_amount(scan, found[measure], 3)} (95%: {low} to {high}). Its log Bayes factor "
        f"is {found['gain']:.1f}{beside * math.isfinite(found['mass_gain'])}. "
        f"The threshold is {scan['threshold']:.1f}.",
        _shape(found),
    ]
    if not math.isfinite(found["rivals"].get("finer_grid", math.nan)):
        said.append("The check on a finer source grid was not run.")
    if (
        not scan["explanations"]
        and found["rivals"].get("light", math.inf) <= scan["rival_threshold"]
    ):
        said.append("A blob of unlensed light would explain the data about as well.")
    if found["has_light"] and _is_elsewhere(found):
        said.append("As a subhalo it has light of its own, which a wrong redshift can mimic.")
    elif found["has_light"]:
        said.append("It has light of its own. Add that to the spec before you quote its mass.")
    return said + _freed(scan, found)


def _shape(found: Summary) -> str:
    if not math.isfinite(gain := found["compact_gain"]):
        return "Whether it is one clump or spread out was not tested."
    if found["shape"] == "compact":
        return f"It is one clump: a halo beats a random δψ by {gain:.1f} in log Z."
    if found["shape"] == "spread":
        return (
            f"The mass is spread out: a random δψ beats a halo by {-gain:.1f} in log Z. Do not "
            "quote it as a halo. A joint fit (init --dpsi) measures it."
        )
    return (
        "The data cannot tell whether it is one clump or spread out: a halo against a random δψ "
        f"has a log Bayes factor of {gain:+.1f}."
    )


def _is_elsewhere(found: Summary) -> bool:
    line = found["line_of_sight"]
    return bool(line) and line["gain"] > verdicts.BETTER_EXPLAINED


def _freed(scan: Summary, found: Summary) -> list[str]:
    if not (line := found["line_of_sight"]):
        return []
    measure, gain = scan["measure"], line["gain"]
    near, far = line["redshift_interval_95"]
    low, high = (_amount(scan, end, 3) for end in line[f"{measure}_interval_95"])
    said = [
        f"With its redshift free, it lies at z = {line['redshift']:.3f} (95%: {near:.3f} to "
        f"{far:.3f}; the lens is at {scan['redshifts'][0]:g}), and its {MEASURES[measure]} is "
        f"{_amount(scan, line[measure], 3)} (95%: {low} to {high})."
    ]
    against = f"Against a subhalo that has a log Bayes factor of {gain:+.1f}"
    if not _is_elsewhere(found):
        return [*said, f"{against}, so the data do not need a halo off the lens's plane."]
    side = PLANES["front" if line["in_front"] > 0.5 else "behind"]
    said.append(f"{against}, so for this profile the data prefer a halo {side}.")
    if found["detected"]:
        return [*said, "Quote that mass, not the subhalo's."]
    if math.isfinite(mass_gain := found["mass_gain"] + gain) and found["exact"]:
        said.append(
            f"With dust, light and multipoles in both models, its log Bayes factor is then "
            f"{mass_gain:.1f}."
        )
    return [*said, "It was tested only as a subhalo. Put it in the spec at that redshift, and run."]


def _other_limits(scan: Summary) -> list[str]:
    each = [
        f"{_amount(scan, least)} {PLANES[name]} (z = {plane['redshift']:.3g})"
        for name, plane in scan["planes"].items()
        if (least := plane["sensitivity"]["least"])
    ]
    return [f"Along the line of sight, the least limit is {' and '.join(each)}."] if each else []


def _explained(scan: Summary) -> list[str]:
    best = scan["candidates"][0]
    if not (found := scan["explanations"]):
        untried = "Dust was" if "light" in best["rivals"] else "Dust and unlensed light were"
        return [f"{untried} not tried, and can pass for a halo. A scan tries both by default."]
    return [explanations.verdict(found)]


def sentences(scan: Summary) -> list[str]:
    said = [s for each in scan["candidates"] if each["detected"] for s in _detected(scan, each)]
    if said:
        chi2 = scan["reduced_chi2"]
        said.append(f"With that mass in place χ²/N is {chi2:.2f}, and no check doubts the fit.")
    else:
        best, kind = scan["candidates"][0], _PROFILES[scan["profile"]]
        said.append(
            f"No {kind} halo is detected. The best candidate, at {_place(best)}, has a log Bayes "
            f"factor of {best['gain']:.1f} against a threshold of {scan['threshold']:.1f}, "
            f"{'and' if 'below_threshold' in best['objections'] else 'but'} {_why_not(best)}."
        )
    said += _explained(scan)
    for each in (c for c in scan["candidates"] if c["line_of_sight"] and not c["detected"]):
        said += [f"That takes the candidate at {_place(each)} as a subhalo.", *_freed(scan, each)]
    limits, other = scan["sensitivity"], "Another" if scan["candidates"][0]["detected"] else "One"
    if not scan["reliable"]:
        said.append("Do not trust this scan or its limits yet: its warnings say why.")
    elif limits["least"] is None:
        said.append("These data could not have shown a halo anywhere.")
    else:
        said.append(
            f"{other} would have been detected from a {MEASURES[scan['measure']]} of "
            f"{_amount(scan, limits['least'])} at the best place, and from "
            f"{_amount(scan, limits['median'])} over {limits['area_with_limit'] / 2:.2g} arcsec²."
        )
    return said + (_other_limits(scan) if scan["reliable"] else [])


def candidates(scan: Summary) -> Table:
    rows = [
        [
            _place(each),
            f"{each['gain']:.1f}" + (f" ± {each['gain_error']:.1f}" if each["exact"] else " (map)"),
            _false_alarm(scan, each),
            _beside(each["mass_gain"]),
            _beside(each["compact_gain"]),
            _beside(each["rivals"].get("finer_grid")),
            f"{each['flux'] / each['flux_error']:+.1f}σ",
            _SHAPES[each["shape"]] if each["detected"] else _why_not(each),
        ]
        for each in scan["candidates"]
    ]
    header = ["x, y (″)", "Δlog Z", "false alarm", "is it mass?", "is it compact?", "finer grid"]
    negative, left = scan["negative_peak"], scan["remaining_negative_peak"]
    note = (
        "Δlog Z is the log Bayes factor for the halo. ‘Is it mass?’ is the same with dust, light "
        "and multipoles in both models, and ‘is it compact?’ compares the halo with a random δψ. "
        f"A detection needs over {scan['threshold']:.1f} in "
        f"{'‘is it mass?’' if scan['explanations'] else 'Δlog Z'}, and over "
        f"{scan['rival_threshold']:.1f} on a finer grid. The best negative mass has a Δlog Z of "
        f"{negative['gain']:.1f} at {_place(negative)}"
    )
    note += "." if left == negative else f", and {left['gain']:.1f} in the last fit."
    return Table("candidates", "Subhalo candidates", [*header, "own light", "verdict"], rows, note)


def rivals(scan: Summary) -> Table:
    names = [name for name in _RIVALS if name != "finer_grid"]
    rows = [
        [_place(each), *(_beside(each["rivals"].get(name)) for name in names)]
        for each in scan["candidates"]
        if each["rivals"]
    ]
    header = ["x, y (″)", *(_RIVALS[name] for name in names)]
    return Table(
        "rivals", "Each candidate's Δlog Z with one alternative in both models", header, rows
    )


def _beside(gain: float | None) -> str:
    return "not run" if gain is None or math.isnan(gain) else f"{gain:z.1f}"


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


def lines_of_sight(scan: Summary) -> Table:
    freed = [each for each in scan["candidates"] if each["line_of_sight"]]
    lines = [each["line_of_sight"] for each in freed]
    rows = [
        [label, *(_with_error(line[name], line[f"{name}_error"]) for line in lines)]
        for name, label in {"redshift": "redshift", **_QUANTITIES}.items()
        if lines and name in lines[0]
    ]
    if lines:
        ends = ("{:.3f} to {:.3f}".format(*line["redshift_interval_95"]) for line in lines)
        rows.insert(1, ["redshift, 95%", *ends])
        rows.append(["probability of lying in front", *(f"{e['in_front']:.2f}" for e in lines)])
        rows.append(["Δlog Z against a subhalo", *(f"{line['gain']:+.1f}" for line in lines)])
    header = [_place(each) + ("" if each["detected"] else ", not detected") for each in freed]
    note = (
        "Medians and σ, under a prior that is uniform in redshift up to the source. x and y are "
        "where the halo is seen."
    )
    return Table("redshifts", "With the redshift free", ["", *header], rows, note)


def _with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def _area(limits: Summary, mass: float) -> float:
    pairs = zip(limits["masses"], limits["areas"], strict=True)
    return max((area for own, area in pairs if own <= mass), default=0.0)


def areas(scan: Summary) -> Table:
    limits, planes = scan["sensitivity"], scan["planes"]
    columns = [limits, *(plane["sensitivity"] for plane in planes.values())]
    masses = sorted({mass for each in columns for mass in each["masses"]})[::-_AREA_ROWS][::-1]
    rows = [[f"{mass:.3g}", *(f"{_area(each, mass):.2f}" for each in columns)] for mass in masses]
    header = [f"{MEASURES[scan['measure']]} ({UNITS[scan['unit']]})", "area (arcsec²)"]
    header += [f"{PLANES[name]}, z = {plane['redshift']:.3g}" for name, plane in planes.items()]
    note = f"Of {limits['searched_area']:.1f} arcsec² that were searched."
    return Table("sensitivity", "Where a halo would be detected", header, rows, note)


def all_tables(scan: Summary, psf: dict[str, float] | None = None) -> list[Table]:
    """`psf` is the gain of each band's PSF errors."""
    explained = explanations.all_tables(scan["explanations"], psf or {}, of_scan=True)
    tables = candidates(scan), *explained, rivals(scan), fitted(scan), lines_of_sight(scan)
    return [table for table in (*tables, areas(scan)) if table.rows]
