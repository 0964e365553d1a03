# No δψ. It is not in the paper, and gives both_smooth_n1 a lens to hold.
extends: both_fff.yaml
dpsi: null
