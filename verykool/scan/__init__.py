"""The search for subhalos in a finished fit: `verykool scan`.

`survey` compares the fit's compressed residuals with a halo of each of `families` at every place of
`lattice`. `false_alarm`, `spread` and `sensitivity` work in the same linear problem. `exact` fits
what looks promising, `candidates` judges it, and `stages` ties it together. `redshift` moves a
candidate along the line of sight, and `planes` gives the limits in front of the lens and behind it.
"""

from verykool.scan.stages import scan

__all__ = ["scan"]
