"""Every threshold that decides a published verdict, with its reason and how it is calibrated.

Each calibration is a command in scripts/, and docs/method/validation.md has its results.
"""

# --- Is there a perturbation? `calibrate.py --null --narrow --perturbed` -------------------------

# The log Bayes factor that a detection must pass. It is several times the most that a smooth mock
# has reached, which leaves room for the mesh's ripples and for sources that suit no prior.
DETECTION = 10.0
BETTER_EXPLAINED = 5.0  # the lead in log Z, odds of 150 to 1, at which one explanation is named
PEAK_SIGMA = 5.0  # of a peak of δκ, of either sign. Smooth mocks reach about 2σ
CONSTRAINED = 0.5  # the share of δψ's prior variance that the data must remove for a map to count
# How much more δψ's log_power and slope scatter about the truth of mocks than the linear problem
# says, since that takes the source's gradient as known. It is part of the likelihood.
SPECTRUM_ERROR = 0.15

# --- Is there a halo? `calibrate_scan.py` --------------------------------------------------------

FALSE_ALARM = 0.01  # the highest probability that noise alone gives a detection's log Bayes factor
ON_FINER_GRID = 0.5  # of the threshold: what a halo must still gain with more vertices
COMPACT = 2.0  # the log Bayes factor, either way, that tells one clump from a random δψ
LUMINOUS = 5.0  # σ of a flux, from which a candidate has light of its own

# --- Do the posterior and log Z hold? `compare_samplers.py` --------------------------------------

# The rms of exact less expanded log P over the posterior. An error of s σ in a mean gives s.
# Each check improves the expansion, so the scatter at which it stands rises from check to check:
# what is left by then is the mesh's ripples, which no expansion follows.
CHECK_AGREES = 0.6, 0.85, 1.1, 1.4, 2.0, 2.0, 2.0, 2.0
CHECK_ROUGH = 1.4  # the user is told
CHECK_FAILS = 2.0  # the expansion's log Z is not valid, and exact sampling takes over
HEAVY_TAIL = 0.7  # the Pareto index past which importance sampling fails (Vehtari et al. 2024)
FEWEST_FOR_LOG_Z = 20  # effective draws. With fewer, log Z's error is itself unknown
FEWEST_FOR_POSTERIOR = 100  # effective draws, which fix a mean to 0.1σ
# A model that lies far below another needs its log Z only to this share of the gap.
BEATEN_PRECISION = 0.25
MULTINEST_BIAS = 2.0  # stated errors between its two log Z; chance gives more in one run of 20
MASS_REFUTED = -5.0  # a `mass_gain` below this says that there is no strong δψ
JOINT_SETTLED = 0.15  # σ: the rms step, along what the data constrain, of a converged joint fit

# --- Is there a second solution? `calibrate.py --perturbed`, `slacs.py` --------------------------

SAME_MODE = 5.0  # σ within which two maxima are one
RIVAL_SHARE = 0.01  # of the posterior, which makes a second mode a doubt
RIVAL_GAP = 5.0  # the same in log P, where each solution has source weights of its own
RIVAL_RADIUS = 8.0  # in the merit of `init`'s coarse fits, which cannot rule out a nearer rival

# --- Are the PSF and the settings good enough? `calibrate_psf.py`, `calibrate.py --smooth` -------

BRIGHT_ARCS = 100.0  # the arcs' peak S/N, from which the PSF and the settings limit the lens
PSF_ODDS = -3.0  # the log prior odds of errors in a PSF. With the true one, mocks gain 2 at most
PSF_ODDS_IF_BRIGHT = 5.0  # there, errors too small to be detected still move the lens by several σ
PSF_LARGE = 0.05  # of its flux, moved by the correction: as an error of 7% in its width does
PSF_CROPPED = 0.15  # of its flux. The source's is then off by far more than its error
SETTINGS_SHIFT = 1.0  # σ: the rms move of the lens under finer settings

# --- Is this the lens? `calibrate.py --smooth --empty`, `slacs.py` -------------------------------

COUNTER_IMAGE = 5.0  # σ. A search of a galaxy with no arcs reaches about 4
SECOND_RING = 6.0  # σ of a second source's counter-images. Lenses with one source reach about 3
POOR_FIT = 0.2  # the excess in χ², as a share of the noise's, that real lenses stay under
ARCS_LEFT = 7.0  # σ of a smoothed residual that is an object
CLUSTER = 5.5  # σ of a compact cluster of residuals. Drizzled noise gives it in 1 mask of 150
CLUSTER_WARNED = 10.0  # σ. Below it is a remark: faint galaxies and knots reach 8σ in good lenses
ARCS_CUT = 0.8  # of the arcs' peak: the mask's edge must not run through brighter light
# σ between a measured dispersion and the lens's: once in 16,000 by chance (`composites.py`).
DISPERSION_APART = 4.0
AT_GUARD = 0.95  # of the guard's limit: the wall, and not the data, may be holding the fit
UNLENSED = 0.7  # the source's spread over the ring's radius, which is about 1 with no lens at all
DIRTY_LEFT = 5.0  # σ in the dirty residuals, which noise reaches once in some 10⁶ beams
FLUX_MEASURED = 3.0  # σ of the source's flux. With less, a ratio to it has no mean
NORMAL_EDGE = 0.002  # of a normal prior, beyond the posterior's median: that is 2.9σ out
PLATEAU = 0.7  # dex of δψ's power that fit alike. A posterior that a prior cuts falls more steeply
BOUND_EDGE = 0.04  # of the posterior within σ/4 of a bound, as for a Gaussian cut at 1.4σ

# --- Is this a lensed quasar? `quasars.py` --------------------------------------------------------

# A point's share of a peak's height, and its σ, for `init` to say unasked that images are points.
PLAIN_POINT, BRIGHT_POINT = 0.8, 40.0
# χ² of the images' places and fluxes under an SIE with shear. Five real quads stay under 10.
ODD_POINT_LENS, NO_POINT_LENS = 25.0, 100.0
HOST_SEEN = 5.0  # σ of all the host's light in a quick fit. With less it tells nothing of the lens
DELAY_REVERSED = 3.0  # σ by which a measured delay has the wrong sign
ORDER_CERTAIN = (
    0.15  # of the longest delay. Another profile may swap images that are closer in time
)

# --- Does the lens explain a point source? `calibrate_quasars.py` --------------------------------

POINT_APART = 4.0  # σ, of an image's place or of a delay: once in 3,000 by chance, or rarer
EXTRA_IMAGE = 10.0  # σ at which an image that the lens predicts, and the spec lacks, would show
EXTRA_SHARE = 0.1  # of the faintest listed image: a fainter one could be hidden by a star or dust
# The span of the Fermat potential over θE². Below it, mocks' H0 is about 20% high on average.
LEAST_FERMAT = 0.16
POINT_MISFIT = 2.0  # χ²/N about the images. No mock reaches it, with a PSF up to 15% wrong

# --- Can two sources be told apart? `second_sources.py` ------------------------------------------

# The cosine between their lensed images. Every mock that misses β by over 2.5σ lies above it.
RINGS_OVERLAP = 0.2

# --- Does a population's answer hold? `calibrate_population.py` ----------------------------------

# Effective samples of one lens under the population. Its likelihood is then good to about 20%.
FEWEST_UNDER_POPULATION = 25
FEWEST_FOR_SCATTER = 5  # lenses. With fewer, the mean's variance is set by the scatter's prior
