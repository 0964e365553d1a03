# Section 3.4: a merger through a perturbed lens, with everything free.
extends: ../base.yaml
data:
  image: ../../studies/mocks/perturbed_merger/image.fits
  noise: {sigma: ../../studies/mocks/perturbed_merger/sigma.fits}
  psf: ../../studies/mocks/perturbed_merger/psf.fits
  mask: ../../studies/mocks/perturbed_merger/mask.fits
source:
  regularization: {type: exponential, lambda: {value: 44.031}, length: {value: 0.15}}
dpsi:
  shape: [30, 30]
  extent: [-1.728125, 1.655208333, -1.655208333, 1.728125]
  regularization:
    type: gaussian
    lambda: {value: 86780.1, log_uniform: [1e-4, 1e6]}
    length: {value: 0.36, log_uniform: [0.04, 1]}
