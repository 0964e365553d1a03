"""What each column of a table of visibilities holds, and in which unit."""

import math
import re
import unicodedata
from dataclasses import dataclass

from verykool.core.tables.cells import Heading
from verykool.errors import InputError

PLAIN_ORDER = "u", "v", "real", "imaginary", "weight"
NOISE_POWERS = {"weight": -2, "sigma": 1, "variance": 2}  # each is σ to this power

_SPELLINGS = {
    "u": "u uu ucoord uwave ulambda",
    "v": "v vv vcoord vwave vlambda",
    "w": "w ww wcoord wwave wlambda",
    "real": "real re rea reals vreal vre visre visreal revis realvis rev vr",
    "imaginary": "imaginary imag im img imags vimag vim visim visimag imvis imagvis imv vi",
    "amplitude": "amplitude amp ampl visamp",
    "phase": "phase pha phs phi visphase",
    "weight": "weight weights wt wts wgt wgts wght wei ivar invvar",
    "sigma": "sigma sigmas sig σ error errors err rms noise std stdev stddev sd unc uncertainty",
    "variance": "variance var",
    "flag": "flag flags flagged",
    "frequency": "frequency frequencies freq freqs nu ν",
    "wavelength": "wavelength lambda λ wle",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
_FILLERS = {"vis", "visibility", "visibilities", "data", "obs", "part", "coord", "of", "in", "i"}
_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "m": 1e6, "mega": 1e6, "g": 1e9, "giga": 1e9}
# Case is ignored: nobody means mλ or MJy.
WAVELENGTHS = {
    prefix + word: factor
    for prefix, factor in _PREFIXES.items()
    for word in ("λ", "lambda", "lambdas", "lam", "wavelength", "wavelengths", "wav")
} | {"kl": 1e3, "ml": 1e6, "1/rad": 1.0, "rad-1": 1.0, "rad^-1": 1.0}
METRES = dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0)
METRES |= {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "s": 299_792_458.0, "ns": 0.299_792_458}
JANSKYS = {"jy": 1.0, "jansky": 1.0, "mjy": 1e-3, "ujy": 1e-6, "μjy": 1e-6, "microjy": 1e-6}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
RADIANS = dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180)
RADIANS |= dict.fromkeys(("rad", "radian", "radians"), 1.0)
_USUAL = "lambda klambda Mlambda m mm Jy mJy uJy Hz GHz deg rad"  # for messages
_UNITS = WAVELENGTHS | METRES | JANSKYS | HERTZ | RADIANS


@dataclass(frozen=True)
class Column:
    index: int
    role: str
    text: str = ""
    unit: str = ""

    def factor(self, units: dict[str, float], where: str, default: str = "") -> float:
        """What multiplies the column to give wavelengths, metres, Jy, Hz or radians."""
        if (unit := self.unit or default) not in units:
            usual = (name for name in _USUAL.split() if name.lower() in units)
            said = f"is in '{unit}'" if unit else "has no unit"
            raise InputError(
                f"{where}: the column '{self.text}' {said}. Put one of these in brackets after "
                f"its heading: {', '.join(usual)}."
            )
        return units[unit]


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text.lower())


def role_of(name: str) -> str | None:
    """`vis_re` and `Re(V)` are real, `u_klambda` is u, and `re_err` is sigma."""
    first, *others = _words(name) or [""]
    words = [first, *(word for word in others if word not in _UNITS)]
    if not all(word in _ROLES or word in _FILLERS | {"inv", "inverse"} for word in words):
        return None
    roles = {_ROLES[word] for word in words if word in _ROLES}
    if noise := roles & set(NOISE_POWERS):
        squared = "variance" in noise or name.endswith("2")
        if name.startswith(("1/", "inv")) or name.endswith(("^_2", "**_2")):
            return "weight" if squared else None
        if roles & {"u", "phase", "frequency"}:
            return None
        return "weight" if "weight" in noise else "variance" if squared else "sigma"
    roles -= {"v"} if len(roles) > 1 else set()  # V, the visibility
    return roles.pop() if len(roles) == 1 else None


def _unit(heading: Heading, role: str) -> str:
    """In lower case, with no spaces. That of a weight or a variance is the unit of its σ."""
    unit = re.sub(r"[\s_]|(?<=[a-z])-(?=[a-zλ])", "", unicodedata.normalize("NFKC", heading.unit))
    unit = unit.lower()
    if unit in ("", "v", "vis"):  # as in Re(V)
        unit = next((word for word in _words(heading.name)[1:] if word in _UNITS), "")
    if role in ("weight", "variance"):
        if unit in JANSKYS and JANSKYS[unit] != 1:
            return f"{unit}, with no power"  # it may be meant for the columns before it too
        # 1/Jy², Jy^-2 and 1/σ² all say the same. A weight in 1/Jy is left to be refused.
        flux = re.fullmatch(r"(?:1?/)?\(?([a-zμ]*jy)\)?[\^*({]*[-−]?2[)}]?", unit)
        return flux[1] if flux else unit if "jy" in unit else ""
    return unit.removesuffix("/beam")


def named_columns(headings: list[Heading]) -> list[Column]:
    """Those whose headings are known."""
    roles = [role_of(each.name) for each in headings]
    for k, role in enumerate(roles):
        # `w` is the baseline's third axis beside u or v, and is short for weight elsewhere.
        beside = {*roles[max(k - 1, 0) : k + 2]} & {"u", "v"}
        if role == "w" and not beside and not set(roles) & set(NOISE_POWERS):
            roles[k] = "weight"
    return [column_of(headings, k, role) for k, role in enumerate(roles) if role]


def column_of(headings: list[Heading], index: int, role: str) -> Column:
    return Column(index, role, headings[index].text, _unit(headings[index], role))


def contradicts_plain_order(remarks: str) -> bool:
    """Whether prose above a table with no headings lists other columns, or gives them units."""
    words = _words(remarks)
    places = [k for k, word in enumerate(words) if word in _ROLES and word not in _UNITS]
    # The V of Re(V) names no column.
    places = [k for k in places if words[k] != "v" or words[k - 1] not in ("re", "im")]
    for j in range(len(places) - 4):
        roles = tuple(_ROLES[words[k]] for k in places[j : j + 5])
        if roles[:2] == ("u", "v") and len(set(roles)) == 5:
            units = {word for word in words[places[j] : places[j + 4]] if word in _UNITS}
            scaled = any((WAVELENGTHS | JANSKYS).get(unit) != 1 for unit in units - {"s"})
            return scaled or roles not in (PLAIN_ORDER, (*PLAIN_ORDER[:4], "w"))
    return False
