# CURVATURE: ΔΨ-S with a curvature prior on δψ.
extends: perturbed_dpsi_s.yaml
dpsi:
  regularization: {type: curvature, lambda: {value: 18}}
