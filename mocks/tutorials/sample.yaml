# docs/tutorials/population.md: five small power-law lenses, whose slopes have a mean of 2.05 and a scatter of 0.15.
extends: ../sample.yaml
count: 5
data:
  shape: [64, 64]
  pixel_scale: 0.08
  psf: {type: moffat, fwhm: 0.18}
