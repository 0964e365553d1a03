"""Figures of a scan."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import LogLocator

from verykool.analysis import subhalos
from verykool.report import panels
from verykool.report.panels import Scale, raster, sheet
from verykool.report.scan import MEASURES, PLANES, UNITS
from verykool.results.result import Result
from verykool.results.scan import Scan

_RING = 0.14  # of θE: the radius of the circle about a candidate


def _map(axes: Axes, title: str, values: np.ndarray, result: Result, scale: Scale) -> None:
    scan = result.scan
    assert scan is not None
    axes.set_facecolor(panels.BLANK)
    panels.arcs(axes, result, "0.75")
    raster(axes, title, np.ma.masked_invalid(values), (scan.x, scan.y), scale)


def evidence(result: Result, scan: Scan) -> Figure:
    shown = {"A halo at each place": scan.evidence}
    later = not np.array_equal(scan.evidence, scan.remaining_evidence, equal_nan=True)
    halos = bool(scan.fitted) or not scan.explanations
    beside = f"with the {'halos' if halos else 'foreground'} in place"
    if later:
        shown[f"{'Another' if halos else 'A halo'}, {beside}"] = scan.remaining_evidence
    negative = "A negative mass, " + (beside if later else "as a check")
    shown[negative] = scan.remaining_negative_evidence
    top = max(2 * scan.threshold, *(float(np.nanmax(values)) for values in shown.values()))
    figure, (axes,) = sheet(1, len(shown))
    for panel, (title, values) in zip(axes, shown.items(), strict=True):
        _map(panel, title, values, result, Scale("log evidence ratio", panels.LIGHT, 0, top))
    for each in (candidate for candidate in scan.candidates if candidate.exact):
        style = "-" if each.detected else "--"
        circle = Circle((each.x, each.y), _RING * scan.host_radius, fill=False, linestyle=style)
        circle.set_color("cyan")
        axes[int(later and halos and not each.detected)].add_patch(circle)
    return figure


def _thin_labels(axes: Axes) -> None:
    """Over about one decade, matplotlib's minor labels would run into each other."""
    if 0.5 < np.ptp(np.log10(axes.get_xlim())) < 2:
        axes.xaxis.set_minor_locator(LogLocator(subs=(3,)))


def sensitivity(result: Result, scan: Scan) -> Figure:
    figure, ((where, area, noise),) = sheet(1, 3)
    name, limits = f"{MEASURES[scan.measure]} ({UNITS[scan.unit]})", subhalos.sensitivity(scan)
    logs = np.log10(scan.limit)
    known = logs[np.isfinite(logs)] if limits["least"] else np.log10(scan.prior_range)
    scale = Scale(f"log₁₀ {name}", f"{panels.ERROR}_r", known.min(), known.max())
    _map(where, "The least halo that would be detected", logs, result, scale)

    area.plot(limits["masses"], limits["areas"], "k")
    area.axhline(limits["searched_area"], color="0.5", linestyle=":", label="searched")
    area.set(xscale="log", xlabel=name, ylabel="area (arcsec²)", ylim=(0, None))
    area.set_title("Where it would be detected", fontsize=11)
    _thin_labels(area)
    area.legend(frameon=False, loc="upper left", bbox_to_anchor=(0, 0.94))

    gains = np.sort(scan.null_gains)
    noise.step(gains, np.arange(len(gains), 0, -1) / len(gains), "k", label="noise alone")
    noise.axvline(scan.threshold, color="C3", label="threshold")
    noise.set(yscale="log", xlabel="log Bayes factor", ylabel="fraction of draws above it")
    noise.set_title("False alarms", fontsize=11)
    noise.legend(frameon=False, loc="upper center")
    return figure


def along_the_line(result: Result, scan: Scan) -> Iterator[tuple[str, Figure]]:
    """The figures of `--free-redshift`, with their names."""
    if any(each.line_of_sight for each in scan.candidates):
        yield "redshifts", redshifts(scan)
    if scan.planes:
        yield "sightline", other_planes(result, scan)


def redshifts(scan: Scan) -> Figure:
    assert scan.redshifts is not None
    figure, (axes,) = sheet(1, 3)
    (lens, source), (gains, density, mass) = scan.redshifts, axes
    freed = [(each, each.line_of_sight) for each in scan.candidates if each.line_of_sight]
    for k, (each, line) in enumerate(freed):
        colour, z = f"C{k}", line.redshifts
        gains.plot(z, line.gains, ".-", color=colour)
        density.plot(line.grid, line.density, colour, label=f"({each.x:+.2f}, {each.y:+.2f})")
        mass.plot(z, line.masses, color=colour)
        mass.fill_between(z, line.masses_low, line.masses_high, color=colour, alpha=0.25, lw=0)
        ends = line.estimates["redshift"]
        mass.axvspan(ends.low_95, ends.high_95, color=colour, alpha=0.1, lw=0)
    titles = "Against a subhalo", "The redshift's posterior", "The mass at each redshift"
    for panel, title in zip(axes, titles, strict=True):
        panel.axvline(lens, color="0.5", linestyle=":", label="the lens")
        panel.set(xlabel="the halo's redshift", xlim=(0, source))
        panel.set_title(title, fontsize=11)
    gains.set(ylabel="log Bayes factor")
    density.set(ylabel="probability density", ylim=(0, None))
    density.legend(frameon=False)
    mass.set(ylabel=f"{MEASURES[scan.measure]} ({UNITS[scan.unit]})", yscale="log")
    return figure


def other_planes(result: Result, scan: Scan) -> Figure:
    figure, ((*maps, area),) = sheet(1, len(scan.planes) + 1)
    name = f"{MEASURES[scan.measure]} ({UNITS[scan.unit]})"
    logs = np.log10([plane.limit for plane in scan.planes.values()])
    known = logs[np.isfinite(logs)] if np.isfinite(logs).any() else np.log10(scan.prior_range)
    scale = Scale(f"log₁₀ {name}", f"{panels.ERROR}_r", known.min(), known.max())
    for panel, own, (key, plane) in zip(maps, logs, scan.planes.items(), strict=True):
        _map(panel, f"The limit {PLANES[key]}, z = {plane.redshift:.3g}", own, result, scale)
    for which, style in (("front", "C0"), (None, "k"), ("behind", "C3")):
        limits = subhalos.sensitivity(scan, which)
        area.plot(limits["masses"], limits["areas"], style, label=which or "subhalo")
    area.set(xscale="log", xlabel=name, ylabel="area (arcsec²)", ylim=(0, None))
    area.set_title("Where it would be detected", fontsize=11)
    _thin_labels(area)
    area.legend(frameon=False, loc="upper left")
    return figure
