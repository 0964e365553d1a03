# Section 3.2: a spiral galaxy through a smooth lens.
extends: ../base.yaml
data:
  image: ../../studies/mocks/spiral/image.fits
  noise: {sigma: ../../studies/mocks/spiral/sigma.fits}
  psf: ../../studies/mocks/spiral/psf.fits
  mask: ../../studies/mocks/spiral/mask.fits
source:
  regularization: {lambda: {value: 57}, length: {value: 0.19}}
