"""Priors and samplers. They see a function of a vector, and know nothing of lensing."""

# Modules with a `sample(evaluator, settings)`. Each is imported only when chosen.
SAMPLERS = {
    "laplace": "verykool.sampling.laplace",
    "multinest": "verykool.sampling.multinest",
    "nautilus": "verykool.sampling.nautilus",
    "importance": "verykool.sampling.exact",
}
