# Section 3.4: the merger, through the same perturbed lens.
extends: merger.yaml
dpsi: {log_amplitude: -7.8, beta: -5.5}
