# One lens in three bands, with other pixels and axes. The WCS of the last is 0.03″ off.
lens:
  galaxy: {type: sie, b: 1.0, q: 0.78, theta: 35, x0: 0.02, y0: -0.03}
  shear: {type: shear, gamma: 0.03, phi: -40}
source:
  disc: {type: spiral, size: 0.9, seed: 4, x0: 0.08, y0: 0.03}
bands:
  blue:
    data: {shape: [100, 100], pixel_scale: 0.04, oversampling: 5, noise: {peak_snr: 25}}
  green:
    data: {shape: [84, 84], pixel_scale: 0.05, oversampling: 5, psf: {fwhm: 0.09}}
    rotation: 25
    light:
      stars: {type: sersic, r_eff: 1, n: 4, q: 0.8, theta: 35, x0: 0.02, y0: -0.03, amplitude: 0.1}
  red:
    data: {shape: [56, 56], pixel_scale: 0.08, oversampling: 5, psf: {fwhm: 0.16}}
    rotation: -70
    offset: [0.024, -0.018]
    light:
      stars: {type: sersic, r_eff: 1, n: 4, q: 0.8, theta: 35, x0: 0.02, y0: -0.03, amplitude: 0.3}
    source:
      disc: {type: sersic, r_eff: 0.15, n: 1, q: 0.7, theta: 10, x0: 0.08, y0: 0.03}
