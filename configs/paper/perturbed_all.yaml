# ALL: the lens and both priors free.
extends: perturbed_smooth.yaml
lens:
  shear:
    phi: {uniform: [-60, -35]}
dpsi:
  shape: [30, 30]
  extent: [-1.728125, 1.655208333, -1.655208333, 1.728125]
  regularization:
    type: gaussian
    lambda: {value: 86780.1, log_uniform: [1e-4, 1e6]}
    length: {value: 0.36, log_uniform: [0.04, 1]}
