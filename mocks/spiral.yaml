# Section 3.2, with a procedural spiral in place of the paper's HST image.
extends: smooth.yaml
source:
  first: null
  second: null
  spiral: {type: spiral, size: 1.1, x0: -0.1, y0: 0.05, seed: 1}
