"""All that knows XLA, the platform or a jaxpr. It changes speed, and never an algorithm."""
