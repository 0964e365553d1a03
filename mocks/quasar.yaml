# A quadruply lensed quasar with its host galaxy, as HST would see it, and its time delays.
seed: 1
data:
  shape: [70, 70]
  pixel_scale: 0.06
  oversampling: 6
  psf: {type: hst, fwhm: 0.13, size: 21, error: {width: 0.05}}  # the PSF's file is 5% too wide
  noise: {sigma: 0.01, gain: 2000}
redshifts: {lens: 0.5, source: 2.0}
cosmology: {H0: 72, omega_m: 0.3}
lens:
  galaxy: {type: power_law, b: 1.0, slope: 2.1, q: 0.75, theta: 25}
  shear: {type: shear, gamma: 0.04, phi: 70}
light:
  stars: {type: sersic, r_eff: 0.8, n: 3, q: 0.8, theta: 25, amplitude: 0.04}
source:
  host: {type: sersic, x0: 0.07, y0: 0.03, r_eff: 0.2, n: 1.5, q: 0.7, theta: -30, amplitude: 0.08}
point_source: {x: 0.07, y: 0.03, flux: 15, microlensing: 0.2, delay_error: 0.4}
