"""The search for subhalos in a finished fit: `verykool scan`.

`survey` compares the fit's compressed residuals with a halo of each of `families` at every place of
`lattice`. `false_alarm`, `spread` and `sensitivity` work in the same linear problem. `exact` fits
what looks promising, `candidates` judges it, and `stages` ties it together.
"""

from verykool.scan.stages import scan

__all__ = ["scan"]
