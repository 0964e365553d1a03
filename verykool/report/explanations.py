"""Mass, light, dust or multipoles, in sentences and tables. `found` is a summary's explanations."""

import math
from collections import Counter

from verykool.report.tables import Summary, Table

NAMES = {"dust": "dust", "light": "unlensed light", "multipoles": "multipoles"}
_COLOURS = "mass has no colour, while dust reddens the arcs and a galaxy has a colour of its own"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _others(found: Summary) -> str:
    return _listed([NAMES[kind] for kind in found["alternatives"]]) or "the other explanations"


def verdict(found: Summary) -> str:
    """The plain sentence and, where the data cannot decide, what would."""
    if found["verdict"] == "mass":
        counts = Counter(patch["kind"] for patch in found["with_mass"]).items()
        beside = _listed([f"{n} patch{'es' * (n > 1)} of {NAMES[kind]}" for kind, n in counts])
        said = "These residuals need mass: dust, unlensed light and multipoles do not explain them."
        return said + f" The fit has {beside} beside it." * bool(beside)
    if found["verdict"] == "smooth":
        return "The smooth lens is enough: it needs no mass, dust, unlensed light or multipoles."
    if found["verdict"] == "not_mass":
        mass = "a random δψ or a halo" if found["alternatives"] == ["multipoles"] else "mass"
        return f"These residuals are better explained by {_others(found)} than by {mass}."
    if found["verdict"] == "random_dpsi":
        gain = found["gains"]["dpsi"] - found["gains"]["others"]
        return (
            f"These residuals may be spread-out mass: a random δψ raises log Z by {gain:.1f} with "
            "dust, unlensed light and multipoles in both models. A joint fit (init --dpsi) tests "
            "that."
        )
    if found["verdict"] == "unconfirmed":
        return "Dust, unlensed light and multipoles do not explain these residuals away."
    if found["verdict"] == "not_measured":
        return "The explanations of these residuals could not be compared."
    return _undecided(found)


def _undecided(found: Summary) -> str:
    if found["alternatives"] == ["multipoles"]:
        return (
            "These data cannot tell perturbing mass from multipoles of the galaxy. Neither has a "
            "colour, so deeper or sharper data would decide, and another band would not."
        )
    if len(found["bands"]) == 1:
        return (
            f"One band cannot tell mass from {_others(found)} here. A second band, far from this "
            f"one in wavelength, could: {_COLOURS}."
        )
    said = f"These bands cannot tell mass from {_others(found)}."
    if "dust" in found["alternatives"] and not found["extinction_law"]:
        return f"{said} The dust's colour was left free: give each band a data.wavelength."
    return f"{said} Deeper data could, or a band far from these in wavelength: {_COLOURS}."


def psf_gains(summary: Summary) -> dict[str, float]:
    """Of each band whose PSF's errors were fitted, from a whole result's summary."""
    bands = (summary["bands"] or {"": summary}).items()
    errors = {name: band["psf"] and band["psf"]["errors"] for name, band in bands}
    return {name: own["gain"] for name, own in errors.items() if own}


def _shown(gain: float | None) -> str:
    return "not run" if gain is None else f"{gain:+z.1f}" if math.isfinite(gain) else "not measured"


def _gains(found: Summary, mass: str, psf: dict[str, float]) -> list[list[str]]:
    gains = found["gains"]
    labels = {"mass": mass, **NAMES, "others": "dust, light and multipoles together"}
    labels["all"] = f"{mass} with those three"
    labels |= {"dpsi": "a random δψ with those three"} if "dpsi" in gains else {}
    rows = [[label, _shown(gains.get(key))] for key, label in labels.items()]
    both = gains["all"] - gains["others"] if {"all", "others"} <= gains.keys() else None
    rows.append(["is there mass? (mass_gain)", _shown(both)])
    own = ([f"errors of the PSF{f' in {n}' * bool(n)}", _shown(gain)] for n, gain in psf.items())
    return [*rows, *own]


def _patches(found: Summary) -> list[list[str]]:
    same = found["with_mass"] == found["without_mass"]  # as in a scan that has fitted no halo
    return [
        [
            NAMES[p["kind"]],
            key.replace("_", " "),
            f"({p['x']:+z.2f}, {p['y']:+z.2f})",
            f"{p['sigma']:.2f}",
            f"{p['q']:.2f}",
            f"{p['theta']:z.0f}" if p["q"] < 1 else "",
            ", ".join(f"{amount:.3g}" for amount in p["amounts"]),
        ]
        for key in ("without_mass", "with_mass")[: 1 if same else 2]
        for p in found[key]
    ]


def of_fit(summary: Summary) -> list[Table]:
    """Those of a joint fit, from a whole result's summary."""
    return all_tables(summary["dpsi"] and summary["dpsi"]["explanations"], psf_gains(summary))


def all_tables(found: Summary | None, psf: dict[str, float], of_scan: bool = False) -> list[Table]:
    """`psf` is the gain of each band's PSF errors."""
    if not found:
        return []
    prefix, mass = ("scan_", "halos") if of_scan else ("", "δψ")
    note = (
        "Each is against the smooth lens, at its own best point and under the same source weights. "
        "mass_gain is the difference that mass makes with the others in both models."
    )
    if psf:
        note += " Every model corrects the PSF. Its row is the fit's gain over the PSF as given."
    title = "Explanations of the residuals" + " in the scan" * of_scan
    header = ["explanation", "log Bayes factor"]
    gains = Table(f"{prefix}explanations", title, header, _gains(found, mass, psf), note)
    bands = ", ".join(found["bands"])
    header = ["patch", "model", "x, y (″)", "σ (″)", "q", "angle from x (deg)"]
    header.append("amount" + f" in {bands}" * bool(bands))
    note = "An amount is the light's flux in the image's unit, or the dust's central optical depth."
    title = "Patches of light and dust" + " in the scan" * of_scan
    patches = Table(f"{prefix}patches", title, header, _patches(found), note)
    return [table for table in (gains, patches) if table.rows]
