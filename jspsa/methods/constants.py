"""Every chosen number of ``auto`` and of calibration.

A rate is the weight of the newest value in a running mean.
"""

RATE = 0.15  # Of the running means that have no rate of their own.

# The first guess of a parameter's unit.
FIRST_WIDTH = 0.3
START_SHARE = 0.05  # Of the start's size, if that gives more.
CAUTIOUS_SHARE = 0.2  # Of the start's size, for the first probe of an axis.
BOX_SHARES = (0.05, 0.25)  # The guess lies between these shares of a box.
HUGE_BOX = 3000.0  # In guesses. A wider box stands for no bounds.
ROOM_SHARE = 0.4  # Of the way to a bound. Only the first guess may reach further.
MIXED_SPREAD = 2.0  # Starts whose logarithms scatter more than this are in different units.

# The surveys.
MOST_ROUNDS = 6
AXES_SHARE = 0.1  # Of the budget.
FEWEST_AXIS_ROUNDS = 3
MOST_AXES = 2000  # A round takes O(p^2) time.
DIRECTIONS_SHARE = 0.04
SURVEY_PAIRS = 3
CLEAR = 2.0  # A difference of this many times the noise is likely real,
VISIBLE = 3.0  # and one of this many surely.
LINEAR = 20.0  # An odd part this many times the even part shows that a probe is too short.
ODD_WEIGHT = 0.25  # The share of an odd part that counts as an axis's response.
AXIS_GROWTH = 8.0  # The most in a round; and in all, for an axis that shows nothing.
FOLLOWING = 0.5  # A response must change at least as this power of the reach.
CHANCE_SPREAD = 0.7  # The logarithms of equal units are measured about this far apart.
INERT_SPREAD = 3.0  # And further by this times the share of axes that did not follow.
BALANCE = 2.0  # The even part that the survey aims at and the search allows, over the odd part.
SURVEY_GROWTH = 4.0  # The most in a round. A restart widens the probes by this too.
LEVELLED = 0.7  # A response below this share of a parabola's has levelled off.
SURVEY_SHRINKAGE = 0.01
OFTEN_LEVEL = 4  # Up to so many parameters, one level direction shows nothing.
NOISE_MEMORY = 7  # Repeated measurements.

# Calibrated gains.
PROBE_CONTRAST = 15.0  # The rise of a probe, over the noise.
SLOPE_AS_RISE = 0.5
FIRST_GRADIENTS = 30.0  # A run that measures so many gradients begins with a quadratic's best step.
FIRST_GAIN_RANGE = 3.0  # Shorter runs begin bolder and longer ones less so, by up to this factor.
LAG = 4.0  # The heading is the way made over about so many gradients' worth of steps.
GAIN_RATE = 0.5  # In that time, steps that all follow it raise the logarithm of the gain by this.
CLOSING_SHARE = 0.5  # Over this last share of a run, the steps fall to zero.
# Near a bound, a step is never cut below this number divided by the iterations, so that a short run
# can still reach the bound.
CROSSING = 40.0
OUTLIER = 5.0  # Differences are cut to this many times their usual size.
CRASH = 1000.0  # Beyond this many times, the search leaves them to the ranks alone.
RETREAT = 0.7  # The factor on the probes after NaN.

# The check of the answer against the start.
CHECK_SHARE = 0.025
MOST_CHECK_PAIRS = 32
CHECK_MARGIN = 1.5  # In standard errors.

# The search.
MOST_SHAPED = 100  # Parameters. Beyond, only the widths adapt.
LEAST_BUDGET = 32  # Measurements. Fewer go to SPSA.
ROOT_PER_PAIR = 7.5  # The pairs of an iteration are the root of the budget over this,
MOST_PAIRS = 3  # but at most this many times those that CMA-ES would measure.
WHOLE_BLOCK = 0.62  # Beyond this share of the parameters, pairs are a multiple of their number.
ROUGHER_SAMPLE = 8.0  # Under common random numbers, a shorter one is raised by up to this factor.
VALUES_SHARE = 0.35  # A step counts as at least this noisy.
WIDTHS_RATE = 0.15
WIDTHS_SIZE = 25  # Among fewer parameters than about this, the shape learns fast enough alone.
EARNED_GROWTH = 0.17  # The logarithm of the most growth, for each signal that the loss falls.
PATIENT_SHARE = 0.35  # For this share of a run, steps shrink only if more than
BOWL = 0.57  # this share of the probes lies above the centre,
EARNED_SHRINKAGE = 5.0  # and by at most this many times the excess.
FASTEST_CHANGE = 2.0  # Of the widths, in an iteration.
WIDEST = 50.0  # In first widths, unless the search has gone further than that.
GRID_WIDTH = 0.25  # The least width of an integer parameter.
GRID_HOLD = 0.7  # From this share of the run on, a mixed problem holds its integers.

LATE_SHARE = 0.5  # With workers, the search moves this share of the way to where late values lead.

# The search under noise.
FLOOR_RATE = 0.1
HIGHER = 0.84  # Once this share of the probes lies above the centre, they are wide enough.
HIGHER_CRN = 0.65  # The same under common random numbers, whose noise grows with the width.
CONVEX = 0.75  # From this share on, the probes see a bowl.
WIDEST_BLIND = 10.0  # In first widths, for probes that show nothing but noise.
LEAST_GAIN = 0.1  # Times the root of the pairs.
MOSTLY_NOISY = 0.75  # From here on the average forgets nothing, and an unused model rests.
BATCHES = 12
LEAST_SPREAD = 0.03  # Of the batches' means, in probe lengths.
RANKED_SHARE = 0.5  # Of a noisy step; the rest follows values.
YOUNG_PAIRS = 320.0  # After so many pairs that share fades.
NOISY_DAMPING = 0.8  # Noise slows the widths' changes by up to this share.

# The model.
MOST_MODELLED = 40  # Parameters.
POINTS_PER_COEFFICIENT = 2.0
MOST_POINTS = 256
LINEAR_PRIOR = 10.0  # The variances of the terms, beside 1 for the quadratic ones.
CUBIC_PRIOR = 0.05
MISFIT = 0.025  # The error expected of a value, relative to its height above the lowest.
TRUST_RATE = 0.4
HALF_TRUSTED = 0.2  # From here on the model shapes the probes.
TRUSTED = 0.3  # From here on it chooses the centre.
REPEAT_EVERY = 3  # Iterations, while the model has candidates to measure instead.
IDLE_FIT_EVERY = 9  # Iterations, while noise rules and the model is not trusted.
VISIBLE_CRN = 100.0  # In place of VISIBLE: one sample's minimum looks like the mean's.
RADIUS = 1.8  # The longest step, in probe lengths.
MODEL_SHAPE_RATE = 0.35
FLATTEST = 0.01  # Of the mean curvature.
