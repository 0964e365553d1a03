# Forty power-law lenses as HST might see them, whose slopes have a mean of 2.05 and a scatter of 0.15.
count: 40
seed: 1
data:
  shape: [88, 88]
  pixel_scale: 0.05
  oversampling: 5
  psf: {type: hst, fwhm: 0.09, size: 15}
  noise: {peak_snr: {uniform: [30, 70]}}
lens:
  galaxy:
    type: power_law
    slope: {normal: [2.05, 0.15]}
    b: {uniform: [0.85, 1.15]}
    q: {uniform: [0.6, 0.98]}
    theta: {uniform: [-90, 90]}
    x0: {uniform: [-0.05, 0.05]}
    y0: {uniform: [-0.05, 0.05]}
  shear: {type: shear, gamma: {uniform: [0, 0.08]}, phi: {uniform: [-90, 90]}}
source:
  disc:
    type: {choice: [spiral, merger]}
    size: {uniform: [0.7, 1.1]}
    seed: {uniform: [1, 1000000]}
    x0: {uniform: [-0.15, 0.15]}
    y0: {uniform: [-0.15, 0.15]}
redshifts: {lens: {uniform: [0.15, 0.35]}, source: {uniform: [0.6, 1.0]}}
