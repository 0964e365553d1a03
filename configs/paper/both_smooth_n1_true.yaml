# As both_smooth_n1, but with the true lens, to show which of the two lenses n = 1 prefers.
extends: both_smooth_n1.yaml
free: XX
