"""The search for what can mimic mass: patches of light and dust, and multipoles.

`lens.foreground` has their images and priors. `board` finds where a new patch would help most, and
`choose` keeps those that raise the evidence.
"""
