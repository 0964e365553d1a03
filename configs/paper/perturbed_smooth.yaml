# Section 3.3: a perturbed lens, fitted as if it were smooth.
extends: ../base.yaml
data:
  image: ../../studies/mocks/perturbed/image.fits
  noise: {sigma: ../../studies/mocks/perturbed/sigma.fits}
  psf: ../../studies/mocks/perturbed/psf.fits
  mask: ../../studies/mocks/perturbed/mask.fits
