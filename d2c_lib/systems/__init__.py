"""Simulators behind one small interface: a batched step, a state space and control limits."""
