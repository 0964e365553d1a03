# ΔΨ-S: both priors are free.
extends: perturbed_all.yaml
free: XFF
