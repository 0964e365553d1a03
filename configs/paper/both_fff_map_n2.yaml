# FFF's MAP on a finer grid. These values are the paper's; the study script sets its own FFF's.
extends: both_xxx_n2.yaml
lens:
  galaxy: {b: 0.881, q: 0.772, theta: -133.769, x0: -0.032, y0: 0.004}
  shear: {gamma: 0.036, phi: -42.472}
source:
  regularization: {lambda: 75.358, length: 0.154}
dpsi:
  regularization: {lambda: 20345.966, length: 0.285}
