# A subhalo on an arc, for the iterative scheme to find.
extends: smooth.yaml
subhalos:
  clump: {type: pseudo_jaffe, b: 0.04, r_t: 0.3, x0: -0.75, y0: 0.8}
redshifts: {lens: 0.2, source: 0.6}
