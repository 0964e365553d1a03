# No δψ, and a vertex for every pixel. A call takes seconds, so the study script holds everything
# at both_smooth's MAP.
extends: both_smooth.yaml
source:
  grid: {n: 1}
