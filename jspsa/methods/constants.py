"""The chosen numbers of ``auto`` and of calibration that have a name.

A rate is the weight of the newest value in a running mean. The odd part of a pair of probes is half
the difference of their values, and the even part is their mean less the value between them. The
reach is how far a survey moves the parameters.
"""

RATE = 0.15  # The rate of the running means that have none of their own.

# The first guess of a parameter's unit.
FIRST_WIDTH = 0.3  # The guess when nothing else is known.
START_SHARE = 0.05  # The guess is at least this share of the start's size.
CAUTIOUS_SHARE = 0.2  # The first probe of an axis is at most this share of the start's size.
BOX_SHARES = (0.05, 0.25)  # The guess lies between these shares of a box.
HUGE_BOX = 3000.0  # A box wider than this many guesses stands for no bounds.
ROOM_SHARE = 0.4  # Beyond the first guess, a probe goes at most this share of the way to a bound.
MIXED_SPREAD = 2.0  # Starts whose logarithms scatter more than this are in different units.

# The surveys.
MOST_ROUNDS = 6
AXES_SHARE = 0.1  # The share of the budget that the survey of the axes may take.
FEWEST_AXIS_ROUNDS = 3
MOST_AXES = 2000  # More axes are not surveyed, since a round takes O(p^2) time.
DIRECTIONS_SHARE = 0.04  # The share of the budget for the survey along random directions.
SURVEY_PAIRS = 3  # The pairs of probes in a round along random directions.
CLEAR = 2.0  # A difference of this many times the noise is likely to be real.
VISIBLE = 3.0  # A difference of this many times the noise is taken as certain.
LINEAR = 20.0  # An odd part this many times the even part shows that a probe is too short.
ODD_WEIGHT = 0.25  # The share of an odd part that counts as an axis's response.
AXIS_GROWTH = 8.0  # An axis's reach grows at most so much in a round, or in all if it is inert.
FOLLOWING = 0.5  # A response must change at least as this power of the reach.
CHANCE_SPREAD = 0.7  # The logarithms of equal units are measured about this far apart.
INERT_SPREAD = 3.0  # Chance spread grows by this times the share of axes that ignored their reach.
BALANCE = 2.0  # The survey aims at an even part this many times the odd part.
SURVEY_GROWTH = 4.0  # The common reach grows by at most this in a round, and by this in a restart.
LEVELLED = 0.7  # A response below this share of a parabola's has levelled off.
SURVEY_SHRINKAGE = 0.01  # A round shrinks the common reach to no less than this share.
OFTEN_LEVEL = 4  # Up to so many parameters, a random direction is often level by chance.
NOISE_MEMORY = 7  # The noise is estimated from this many of the latest repeated measurements.

# Calibrated gains.
PROBE_CONTRAST = 15.0  # `c` is chosen so that the loss rises by this many times the noise.
PROBE_RANGE = (0.125, 4.0)  # `c` lies between these multiples of the reach.
SLOPE_AS_RISE = 0.5  # Where the loss hardly curves, this share of its slope stands for curvature.
FIRST_GRADIENTS = 30.0  # A run that measures so many gradients begins with a quadratic's best step.
FIRST_GAIN_RANGE = 3.0  # The run's length changes the first gain by at most this factor.
LAG = 4.0  # Each step is compared with the way made over about so many gradients' worth of steps.
GAIN_RATE = 0.5  # If all steps agree for one lag, the logarithm of the gain rises by this.
CLOSING_SHARE = 0.5  # Over this last share of a run, the steps fall to zero.
# Near a bound, a step is never cut below this number divided by the iterations, so that a short run
# can still reach the bound.
CROSSING = 40.0
OUTLIER = 5.0  # Differences are cut to this many times their usual size.
CRASH = 1000.0  # The search takes a difference this many times the usual size for a crash.
RETREAT = 0.7  # After NaN, the probes shrink by this factor.

# The check of the answer against the start.
CHECK_SHARE = 0.025  # The share of the budget that the check takes.
MOST_CHECK_PAIRS = 32
CHECK_MARGIN = 1.5  # An answer this many standard errors above the start is worse than it.

# The search.
MOST_SHAPED = 100  # With more parameters than this, only the widths adapt.
LEAST_BUDGET = 32  # If fewer measurements than this are left, SPSA spends them.
ROOT_PER_PAIR = 7.5  # A budget of N gives about sqrt(N) divided by this many pairs an iteration.
MOST_PAIRS = 3  # An iteration has at most this many times the pairs that CMA-ES would measure.
WHOLE_BLOCK = 0.62  # Above this share of the parameters, the pairs are a multiple of their number.
ROUGHER_SAMPLE = 8.0  # Under common random numbers, a short reach is raised by up to this factor.
VALUES_SHARE = 0.35  # At least this share of a step is weighted as if the loss were noisy.
WIDTHS_RATE = 0.15  # The widths learn at this rate, times the parents over the parameters.
WIDTHS_SIZE = 25  # Among fewer parameters than about this, the shape learns fast enough alone.
EARNED_GROWTH = 0.17  # The logarithm of the steps grows by at most this times the loss's fall.
PATIENT_SHARE = 0.35  # In this first share of a run, steps shrink only where the loss is convex.
CONVEX_SHARE = 0.57  # The loss counts as convex if this share of probes lies above the centre.
EARNED_SHRINKAGE = 5.0  # Early steps shrink by at most this times the excess over CONVEX_SHARE.
FASTEST_CHANGE = 2.0  # The widths change by at most this factor in an iteration.
WIDEST = 50.0  # No width exceeds so many first widths, unless the search has gone that far.
GRID_WIDTH = 0.25  # The least width of an integer parameter.
GRID_HOLD = 0.7  # From this share of the run on, a mixed problem holds its integers.
LATE_SHARE = 0.5  # With workers, the search moves this share of the way to where late values lead.

# The search under noise.
FLOOR_RATE = 0.1  # The rate at which the widths approach those that the noise calls for.
HIGHER = 0.84  # Once this share of the probes lies above the centre, they are wide enough.
HIGHER_CRN = 0.65  # This replaces HIGHER under common random numbers, whose noise grows with width.
CONVEX = 0.75  # Noisy probes see curvature only if this share of them lies above the centre.
WIDEST_BLIND = 10.0  # Probes that show nothing but noise grow to at most so many first widths.
LEAST_GAIN = 0.1  # A step is at least this share of a probe's length, times the root of the pairs.
MOSTLY_NOISY = 0.75  # Above this noisiness the average forgets nothing, and an unused model rests.
BATCHES = 12  # The run is cut into so many parts, to find where the average should begin.
LEAST_SPREAD = 0.03  # The parts' means count as at least this many probe lengths apart.
RANKED_SHARE = 0.5  # This share of a noisy step follows the ranks, and the rest the values.
YOUNG_PAIRS = 320.0  # After so many pairs, noisy steps follow the ranks less and less.
NOISY_DAMPING = 0.8  # Noise slows the widths' changes by up to this share.

# The model.
MOST_MODELLED = 40  # With more parameters than this, no model is fitted.
POINTS_PER_COEFFICIENT = 2.0
MOST_POINTS = 256
LINEAR_PRIOR = 10.0  # The prior variance of the linear terms, where the quadratic ones have 1.
CUBIC_PRIOR = 0.05  # The prior variance of the cubic terms.
MISFIT = 0.025  # The error expected of a value, relative to its height above the lowest.
TRUST_RATE = 0.4  # The rate of the trust, which is the share of fresh values' spread predicted.
HALF_TRUSTED = 0.2  # Above this trust, the model shapes the probes.
TRUSTED = 0.3  # Above this trust, the model chooses the centre.
REPEAT_EVERY = 3  # At least one iteration in so many repeats a measurement, to estimate the noise.
IDLE_FIT_EVERY = 9  # An untrusted model of a noisy loss is fitted once in so many iterations.
VISIBLE_CRN = 100.0  # This replaces VISIBLE under common random numbers, since one sample misleads.
RADIUS = 1.8  # The model's longest step, in probe lengths.
MODEL_SHAPE_RATE = 0.35  # The rate at which a fully trusted Hessian reshapes the probes.
FLATTEST = 0.01  # No direction counts as flatter than this share of the mean curvature.
