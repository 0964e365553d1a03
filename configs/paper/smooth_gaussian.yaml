# Section 3.1: two Gaussians through a smooth lens.
extends: ../base.yaml
