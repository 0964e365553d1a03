"""The spec's `point_source`: a quasar's images, and the delays between them."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from verykool.config.values import (
    Invalid,
    Length,
    Number,
    Offset,
    Parameter,
    Section,
    rectangular,
    unquoted,
)
from verykool.errors import suggest
from verykool.parameters import Domain, Values
from verykool.terms.images import OWNER

ROUGHLY = 0.03  # arcsec: the σ of the prior on a place that is given as [x, y]
MATCH = 0.3  # arcsec, within which a delay's row means an image
_CLEARLY = 3.0  # times nearer than the next image, which a row must be to one
_PLACE = Domain(unit="arcsec")
_SHEETS = {"kappa_ext": Domain(-1, 0.95), "mass_sheet": Domain(0.05, 2)}


def sheet_of(values: Values) -> float:
    """λ (1 − κ_ext). It leaves every image where it is, and multiplies the delays and σ²."""
    return values.get(f"{OWNER}.mass_sheet", 1.0) * (1 - values.get(f"{OWNER}.kappa_ext", 0.0))


class ImagePlace(Section):
    x: Parameter
    y: Parameter

    @classmethod
    def expand(cls, value: Any) -> Any:
        place = [unquoted(each) for each in value] if isinstance(value, list) else []
        if len(place) != 2 or not all(type(each) in (int, float) for each in place):
            raise Invalid("must be [x, y] in arcsec, or {x: ..., y: ...} with priors.")
        return {
            a: {"value": at, "normal": [at, ROUGHLY]} for a, at in zip("xy", place, strict=True)
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        for axis in (axis for axis in "xy" if getattr(self, axis).value is None):
            raise Invalid("needs a value, within a pixel or so of the image.", axis)
        return self

    @property
    def place(self) -> tuple[float, float]:
        return self.x.typical, self.y.typical


class Delay(Section):
    """In days after the first row's image. A row names its `image`, or gives its place."""

    image: Annotated[str, BeforeValidator(str)] | None = None
    x: Offset | None = None
    y: Offset | None = None
    delay: Number = 0.0
    error: Annotated[Number, Field(ge=0)] = 0.0

    def meant(self, places: Mapping[str, tuple[float, float]]) -> str:
        """The name of its image. Raises Invalid if that is not clear."""
        if self.image is not None:
            if self.image not in places:
                raise Invalid(f"no image is called '{self.image}'. {suggest(self.image, places)}.")
            return self.image
        if self.x is None or self.y is None:
            raise Invalid("needs x and y, or the name of its image.")
        apart = sorted((math.dist((self.x, self.y), at), name) for name, at in places.items())
        (nearest, name), (second, other) = apart[:2]
        where = f"({self.x:g}, {self.y:g})"
        if nearest > MATCH:
            listed = ", ".join(f"{n} at ({x:.2f}, {y:.2f})" for n, (x, y) in places.items())
            raise Invalid(
                f"{where} matches no image. The images are {listed}, in arcsec from the middle of "
                "the frame."
            )
        if second < _CLEARLY * nearest:
            raise Invalid(f"{where} matches both {name} and {other}. Give the place of one.")
        return name


def match_rows(rows: Sequence[Delay], places: Mapping[str, tuple[float, float]]) -> list[str]:
    """The image of each row. Raises Invalid, with the row as its key."""
    names: list[str] = []
    for number, row in enumerate(rows, 1):
        try:
            if (name := row.meant(places)) in names:
                raise Invalid(f"means {name}, as row {names.index(name) + 1} does. Remove one.")
            if number == 1 and (row.delay or row.error):
                raise Invalid("the others count from this image, so its delay and error are 0.")
        except Invalid as error:
            raise Invalid(str(error), f"row {number}") from None
        names.append(name)
    return names


def _image_names(images: Any) -> Any:
    if isinstance(images, list):
        images = {chr(ord("A") + k): image for k, image in enumerate(images[:26])}
    if not isinstance(images, Mapping):
        raise Invalid("must map a name to each image: {A: [1.1, 0.3], B: [-0.6, -0.4]}.")
    for name in images:
        if not (name.isascii() and name.isalnum() and len(name) <= 20):
            raise Invalid("an image's name takes up to 20 letters and digits.", name)
    return {str(name): image for name, image in images.items() if image is not None}


class PointSource(Section):
    images: Annotated[dict[str, ImagePlace], BeforeValidator(_image_names), Field(min_length=2)]
    astrometric_error: Length = 0.005
    masked_radius: Annotated[Number, Field(ge=0, le=10)] = 0.0
    delays: Annotated[list[Delay], Field(min_length=2)] | None = None
    delay_covariance: Annotated[list[list[Number]], BeforeValidator(rectangular)] | None = None
    kappa_ext: Parameter | None = None
    mass_sheet: Parameter | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for at, (given, domain) in self.parameters.items():
            given.check_within(domain, *at)
        places = list(self.places.items())
        for k, (name, place) in enumerate(places):
            for other in (other for other, at in places[:k] if math.dist(place, at) < 1e-3):
                raise Invalid(f"lies on {other}. Remove one.", "images", name)
        try:
            match_rows(self.delays or [], self.places)
        except Invalid as error:
            raise Invalid(f"{error.at[0]}: {error}", "delays") from None
        self._check_errors()
        return self

    def _check_errors(self) -> None:
        if self.delay_covariance is None:
            for number, row in enumerate((self.delays or [])[1:], 2):
                if not row.error > 0:
                    raise Invalid(f"row {number}: needs an error above 0, in days.", "delays")
            return
        count, matrix = len(self.delays or [0]) - 1, np.array(self.delay_covariance)
        if matrix.shape != (count, count):
            message = f"must be {count} by {count}: a row for each of `delays` after the first."
            raise Invalid(message, "delay_covariance")
        if not (np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0):
            raise Invalid("must be symmetric and positive definite, in days².", "delay_covariance")

    @property
    def places(self) -> dict[str, tuple[float, float]]:
        return {name: image.place for name, image in self.images.items()}

    @property
    def timed(self) -> list[str]:
        """The image of each row of `delays`."""
        return match_rows(self.delays or [], self.places)

    @property
    def covariance(self) -> np.ndarray:
        """Of the delays after the first."""
        errors = [row.error for row in (self.delays or [])[1:]]
        return np.array(self.delay_covariance or np.diag(np.square(errors)))

    @property
    def parameters(self) -> dict[tuple[str, ...], tuple[Parameter, Domain]]:
        """By their keys below `point_source`."""
        found: dict[tuple[str, ...], tuple[Parameter, Domain]] = {
            ("images", name, axis): (getattr(image, axis), _PLACE)
            for name, image in self.images.items()
            for axis in "xy"
        }
        return found | {
            (n,): (p, domain) for n, domain in _SHEETS.items() if (p := getattr(self, n))
        }
