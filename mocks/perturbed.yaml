# Section 3.3: the smooth source, and a Gaussian random field in the potential.
extends: smooth.yaml
dpsi: {log_amplitude: -7.8, beta: -5.5}
