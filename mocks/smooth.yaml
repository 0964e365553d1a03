# Section 3.1 of Vernardos & Koopmans (2022): two Gaussians through a smooth lens.
seed: 1
data:
  shape: [80, 80]
  pixel_scale: 0.04375
  oversampling: 10
  psf: {type: hst, fwhm: 0.07}
  noise: {peak_snr: 40}
lens:
  galaxy: {type: sie, b: 0.9, q: 0.8, theta: -135, x0: 0, y0: 0}
  shear: {type: shear, gamma: 0.03, phi: -40}
source:
  first: {type: gaussian, x0: -0.05, y0: 0.05, sigma: 0.1, q: 0.6, theta: -70}
  second: {type: gaussian, x0: -0.4, y0: 0.25, sigma: 0.1, q: 1, theta: 0, amplitude: 0.7}
