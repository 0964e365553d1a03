# The paper's first lens as ALMA might see it. Brightness is in Jy for each pixel.
data:
  shape: [64, 64]
  pixel_scale: 0.06
  oversampling: 5
  visibilities: {antennas: 30, longest: 9e5, primary_beam: 18}
  noise: {peak_snr: 60}
source:
  first: {type: gaussian, x0: -0.05, y0: 0.05, sigma: 0.1, q: 0.6, theta: -70, amplitude: 1e-4}
  second: {type: gaussian, x0: -0.4, y0: 0.25, sigma: 0.1, q: 1, theta: 0, amplitude: 7e-5}
