# Section 3.2, with a procedural merger in place of the paper's HST image.
extends: smooth.yaml
source:
  first: null
  second: null
  merger: {type: merger, size: 1.1, x0: -0.1, y0: 0.05, seed: 1}
