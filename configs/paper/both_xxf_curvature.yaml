extends: both_xxf.yaml
dpsi:
  regularization: {type: curvature, lambda: {value: 18}}
