"""What the user tells `init` of a lens that it would not find alone."""

import math
import re
from dataclasses import dataclass, field

from verykool.data.observation import Observation
from verykool.errors import InputError
from verykool.starter.inputs import Inputs
from verykool.starter.places import Place


@dataclass(frozen=True)
class Hints:
    """Places are in the frame. `images` are of one point of the source.

    `reach` is that of the arcs from `centre`, for a lens that is known to have no light of its own.
    `second` is the Einstein radius of a second source, and `second_images` are of one point of it.
    """

    centre: Place | None = None
    radius: float | None = None
    images: list[Place] = field(default_factory=list)
    reach: float | None = None
    second: float | None = None
    second_images: list[Place] = field(default_factory=list)


def check_radius(radius: float | None, observation: Observation, flag: str = "--radius") -> None:
    pixel = observation.pixel_scale
    least, most = 2 * pixel, max(observation.mask.shape) * pixel / 2
    if radius is not None and not least <= radius <= most:
        raise InputError(
            f"{flag} is {radius:g}, but this image can show a ring of {least:.3g}″ to "
            f"{most:.3g}″. Give the Einstein radius in arcsec."
        )


def read_hints(
    inputs: Inputs,
    radius: float | None,
    images: str | None,
    second: float | None = None,
    second_images: str | None = None,
) -> Hints:
    check_radius(second, inputs.observation, "--second-radius")
    check_radius(radius, inputs.observation)
    if second_images is not None and (images is None or second is not None):
        raise InputError(
            "--second-images needs the nearer source's --images too, and takes the place of "
            "--second-radius."
        )
    places, further = (
        _images(inputs, *each)
        for each in ((images, "--images"), (second_images, "--second-images"))
    )
    return Hints(inputs.centre, radius, places, second=second, second_images=further)


def _images(inputs: Inputs, text: str | None, flag: str) -> list[Place]:
    least = 4 * inputs.observation.pixel_scale
    places = [inputs.exposure.position(at, flag) for at in read_places(text, flag)]
    if places and max(math.dist(places[0], other) for other in places) < least:
        raise InputError(f"{flag}: these places are too close to be two images. Are they arcsec?")
    return places


def read_places(text: str | None, flag: str = "--images") -> list[Place]:
    if text is None:
        return []
    try:
        numbers = [
            float(word) for word in re.split(r"[\s,;()\[\]]+", text.replace("−", "-")) if word
        ]
    except ValueError:
        numbers = []
    if len(numbers) < 4 or len(numbers) % 2 or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"{flag}: cannot read '{text}'. Give x and y of two or more images, in arcsec from "
            'the middle of the image: "1.2 0.4 -0.6 -0.3".'
        )
    return list(zip(numbers[::2], numbers[1::2], strict=True))
