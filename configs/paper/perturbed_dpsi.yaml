# ΔΨ: only the prior on δψ is free.
extends: perturbed_all.yaml
free: XXF
