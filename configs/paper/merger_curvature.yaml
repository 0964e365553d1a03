extends: merger_gaussian.yaml
source:
  regularization: {type: curvature, lambda: {value: 0.1, log_uniform: [1e-6, 1e3]}}
