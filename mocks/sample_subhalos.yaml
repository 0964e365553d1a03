# Thirty isothermal lenses, with 2% of the mass near the ring in subhalos.
extends: sample.yaml
count: 30
lens: {galaxy: {type: sie}}
halos: {f_sub: 0.02, mass_slope: 1.9, mass_range: [1e7, 1e10]}
