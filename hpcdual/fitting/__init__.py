"""From samples to a model: checks, the choice of parameters, the verified solve and validation."""
