# Two rings, as in SDSS J0946+1006. The nearer source has a mass of its own.
data:
  shape: [96, 96]
  pixel_scale: 0.05
  oversampling: 5
  psf: {fwhm: 0.09, size: 15}
lens:
  galaxy: {type: power_law, b: 0.95, slope: 2.1, q: 0.8, theta: 35}
  shear: {type: shear, gamma: 0.03, phi: -40}
  source_mass: {type: sis, source: source, b: 0.12}
light:
  stars: {type: sersic, r_eff: 1, n: 4, q: 0.8, theta: 35, amplitude: 0.1}
sources:
  source:
    light:
      disc: {type: spiral, size: 0.7, seed: 4, x0: 0.08, y0: 0.03}
  source2:
    beta: 0.72
    light:
      disc: {type: sersic, r_eff: 0.1, n: 1, q: 0.7, theta: 10, x0: -0.05, y0: 0.12, amplitude: 0.1}
