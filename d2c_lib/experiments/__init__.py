"""The paper's six tasks, and the studies that reproduce its results."""
