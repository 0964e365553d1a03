"""The kinds of value that specs are made of."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_serializer,
    model_validator,
)

from verykool.config.reader import NUMBER
from verykool.errors import suggest
from verykool.parameters import Domain, Parametric
from verykool.sampling import priors

PRIORS = {"uniform": priors.Uniform, "log_uniform": priors.LogUniform, "normal": priors.Normal}


class Invalid(ValueError):
    """A complaint about the keys `at`, below the section being checked."""

    def __init__(self, message: str, *at: str) -> None:
        super().__init__(message)
        self.at = at


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise Invalid("must be a number, not true or false.")
    return value


def to_path(text: Any) -> Path:
    if not isinstance(text, str | Path) or not str(text):
        raise Invalid("must be the path of a file. Quote a name that looks like a number.")
    return (getattr(text, "folder", Path()) / os.path.expanduser(text)).absolute()


def split_hdu(name: Any) -> tuple[Any, str | None]:
    """`f.fits[SCI]` as the file and its plane, unless a file has that very name."""
    match = isinstance(name, str | Path) and re.fullmatch(r"(.+)\[([^][/]+)\]", str(name))
    if not match or os.path.lexists(to_path(name)):
        return name, None
    return getattr(name, "folder", Path()) / os.path.expanduser(match[1]), match[2].strip()


def unquoted(value: Any) -> Any:
    """The number that some text spells, or else the value as it is."""
    if isinstance(value, str) and NUMBER.fullmatch(value.strip()):
        return float(value)
    return value


def numbers(count: int) -> BeforeValidator:
    def check(value: Any) -> Any:
        if not isinstance(value, list | tuple) or len(value) != count:
            longer = isinstance(value, list) and len(value) > count
            hint = " Is there a decimal comma? Write 0.9, not 0,9." if longer else ""
            raise Invalid(f"must be {count} numbers in square brackets.{hint}")
        return value

    return BeforeValidator(check)


def rectangular(value: Any) -> Any:
    rows = isinstance(value, list) and all(isinstance(row, list) for row in value)
    if not (rows and len({len(row) for row in value}) == 1 and value[0]) or any(
        type(unquoted(number)) not in (int, float) for row in value for number in row
    ):
        raise Invalid("must be rows of numbers of equal length, as [[0, 0.2, 0], [0.2, 1, ...")
    return value


def one_of(*words: str) -> BeforeValidator:
    return BeforeValidator(lambda value: choose(value, words))


def choose(value: Any, words: Any, *at: str) -> str:
    word = str(value).strip().lower()
    if word not in words:
        raise Invalid(f"'{value}' is not known. {suggest(word, words)}.", *at)
    return word


Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Length = Annotated[Number, Field(ge=1e-9, le=1e6)]
Offset = Annotated[Number, Field(ge=-1e6, le=1e6)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]
Pair = Annotated[tuple[Number, Number], numbers(2)]
Position = Annotated[tuple[Offset, Offset], numbers(2)]
FilePath = Annotated[Path, BeforeValidator(to_path)]


class Section(BaseModel):
    """An immutable mapping whose unknown keys are errors. A null counts as left out."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def expand(cls, value: Any) -> Any:
        """The mapping that a short form stands for."""
        return value

    @classmethod
    def valid_keys(cls, given: Mapping[str, Any]) -> list[str]:
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, value: Any) -> Any:
        value = value if isinstance(value, dict | cls) else cls.expand(value)
        if isinstance(value, cls):
            return value
        if not isinstance(value, dict):
            raise Invalid(f"must be a mapping, with keys from: {', '.join(cls.model_fields)}.")
        valid = cls.valid_keys(value)
        for key in value:
            if key not in valid:
                raise Invalid(f"unknown key. {suggest(key, valid)}.", key)
        given = {key: item for key, item in value.items() if item is not None}
        if "hdu" in valid and "file" in given:
            given["file"], hdu = split_hdu(given["file"])
            if hdu and str(given.setdefault("hdu", hdu)).upper() != hdu.upper():
                raise Invalid(f"the file's name asks for [{hdu}]. Give the plane once.", "hdu")
        return given


class File(Section):
    file: FilePath
    hdu: Annotated[Any, BeforeValidator(lambda hdu: hdu if type(hdu) is int else str(hdu))] = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value}


class Parameter(Section):
    """A number, a value with a prior, or the name of another parameter that it follows."""

    value: Number | None = None
    uniform: Pair | None = None
    log_uniform: Pair | None = None
    normal: Pair | None = None
    same_as: str | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, list):
            raise Invalid("must be a number, or a prior such as {value: 1, uniform: [0, 2]}.")
        value = unquoted(value)
        named = isinstance(value, str) and "." in value[1:] and value[0] not in "+-0123456789"
        return {"same_as" if named else "value": value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [key for key in PRIORS if getattr(self, key)]
        if len(given) + bool(self.same_as) > 1:
            raise Invalid(f"give only one of {', '.join(PRIORS)} and same_as.")
        if not given and self.value is None and not self.same_as:
            raise Invalid("needs a value or a prior, as {value: 1, uniform: [0, 2]}.")
        if self.normal and not self.normal[1] > 0:
            raise Invalid("is [mean, sigma], and sigma must be above 0.", "normal")
        if ends := self.uniform or self.log_uniform:
            if ends[0] > ends[1]:
                raise Invalid(f"its ends are swapped. Write [{ends[1]:g}, {ends[0]:g}].", *given)
            if not 0 < ends[1] - ends[0] < math.inf:
                raise Invalid("needs two different ends. A bare number fixes it.", *given)
        if self.log_uniform and self.log_uniform[0] <= 0:
            raise Invalid("needs ends above 0: give the values, not their logarithms.", *given)
        return self

    @model_serializer(mode="wrap")
    def _shorten(self, handler: Any) -> Any:
        full = {key: value for key, value in handler(self).items() if value is not None}
        return self.same_as or (self.value if list(full) == ["value"] else full)

    @property
    def prior_given(self) -> bool:
        return bool(self.uniform or self.log_uniform or self.normal)

    @property
    def ends(self) -> tuple[float, float]:
        """Of the values that it takes in practice."""
        if self.normal:
            return self.normal[0] - 4 * self.normal[1], self.normal[0] + 4 * self.normal[1]
        known = (-math.inf, math.inf) if self.value is None else (self.value, self.value)
        return self.uniform or self.log_uniform or known

    @property
    def lowest(self) -> float:
        return self.ends[0]

    @property
    def highest(self) -> float:
        return self.ends[1]

    @property
    def typical(self) -> float:
        """Its value, or else the middle of its prior."""
        return sum(self.ends) / 2 if self.value is None else self.value

    def check_within(self, domain: Domain, *at: str) -> None:
        if domain.setting and (self.prior_given or self.same_as):
            raise Invalid("shapes the model and cannot be sampled. Give a bare number.", *at)
        if self.value is not None and self.value not in domain:
            raise Invalid(f"is {self.value:g} but must be {str(domain).strip()}.", *at)
        ends = self.uniform or self.log_uniform or (self.normal and self.normal[:1]) or ()
        if not all(domain.low <= end <= domain.high for end in ends):
            raise Invalid(f"its prior reaches past what it can be: {domain}. Narrow it.", *at)

    def prior(self, domain: Domain) -> priors.Prior | None:
        if self.normal:
            return priors.Normal(*self.normal, domain.low, domain.high)
        if self.log_uniform:
            return priors.LogUniform(*self.log_uniform)
        if not self.uniform:
            return None
        low, high = self.uniform
        if domain.period and high - low >= domain.period * (1 - 1e-9):
            # More than one period would only repeat every mode.
            middle = (low + high) / 2
            if self.value is not None and abs(self.value - middle) > domain.period / 2:
                middle = min(max(self.value, low + domain.period / 2), high - domain.period / 2)
            return priors.Periodic(middle - domain.period / 2, middle + domain.period / 2)
        return priors.Uniform(low, high)


class Component(Section):
    """A `type` from `table`, with the parameters which that type declares."""

    model_config = ConfigDict(frozen=True, extra="allow")
    __pydantic_extra__: dict[str, Parameter]
    table: ClassVar[Mapping[str, Parametric]]
    extra_domains: ClassVar[Mapping[str, Domain]] = {}

    type: Annotated[str, BeforeValidator(lambda word: str(word).strip().lower())]

    @classmethod
    def valid_keys(cls, given: Mapping[str, Any]) -> list[str]:
        if given.get("type") is None:
            raise Invalid(f"needs a type: {', '.join(cls.table)}.")
        declared = cls.table[choose(given["type"], cls.table, "type")].parameters
        return [*cls.model_fields, *declared, *cls.extra_domains]

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.__pydantic_extra__
        for name, domain in self.domains.items():
            if name not in given and domain.default is None:
                raise Invalid(f"type {self.type} needs '{name}'. Add it.")
            given[name] = given.pop(name, Parameter.model_construct(value=domain.default))
            given[name].check_within(domain, name)
        for name in given.keys() - self.domains.keys():
            raise Invalid(f"does not go with the others: {', '.join(self.domains)}.", name)
        return self

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self.__pydantic_extra__

    @property
    def domains(self) -> Mapping[str, Domain]:
        return {**self.table[self.type].domains(numbers_of(self)), **self.extra_domains}


def numbers_of(component: Component) -> dict[str, float]:
    """The parameters that have a value."""
    return {name: p.value for name, p in component.parameters.items() if p.value is not None}
