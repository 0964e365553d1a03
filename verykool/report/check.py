"""What a spec will fit, and what that will cost, before it is run."""

import io
import time
from collections.abc import Callable
from itertools import cycle
from pathlib import Path

import numpy as np

from verykool.analysis import critical
from verykool.config.spec import Spec
from verykool.core.diagnostics import message_of
from verykool.core.files import writable_folder, write_atomically
from verykool.data.inputs import protect_inputs
from verykool.errors import InputError, NumericalError
from verykool.lens.tracing import trace
from verykool.model import Model, cost
from verykool.model.guard import Guard
from verykool.report import panels
from verykool.report.tables import Table
from verykool.run.sample import choose_sampler

# Calls for each free parameter, as met on the paper's models. They vary by a factor of two.
_CALLS = {"laplace": 30, "importance": 450, "nautilus": 2500, "multinest": 5000}


def check_spec(spec: Spec, jobs: int, output: Path, warn: Callable[[str], None]) -> Table:
    if output.suffix.lower() not in (".png", ".pdf") or output.is_dir():
        raise InputError(f"-o {output}: give a file that ends in .png or .pdf.")
    for band in spec.each_band:
        protect_inputs(band.data, output)
    model = Model(spec)
    for diagnostic in model.diagnostics + Guard(model).diagnose(model.point()):
        warn(message_of(diagnostic))
    sampler = choose_sampler(spec, lambda message: None) if model.priors else "none"
    jobs = 1 if sampler in ("none", "multinest") else jobs
    cost.refuse_if_too_big(model.size, jobs)
    try:
        log_p, seconds = model.log_evidence(), _seconds_per_call(model)
    except NumericalError as error:
        raise InputError(
            f"At the spec's values the inversion fails: {error}. Check the lens and lambda."
        ) from None
    writable_folder(output.parent)
    write_atomically(output, _picture(model, output.suffix[1:].lower()))
    size, calls = model.size, _CALLS.get(sampler, 0) * len(model.priors) + 1
    minutes = (calls * seconds / jobs + 10) / 60
    rows = [
        ["fitted pixels", f"{size.pixels:,}"],
        ["rays", f"{size.rays:,}"],
        ["source unknowns", f"{size.source:,}"],
        ["δψ nodes", f"{size.dpsi:,}"],
        ["free parameters", str(len(model.priors))],
        ["log P at the spec's values", f"{log_p:.2f}"],
        ["time for one call", f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.1f} s"],
        ["sampler", sampler],
        [
            f"time with {jobs} job(s)",
            f"about {minutes:.1f} min" if minutes < 120 else f"about {minutes / 60:.0f} h",
        ],
        ["memory", f"about {cost.total_memory(size, jobs) / 1e9:.1f} GB"],
    ]
    return Table(
        "check",
        "The spec is valid",
        ["quantity", "value"],
        rows,
        "The time is good to a factor of two or three.",
    )


def _seconds_per_call(model: Model) -> float:
    """With every free parameter changed, as it will be in the run."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 2:
        values = {}
        for name, prior in model.priors.items():
            unit = np.clip(prior.to_unit(np.array(model.defaults[name])), 0.01, 0.99)
            values[name] = float(prior.from_unit(unit + 1e-4 * (len(times) + 1)))
        if not values:
            model.inversions.forget()
        began = time.perf_counter()
        model.log_evidence(values)
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def _picture(model: Model, kind: str) -> bytes:
    """A row for each band, whose image plane is drawn in its own frame."""
    figure, rows = panels.sheet(len(model.bands), 3, 5.6, 4.7)
    for k, axes in enumerate(rows):
        _draw_band(axes, model, k)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def _draw_band(axes: np.ndarray, model: Model, k: int) -> None:
    band, point = model.bands[k], model.point().bands[k]
    observation, placed = band.observation, band.dataset.registration.moved(point.offset)

    def in_frame(curve: np.ndarray) -> np.ndarray:
        return np.column_stack(placed.inverse(*np.transpose(curve)))

    mask, sigma = observation.mask, observation.sigma[observation.mask]
    box, where = panels.around_mask(mask, observation.pixel_scale, int(np.sqrt(mask.sum()) / 4) + 3)
    stretched = np.arcsinh(observation.image[box] / np.median(sigma) / 2)
    scale = panels.positive("asinh(data / 2σ)", stretched)
    title = f"{band.spec.name} {'Cleaned image' if observation.visibilities else 'Data'} and mask"
    panels.raster(axes[0], title.strip(), stretched, where, scale)
    panels.outline(axes[0], mask[box], where, "cyan")
    arcs = np.full(mask.shape, np.nan)
    arcs[mask] = band.lensed
    scale = panels.positive(panels.BRIGHTNESS, arcs[mask])
    title = "Arcs, critical curves and vertices" + "; δψ grid" * bool(model.perturbation and not k)
    panels.raster(axes[1], title, arcs[box], where, scale)
    axes[1].set_facecolor("0.6")
    for source, colour in zip(band.sources.each, cycle(("w", "orange", "yellow"))):
        axes[1].plot(*source.vertices, ".", color=colour, markersize=1.2)
    for _, p in point.points:
        axes[0].plot(p["x0"], p["y0"], "+", color="lime")
    corners = placed(*np.meshgrid(*np.reshape(panels.edges(*where), (2, 2))))
    across = (np.linspace(axis.min(), axis.max(), 300) for axis in corners)
    curves = critical.critical_curves(point.tracer.masses, *across)
    panels.lines(axes[1], [in_frame(curve) for curve in curves], "cyan", bold=True)
    if not k and (field := model.perturbation):
        x, y = field.grid.x, field.grid.y
        axes[1].vlines(x, y[0], y[-1], "lime", linewidth=0.25)
        axes[1].hlines(y, x[0], x[-1], "lime", linewidth=0.25)
    if model.spec.positions:
        axes[1].plot(*in_frame(np.array(model.spec.positions.images)).T, "x", color="lime")
    rays = np.column_stack(
        trace(point.tracer.masses, *placed(*(a[mask] for a in observation.coordinates)))
    )
    order = np.argsort(arcs[mask])
    axes[2].scatter(*rays[order].T, 9, arcs[mask][order], linewidths=0, **scale.style)
    for plane in model.inversions.each[k].geometry(point).planes[:1]:
        axes[2].plot(*plane.grid.points.T, ".", color="w", markersize=1.2)
    axes[2].set_facecolor("0.6")
    view = panels.square_about(np.quantile(rays, [0.05, 0.95], axis=0))
    panels.finish(axes[2], "The same, traced with the spec's values", view, scale)
    panels.lines(axes[2], critical.caustics(point.tracer.masses, curves), "cyan")
