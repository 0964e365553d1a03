"""The words by which archives say what a plane of a FITS file holds.

docs/how-to/data.md lists the archives. A name may carry a band, as VIS_RMS does.
"""

import re
from typing import Any

NAMES = {
    "image": ("SCI", "SCIENCE", "IMAGE", "DATA", "BGSUB", "FLUX"),
    "sigma": ("ERR", "ERROR", "SIGMA", "RMS", "STD", "STDDEV"),
    "variance": ("VAR", "VARIANCE"),
    "weight": ("WHT", "WGT", "WEIGHT", "WEIGHTS", "IVAR", "INVVAR"),
    "noise": ("NOISE", "UNCERT"),  # of a kind that the name does not tell
    "mask": ("MASK", "MSK"),
    "flags": ("DQ", "FLG", "FLAG", "FLAGS", "MASKBITS"),
    "psf": ("PSF",),
    "context": ("CTX", "CON", "AREA", "SAMP", "TIME", "WCSDVARR", "D2IMARR"),
}
_ROLES = {name: role for role, names in NAMES.items() for name in names}
_WHOLE_NAMES = {
    **dict.fromkeys(("OVERSAMP", "OVERDIST", "DET_SAMP", "DET_DIST"), "psf"),  # STPSF (WebbPSF)
    **dict.fromkeys(("VAR_POISSON", "VAR_RNOISE", "VAR_FLAT"), "part"),  # JWST
    "STAT": "variance",  # MUSE
    "COMPRESSED_IMAGE": "",  # fpack's name for any plane that had none
}
_TYPE_CARDS = "EXTTYPE", "DES_EXT", "IMAGETYP", "IMTYPE"  # HSC and Rubin; DES; the Legacy Surveys
_DECLARED_NOISE = {
    "UTYPE": {  # astropy's CCDData
        "StdDevUncertainty": "sigma",
        "VarianceUncertainty": "variance",
        "InverseVariance": "weight",
    },
    "HDUCLAS3": {"RMSE": "sigma", "MSE": "variance", "INVMSE": "weight"},  # ESO
}


def text(cards: dict[str, Any], key: str) -> str:
    """A card's value as text; "" if it is absent or blank."""
    value = cards.get(key)
    return str(value).strip() if isinstance(value, str | int | float) else ""


def meaning(name: str) -> tuple[str, str]:
    """The role that a name gives a plane, or "", and the rest of the name."""
    if name in _WHOLE_NAMES:
        return _WHOLE_NAMES[name], ""
    words = re.split(r"[_.\- ]+", name)
    roles = [_ROLES[word] for word in words if word in _ROLES]
    # In SCI_ERR or PSF_IMAGE, the word for an image is the one that says less.
    role = next((r for r in reversed(roles) if r != "image"), "image" if roles else "")
    if role == "variance" and (inverse := {"INV", "INVERSE"} & set(words)):
        role, words = "weight", [word for word in words if word not in inverse]
    return role, "_".join(word for word in words if word not in _ROLES) if role else ""


def stated_types(headers: list[dict[str, Any]]) -> list[str]:
    """Each plane's type, by the first card that tells the planes of a file apart; or else "".

    A card that is the same in all of them was only copied along, as headers often are.
    """
    for key in _TYPE_CARDS:
        words = [text(cards, key).upper() for cards in headers]
        if len(set(words)) > 1 and any(meaning(word)[0] for word in words):
            return [word if meaning(word)[0] else "" for word in words]
    return [""] * len(headers)


def declared_noise(cards: dict[str, Any]) -> str:
    """sigma, variance or weight, if a card made for the purpose says which; or else ""."""
    kinds = (table.get(text(cards, key)) for key, table in _DECLARED_NOISE.items())
    return next(filter(None, kinds), "")


def band_names(cards: dict[str, Any], count: int) -> list[str]:
    """Of a cube's layers. They are all "" unless the header names each one differently."""
    choices = [
        [text(cards, f"{key}{k + first}") for k in range(count)]
        for key in ("BAND", "FILTER", "FILT")
        for first in (0, 1)
        if f"{key}{first + count}" not in cards and f"{key}{first - 1}" not in cards
    ]
    for listed in (text(cards, key) for key in ("BANDS", "FILTERS")):
        words = re.split(r"[,;\s]+", listed)
        choices.append(words if len(words) > 1 else list(listed))  # "g,r,z" or "grz"
    for names in choices:
        if all(names) and len(names) == len({name.upper() for name in names}) == count:
            return names
    return [""] * count
