# docs/tutorials/subhalos.md: a lens with a subhalo of 5e9 solar masses on its ring, and no lens light.
seed: 1
data:
  shape: [48, 48]
  pixel_scale: 0.08
  oversampling: 5
  psf: {type: moffat, fwhm: 0.18}
  noise: {peak_snr: 60}
lens:
  galaxy: {type: sie, b: 1.0, q: 0.75, theta: 30}
  shear: {type: shear, gamma: 0.04, phi: -20}
subhalos:
  clump: {type: tidal_halo, mass: 5e9, host_radius: 1.15, x0: -0.95, y0: -0.6}
source:
  disc: {type: spiral, size: 0.9, seed: 3, x0: 0.08, y0: 0.05}
redshifts: {lens: 0.25, source: 0.9}
