# Section 3.2: a merger through a smooth lens.
extends: ../base.yaml
data:
  image: ../../studies/mocks/merger/image.fits
  noise: {sigma: ../../studies/mocks/merger/sigma.fits}
  psf: ../../studies/mocks/merger/psf.fits
  mask: ../../studies/mocks/merger/mask.fits
