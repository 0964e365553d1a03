"""The report's sentences on the sources: their distances, magnifications, sizes and colours."""

from itertools import pairwise

from verykool.report.tables import Summary, stated, with_error


def sentences(summary: Summary) -> list[str]:
    names, said = summary["sources"], []
    for name in names:
        subject = "The source" if len(names) == 1 else f"The source ‘{name}’"
        said += [_distance(summary, name, subject), _light(summary, name, subject)]
        said += [_colours(summary, name, subject)]
    return [sentence for sentence in said if sentence]


def _distance(summary: Summary, name: str, subject: str) -> str:
    if f"{name}.inverse_beta" not in summary["properties"]:
        return ""
    given, inverse = summary["parameters"][f"{name}.beta"], f"{name}.inverse_beta"
    beta = with_error(given) if "mean" in given else f"{given['map']:.4g}"
    said = f"{subject} has β = {beta}, or 1/β = {stated(summary, inverse, digits=4)}"
    if summary["properties"][inverse]["error"]:
        return f"{said}. β is the first source's deflection over this source's."
    return f"{said}, which the spec sets and the fit does not measure."


def _light(summary: Summary, name: str, subject: str) -> str:
    each = []
    for band in summary["bands"] or [""]:
        own = f"{band}.{name}" if band else name
        if f"{own}.flux" in summary["properties"]:
            each.append(
                f"{f'in {band} ' * bool(band)}is magnified "
                f"{stated(summary, f'{own}.magnification')} times, with a half-light radius of "
                f"{stated(summary, f'{own}.half_light_radius')}″"
            )
    return f"{subject} {'; that '.join(each)}." if each else ""


def _colours(summary: Summary, name: str, subject: str) -> str:
    each = [
        f"{one} − {other} = {stated(summary, key)}"
        for one, other in pairwise(summary["bands"])
        if (key := f"{name}.colour_{one}_{other}") in summary["properties"]
    ]
    return f"{subject} has {' and '.join(each)} (AB), in one aperture." if each else ""
