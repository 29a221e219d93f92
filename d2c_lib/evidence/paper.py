"""The figures that Wang, Parunandi, Sharma, Goyal and Chakravorty report, to set beside ours."""

METHODS = ("D2C", "DDPG", "TD3", "SAC")

# Their table of training outcomes, in the order of METHODS: seconds on one Ryzen 3700X thread ...
SECONDS = {
    "pendulum": (0.33, 2261.2, 937.6, 1462.6),
    "cartpole": (0.55, 6306.7, 4304.5, 7407.4),
    "swimmer3": (186.2, 38833.6, 48038.0, 64035.0),
    "swimmer6": (127.2, 88160.0, 47508.4, 57372.7),
    "fish": (54.8, 124367.6, 46238.7, 95769.1),
}
# ... and "training variance", which they do not define, and give only for D2C on the last two.
VARIANCE = {
    "pendulum": (6.7e-5, 0.08, 0.02, 0.09),
    "cartpole": (4e-4, 0.16, 0.09, 0.06),
    "swimmer3": (7e-4, 0.05, 0.02, 0.03),
    "swimmer6": (2.3e-3,),
    "fish": (1.6e-3,),
}
# Their table of parameter counts: D2C, then DDPG.
PARAMETERS = {
    "pendulum": (30, 244_002),
    "cartpole": (30, 245_602),
    "swimmer3": (1900, 251_103),
    "swimmer6": (4500, 258_006),
    "fish": (7200, 266_806),
    "material": (80_000, 601_001),
}
# The seconds of one replan, from their text.
REPLAN = {"cartpole": 0.5, "swimmer6": 90, "fish": 25}
# Mean terminal distance (m) at control noise σ = 4.8, from the runs that Karthikeya Parunandi
# recorded in karthikeyaparunandi/D2C-2.0, with weights and a goal of their own.
NOISY_ERROR = {"swimmer3": 0.226}
