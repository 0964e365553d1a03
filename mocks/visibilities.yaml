# The paper's first lens as ALMA might see it. Brightness is in Jy for each pixel.
data:
  shape: [64, 64]
  pixel_scale: 0.06
  oversampling: 5
  visibilities: {antennas: 30, longest: 9e5, primary_beam: 18}
  noise: {peak_snr: 60}
source:
  first: {amplitude: 1e-4}
  second: {amplitude: 7e-5}
