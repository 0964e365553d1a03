# docs/tutorials/dark-matter.md: the first tutorial's galaxy, made of stars and a dark halo.
extends: first_lens.yaml
lens:
  galaxy: null
  stars: {type: stellar, light: stars, mass_to_light: 2.6}
  halo: {type: elliptical_nfw, mean_kappa: 0.45, radius: 1.15, r_s: 8, q: 0.85, theta: 30}
kinematics: {error: 12}
