# The set-up and priors of Vernardos & Koopmans (2022). The specs in paper/ extend this one.
# Their data are the mocks in studies/mocks, which `python scripts/paper_study.py` makes.
data:
  image: ../studies/mocks/smooth/image.fits
  pixel_scale: 0.04375
  noise: {sigma: ../studies/mocks/smooth/sigma.fits}
  psf: ../studies/mocks/smooth/psf.fits
  mask: ../studies/mocks/smooth/mask.fits
lens:
  galaxy:
    type: sie
    b: {value: 0.9, uniform: [0.8, 1.0]}
    q: {value: 0.8, uniform: [0.7, 0.999]}
    theta: {value: -135, uniform: [-150, -110]}
    # The paper's ±0.1 is about an origin half a pixel from the frame's centre.
    x0: {value: 0, uniform: [-0.078125, 0.121875]}
    y0: {value: 0, uniform: [-0.121875, 0.078125]}
  shear:
    type: shear
    gamma: {value: 0.03, uniform: [0, 0.095]}
    phi: {value: -40, uniform: [-60, -25]}
source:
  grid: {n: 3}
  regularization:
    type: gaussian
    lambda: {value: 88.068, log_uniform: [1e-4, 1e3]}
    length: {value: 0.128, log_uniform: [0.04, 1]}
sampler: {type: importance}
