"""The solver: identification, the backward and forward passes, feedback, trials, replanning."""
