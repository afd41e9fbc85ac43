"""Every tuned constant of the statistics, their thresholds and their incidents, with its reason.

Spans count observations. `./run bench constants` halves and doubles them. Those that say what is
expected of a stream, such as how a cycle is found, are in `baseline`.
"""

# --- Rarity

# Peaks are kept for blocks of this many observations, so that one excursion seldom spans two.
BLOCK = 64
# True incidents are taken to come at most once in so many observations, and at most this many times
# for each false alarm that is tolerated. That many of the highest peaks, and one more, are set aside.
INCIDENT_SPACING, INCIDENTS_PER_FALSE_ALARM = 700.0, 16.0
# The tail is judged by this many peaks. Lower ones are of another kind, such as those of the night.
TAIL_PEAKS = 32
# A tail that the peaks leave under this weight is ruled out, or every young stream would be deaf.
LEAST_WEIGHT = 0.01
# Peaks grow as at most this power of their rarity. Student's t with 3 degrees of freedom has 1/3.
HEAVIEST_TAIL = 0.7
# Blocks are merged while their peaks' ranks correlate by more than this, as a slow process's do.
DEPENDENT_PEAKS = 0.3

# --- Shares of the level. They add up to over 1, since one event crosses several and counts once.

# Single values have the heavy tails, so their limits gain most from a large share.
SINGLE_SHARE = 0.4
# Sums and means have light tails, so a small share costs them little.
LASTING_SHARE = 0.04
# Real noise swells and fades more than any past shows, and a change of it is seldom urgent.
NOISE_SHARE = 0.004
# A flag or a rare count has no rare single values, which leaves all of the level to its sum.
COUNT_SHARE = 1.5
# How far a level wanders is only half of a lasting alarm, which also takes a sum. So it may have more.
# So may a burst, and the two sums of independent values between them.
WANDER_SHARE = 0.25
# A group's chief statistic stands for all of its members' single values.
GROUP_SHARE = 0.45

# --- Single values

# Spans of the running means: a burst, the level that it is set against, the level that charts show,
# the long level, and the mean move from one value to the next.
BURST_SPAN, SHORT_SPAN, USUAL_SPAN, LONG_SPAN, ROUGHNESS_SPAN = 8.0, 80.0, 400.0, 2000.0, 24.0
# No value pulls a running mean as if it lay further out than this many times a usual peak.
CLIP_RADIUS = 1.6
# While the mean move is over this share of its usual peak, a spike counts for less.
ROUGH = 0.8

# --- Lasting changes

# The sample reaches this far back, which is over a week of five-minute values.
SAMPLE_SPAN = 2560
# Running medians of this many show how far the level and the noise wander. Bursts do not move them.
MEDIAN_SPAN = 49
# A sum must hold this many observations' worth of its target, since neighbours are seldom independent.
LEAST_RUN = 12.0
# A step lies beyond the stream's range by this share of that range, and the range is at least this
# share of the level. Anybody would point at it.
STEP_MARGIN, LEAST_RANGE = 0.25, 0.05
# A level is one that a stream holds if this many stretches of 21 observations had it as their median.
HELD = 4
# At a level of a million a step must last between so many observations, as its stream's bursts demand.
STEP_RUNS = 60.0, 100.0
# It must also be this many times the level's usual drift in 140 observations, so as not to be drift.
STEP_DRIFTS = 11.0
# One value repeated fewer times than this is never a stuck sensor.
FEWEST_REPEATS = 10

# --- Incidents

# An incident ends after this many observations with no crossing, or two days' worth if that is fewer.
# A group waits twice as long, since its members come back at different times.
QUIET = 12
# A jump is a further change if it is this many times the incident's own, which fade over these spans.
# A group's fade sooner, since a later fault is often another member's.
ESCALATION, FADING_SPAN, GROUP_FADING_SPAN = 1.75, 200.0, 50.0

# --- Groups

# A member's level follows it over this many rows, and in an incident over this many.
MEMBER_SPAN, MEMBER_INCIDENT_SPAN = 100, 8.0
# In standard deviations: where a member's value is clipped, so that no single one can alarm a sum.
MEMBER_CLIP = 4.0
# The share of members that the mixture of Xie and Siegmund (2013) expects a change to touch.
TOUCHED = 0.1
# A member that moves in under this share of its rows has shown too few moves to say how large they get.
# Past this many usual peaks, its distances count only by their logarithm.
SELDOM, KNEE = 0.2, 2.0

# --- Peers and ratios

# In one row's standard deviations: the shift that is looked for, and where a plain value is clipped.
COMPARED_SHIFT, COMPARED_CLIP = 1.5, 3.2
# Errors come in bursts, so past this a count's increment grows only as its logarithm.
COMPARED_MOST = 7.0
# So many standard deviations of the lasting differences are ordinary. Peers are many, so they need more.
PEER_SPREADS, OWN_SPREADS = 3.0, 1.5
