extends: smooth_gaussian.yaml
source:
  regularization: {type: identity, lambda: {value: 10, log_uniform: [1e-6, 1e3]}}
