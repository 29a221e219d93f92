"""The solver's tuned numbers, each with its reason. None has a unit.

A state or a control is measured in its scale (see `scales`), and damping in its natural value:
the λ at which moving every position by its scale costs as much as the plan.
"""

# Scales
FELT = 0.01  # a change in cost that is small enough to be local, even where the cost is periodic
PUSH = 10  # steps in which a force reaches the positions that it drives
PROBES = 4  # episodes of random controls, one of them idle; a scale need only be roughly right
PROBE_STEPS = 100  # of each, so that a long horizon is not paid for twice
STROKE = 0.1  # of the horizon: a joint is fast if it covers its scale in this time
COSTLY = 10.0  # times the start's cost: an episode has then left the region that a plan visits

# Differences
SIGMA = 1e-7  # near the root of the rounding error, which is best for one-sided differences
HESSIAN_SIGMA = 1e-4  # likewise its fourth root, for central second differences
LARGE = 100.0  # σ grows with an entry beyond this size, or rounding would swallow it
ROUGH = 1e-11  # a simulator whose rounding is coarser than this needs wide, central differences

# The first guess
PAPER_GUESS = 0.1  # the standard deviation of the paper's random controls, in their own units
JITTERS = (
    1e-2,
    1e-3,
    1e-4,
    1e-6,
)  # to leave a saddle: the largest with a linear answer
STILL = 0.25  # a plan whose positions move by less has held its start
RUNAWAY = 1e8  # times the cost of staying put: a guess this bad has met an unstable mode

# The trust region
CONTROL_TRUST = 1.0  # a control's scale counts for as much as a position's
STIFFEST = 1e9  # damping at which a step is lost in rounding, so that the search gives up
GENTLE_START = 50.0  # the first damping from rest: about a third of the way, before any kink
GENTLE_POSE = 0.03  # the weight of the pose beside its rates; more would bring the lunge back
GENTLE_TOLERANCE = 5e-3  # slower progress than this is left to the plain trust region
GENTLE_SIZE = 200  # states and controls; beyond, its dense Hessians cost more than they save
MOMENTUM = 0.6  # of the step before; it about halves the iterations in a curved valley
TUMBLING = 0.2  # while a step gains more of the cost than this, momentum would overshoot

# Stopping
PROMISE = 0.05  # of the cost: while the model offers this much, slow progress is no convergence
THERE = 0.01  # of the first distance from the goal: a plan that ends nearer has reached it
FAR = 0.1  # of the first distance from the goal: a plan that ends farther off has missed it

# Smoothing
DEAD = 1e-4  # of its largest effect: a control that does less than this at times is saturated
OFTEN = 0.25  # of the steps: a control that is saturated for more is named in the verdict
SMOOTHING = (0.3, 0.03, 0.003)  # σ: wide, to reach across a saturation; then to settle near it
SMOOTH_ITERATIONS = 25  # at each σ; a smoothed model is wrong in detail, so more gain nothing

# Restarts
DRAWS = 48  # random paths that grow for each start: about the steps of ten iterations
STRETCHES = 25  # of constant control in each, enough for a dozen swings
CHILDREN = 3  # of each path that lives on; fewer keep more regions
HEAT = 10  # iterations before the worse half of the starts is dropped; each later heat doubles

# The robust gain
LADDER = (15, 150, 1500)  # the dampings of the positions that it tries
VELOCITIES = 0.45  # each rung also damps these, which noise strikes first
CONTROLS = 10.0  # and these, which are cheap beside the goal, so that the gain does not chatter
AUTHORITY = 4.0  # RMS controls at which feedback saturates: near the plan it asks for less
REHEARSALS = 6  # noisy episodes for each rung
BENEFIT = 1.25  # real noise may be stronger, so a warier gain wins unless it scores this much worse
CAUTION = 100.0  # large, since a control whose effect changes sign does far worse than none

# The margin
CREST = 3.0  # a spike is a control beyond this many times the RMS control
STRESS = 1.25, 32  # noise in RMS controls, and episodes enough to notice one blow-up in ten
EARLY_STRESS = 2.0, 6  # likewise, for a rough plan, which is not yet as fragile as it will be
SHAPED = 0.03  # a plan has taken shape when three iterations gain less than this
PRICE = 0.15  # the largest rise in cost that a margin is worth
ROOM = 1.5  # how far feedback may go, in multiples of the bound on a plan whose spikes were cut
GALE = 2.5, 6  # noise in RMS controls, and episodes, to see if that room lets feedback break it too
RESTRAINT = 2.0  # the authority if so: enough for the errors of milder noise, in RMS controls

# Constraints. A violation is a share of its entry's size: what a state's scale does to that entry
NEARBY = 0.1  # of the scales: the move that measures a size, wide enough to leave a flat spot
SPURT = 0.25  # of the horizon: long enough to act, too short for an unstable mode to run away
EXACT = 1e-7  # the violation to aim for: about the error of the differences
HELD = 1e-5  # the violation that still counts as none, where rounding or time allow no better
SOFT = 10.0  # the first stiffness: a plan may still cut through an obstacle to a better side
HOLDING = 1e3  # the stiffness for feedback and replans: less lets go of them, and more creeps
RIGID = 1e9  # the largest: beyond it, rounding hides the cost behind the penalty
PROGRESS = 0.25  # a round that leaves more of the violation than this gets ten times the stiffness
PATIENCE = 2  # such rounds at the largest stiffness, before a problem is called infeasible
ROUNDS = 50  # a guard only: the stiffness reaches its largest in ten
CURVED_SIZE = 30  # states; beyond, the n² calls for a constraint's curvature outweigh its help
SHORT = (0.1, 0.03, 0.01)  # more step lengths: a stiff constraint is unseen until a step enters it
POLISH = 8  # iterations in a round that only follows a small change of the multipliers
MENDING = 30  # iterations that a replan may take while it violates a constraint
DRIFT = 1e-4  # the violation ahead, beyond the plan's own, at which a Replanner plans again

# Replanning
REPLAN_TOLERANCE = 1e-2  # noise will soon undo anything finer
MOST_TRIGGERS = 30  # in an episode: the threshold is checked no sooner than horizon / 30 steps on

# Receding-horizon control
MPC_ITERATIONS = 3  # a step; the work adds up, as each plan starts from the one before
MPC_CONTROL_TRUST = 0.1  # contacts keep the damping high, and a stumble must be mended at once
MPC_TOLERANCE = 1e-4  # fine, as the first control is a small part of the cost, and is all we use
FIRST_ITERATIONS = 50  # for a plan that has none to start from: enough for a swing-up
FIRST_ROUNDS = 6  # times as many with constraints, which take about this many searches
OUTGROWN = 100.0  # times the cost at which the scales were measured: they are then tenfold wrong
CARRIED = (1e-6, 0.1)  # the damping that a search passes on; a contact must not stiffen the next
REMEMBERED = 10_000  # replans on record, so that an endless loop does not fill the memory
