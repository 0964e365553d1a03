"""The search for subhalos in a finished fit: `verykool scan`.

`linear` makes the fit's residuals into a few hundred numbers, and `survey` compares those with a
halo of each of `families` at every place of `lattice`. `false_alarm`, `rivals` and `sensitivity`
work in the same linear problem. `exact` fits what looks promising, and `stages` ties it together.
"""

from verykool.scan.stages import scan

__all__ = ["scan"]
