extends: merger_gaussian.yaml
source:
  regularization: {type: exponential, lambda: {value: 44}, length: {value: 0.4}}
