"""What can mimic mass: patches of unlensed light, patches of dust on the arcs, and multipoles.

`parts` has their images and priors, `board` finds where a new patch would help most, and `choose`
keeps those that raise the evidence. A `Point` holds them as its `foreground`.
"""
