"""Every number on which a statistical decision turns. docs/model.md explains the decisions.

Tolerances of the numerics, which change the speed and not the verdict, stand beside their code.
"""

import math

# The readings, each series alone
PLAUSIBLE_VOLTAGE_PU = (0.5, 1.5)
FEWEST_STEPS_FOR_A_SERIES = 20  # to call anything in it unusual, or to measure its lag
SWING_THAT_NO_METER_MISSES_PU = (
    0.01  # over two whole volts: if most voltages move so far, a still one is frozen
)

# Time
FEWEST_STEPS_FOR_AN_INTERVAL = 4
SAME_WINDOW_SHARE = 0.02  # of the interval: windows that differ by less are one
LAG_SIGMAS = 7.5  # by which powers must match their own voltages, to be moved by whole steps
PART_OF_A_STEP_SIGMAS = 12.0  # and to tell a sample from a mean
COMMON_WINDOW_S = 3600.0  # an hour outlasts most appliances, and leaves the daily pattern
FEWEST_COMMON_WINDOWS = 200  # that a shorter period is cut into, if its intervals allow
FEWEST_STEPS_TO_AVERAGE = 100
UNSYNCHRONISED_SHARE = 0.008  # of a voltage's surprise that follows the others' slope

# Priors, beyond the user's doubt about the lines
TRANSFORMER_RATIO_STD = 0.03  # about one step of an off-load tap
TRANSFORMER_R_STD, TRANSFORMER_X_STD = 0.2, 0.1  # a type's data against one unit's, at any temperature
CT_ANGLE_OVER_RATIO_ERROR = 1.75  # in radians: class 1 allows 1 % and 60 minutes of arc
AVERAGED_POWER_STD = 0.02  # of the share of a power that common windows may miss, alike at all meters
TAN_PHI_STD = 0.5  # of a customer without Q, as a share of the assumed value
GROSS_FACTORS, GROSS_NEUTRAL_FACTORS = (2.5, 15.0), (2.5, 300.0)  # on R1, and on R0 alone
USUAL_PRIOR_STD = 0.3  # of a line's log factor
FAR_SIGMAS, MOST_FAR_LINES = 4.0, 3  # in a rough fit: more lines that far off mean a wrong structure
MOSTLY_GUESSED = 0.6  # of the active powers: then no neutral current is known, and less counts as evidence
GROSS_ODDS = 100.0  # for a line to be let go that far

# Noise
GUESS_VARIANCE_FACTOR = 50.0  # on what is learnt of an unmetered power, whose error is partly systematic
OUTLIER_SIGMAS = 5.5
# A power this far above its channel's 95th percentile pulls hard on the fit, so less evidence unmasks it.
SPIKE_SIZE, SPIKE_SIGMAS = 1.5, 3.5
FEWEST_DEGREES_FOR_NOISE = 12  # of freedom
NOISE_SIGMAS = 5.0  # for a variance to stand out
NOISY_VARIANCE_RATIO = 2.0  # of a meter, over its family's; and of a family, over what was stated
LEAST_SHARE_OF_A_GUESSED_VARIANCE = 1e-6
OFFSET_SIGMAS = 4.5  # for a fixed error to stand out from those of the other meters
NOTABLE_VOLTAGE_OFFSET = 0.002
MOVING_VARIANCE_RATIO = 1.5  # of the misfit that a tap or a supply would explain by moving, over its share
NOTABLE_MOVEMENT_PU = 0.003  # half the smallest usual tap step: below it, one meter's noise is as likely
LASTING_STEPS = 3.0  # over which errors must last, for a rough fit to allow for it
SCATTER_SIGMAS = 3.0  # for the folds to disagree by more than chance

# The comparison of explanations, in natural logarithms of odds
PRIOR_LOG_ODDS = {  # against each claim
    "sign": 5.0,
    "clock": 10.0,  # it has a hundred shifts to choose from
    "phase": 5.0,
    "station's terminals": 8.0,
    "connection": 12.0,  # and this one hundreds of places
    "swap": 6.0,
    "switch": 6.0,
    "service_line": 8.0,
    "foreign": 10.0,
    "unsynchronised": 10.0,
    "untransposed": -2.3,  # real lines are seldom transposed, so odds of ten suffice
    "change": 20.0,  # any meter, at any time
}
SURE_LOG_ODDS = math.log(100)  # over the record, and over every rival
TIE_SHARE = 0.05  # of what a claim has gained, within which a roughly ranked rival ties with it
HOPELESS_LOG_ODDS = 100.0  # against a rival, beyond which even a rough ranking needs no refit
POSSIBLE_LOG_ODDS = math.log(3)  # by which the record may lead a candidate that is still listed
# The steps that any period is worth as evidence: with all powers read, with some expected, and with most.
MOST_INDEPENDENT_STEPS = (1500, 500, 100)
SURVEY_FLOOR_PU = 2e-5  # 5 mV: no explanation counts as better for what it gains below this
FEWEST_STEPS_FOR_A_CLAIM = 6
LEAST_GAIN_OF_A_REVERSAL = 0.5  # the fitted error of a power, as a share of it: 2, but for bent lines
LARGEST_DOUBT_OF_A_VOLTAGE_PU = 0.05  # beyond it, the other meters say nothing of that one
LEAST_MOVE_PU = 2e-4  # of voltage, for another place to be a different one
LEAST_MOVE_AMONG_GUESSES_PU = 2e-3  # where most powers are guessed, and less may be their error
COLLAPSED_FACTOR = 0.25  # on a line's R: no cable is that much better than its record
FEWEST_FOR_A_HABIT = 5  # of missing service cables, for one more to be no surprise
USUAL_SERVICE_M = 50.0  # from a customer to its joint
LEAST_SERVICE_SHARE, LEAST_SERVICE_SHARE_OF_AVERAGES = (
    0.03,
    0.12,
)  # of the path's R; a meter's gain can do less
CLOCK_VARIANCE_RATIO, FOREIGN_VARIANCE_RATIO = 1.15, 9.0  # of a meter's surprise, over the usual one
FOREIGN_SHARE = 0.2  # of a voltage's variance that the feeder does not explain
MOST_FOREIGN_SHARE = 0.2  # of the meters: beyond it, the model is at fault
SWITCH_SHARE = 0.15  # of a voltage's surprise that follows the load, from which on switchings are weighed
# Misfit that follows the load, over the drops, from which on matrices are weighed: with all powers read, and
# else.
NOTABLE_ASYMMETRY = (0.008, 0.08)
HIDDEN_SHARE = 0.1  # of a voltage's surprise that may follow the load unseen, in a short period
SWITCH_BLUR = 1.0  # of twice the log-likelihood of a step, by which wrong lines may misrank a switching
BENT_LINE_SIGMAS = 3.0  # of its prior, for a line in a mesh to be perhaps open
RATIO_SIGMAS, TAP_SIGMAS = 3.0, 2.0  # for a ratio to be off its record, and within which a tap explains it
LEAST_RATIO_ERROR = 0.001

# Changes during the period
FEWEST_STEPS_OF_A_PART = 12
CHANGE_SHARE = 0.2  # of a voltage's surprise that a cut explains
LEAST_CHANGE_PU = 1e-4
CHANGE_SIGMAS = 5.0
CHANGE_LOG_ODDS = 25.0  # by which one part must refute a claim of the other
LEAST_LINE_CHANGE, LEAST_METER_CHANGE_PU = 0.25, 1e-3  # a cable's temperature alone moves R by a tenth
ONE_MOVE_SHARE = 0.7  # of a ratio's variance that one step explains

# What the estimate says
MOST_CUSTOMERS_A_FLOW = 4  # where no customer is metered: with more, no line is estimated
UNOBSERVABLE_SHARE, WEAK_SHARE = 0.99, 0.5  # of the prior's variance that is left
USEFUL_STD = 0.5  # of a log factor: beyond it a line is weak, however little its record was trusted
SUSPECT_FACTOR, SUSPECT_SIGMAS = 2.0, 3.0  # lengths and temperatures alone explain less
SUSPECT_NEUTRAL_FACTOR = 3.0  # of R0, over what the section's R1 explains
POOR_FIT_SHARE = 0.25  # of the record's error that is left and follows the load

# The guard
N_FOLDS, FEWEST_STEPS_FOR_FOLDS = 5, 10
GAIN_SIGMAS = 2.0  # of the gain on unseen steps, over what a right record would give by chance
COMMON_FACTOR = 1.6  # below the 1.73 of a wrong voltage level, and the 2 of a wrong interval
COMMON_FACTOR_SIGMAS = 3.0  # of the mean that so many lines would have, if each erred by itself
IMPLAUSIBLE_FOR_MOST, IMPLAUSIBLE_FOR_ANY = 8.0, 50.0  # factors: records are not that wrong, but units are
UNRELATED_ERROR_PU, UNRELATED_SHARE = 0.02, 0.8  # left, and of the record's: no meter is that poor
MOST_LEFTOVER = 1 / 3  # of the variance removed: then half of the record's error is left
MOST_LOSS = 1.02  # of voltage error, over the record's, in a net that gets only part of the estimate
