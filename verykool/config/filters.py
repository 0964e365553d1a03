"""A filter's wavelength from its name, to the few per cent that dust's colour needs."""

import re
from typing import Annotated

from pydantic import Field

from verykool.config.values import Number

SHORTEST, LONGEST = 0.05, 1000.0  # microns
Wavelength = Annotated[Number, Field(ge=SHORTEST, le=LONGEST)]

_LETTERS = {"u": 0.36, "g": 0.48, "r": 0.63, "i": 0.77, "z": 0.90, "y": 1.0, "vis": 0.72}
_LETTERS |= {"b": 0.44, "v": 0.55, "j": 1.25, "h": 1.65, "k": 2.2, "ks": 2.15}
_SURVEY = re.compile(r"(?i)^(hsc|sdss|des|decam|lsst|ps1|nir|nisp)[-_ ]")
# A number from 200 to 999 is in nanometres, but for these filters of JWST and NICMOS.
_INFRARED = re.compile(
    r"F(200W|205W|210M|212N|222M|250M|277W|300M|322W2|323N|335M|356W|360M|380M|405N|430M|444W"
    r"|460M|466N|470N|480M|560W|770W)"
)
_BOTH = "F410M"  # 0.41 microns on HST, and 4.1 on JWST
# These pass all light beyond the wavelength in their names. The values are their pivots.
_LONG_PASS = {"F200LP": 0.50, "F350LP": 0.59, "F600LP": 0.75, "F850LP": 0.91}


def filter_wavelength(name: str) -> float | None:
    """In microns, for names such as F814W, F444W, i and HSC-G. None for any other."""
    if numbered := re.search(r"(?<![A-Z0-9])F(\d{3,4})(W2?|[MNX]|LP)(?![A-Z0-9])", name.upper()):
        if numbered[2] == "LP":
            return _LONG_PASS.get(numbered[0])
        number = int(numbered[1])
        if numbered[0] == _BOTH or not 50 < number < 3000:
            return None
        in_nanometres = 200 <= number < 1000 and not _INFRARED.fullmatch(numbered[0])
        return number / (1000 if in_nanometres else 100)
    letter = re.split(r"[ .]", _SURVEY.sub("", name.strip()))[0]
    return _LETTERS.get(letter.lower())
