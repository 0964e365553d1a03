# docs/tutorials/first-lens.md: an elliptical galaxy that lenses a spiral. The image is small, to fit quickly.
seed: 1
data:
  shape: [60, 60]
  pixel_scale: 0.08
  oversampling: 5
  psf: {type: moffat, fwhm: 0.18}
  noise: {peak_snr: 30}
lens:
  galaxy: {type: sie, b: 1.0, q: 0.75, theta: 30}
  shear: {type: shear, gamma: 0.04, phi: -20}
light:
  stars: {type: sersic, r_eff: 0.9, n: 4, q: 0.75, theta: 30, amplitude: 0.1}
source:
  disc: {type: spiral, size: 0.9, seed: 3, x0: 0.08, y0: 0.05}
redshifts: {lens: 0.25, source: 0.9}
