"""The parts of the experiments that measure what the transforms gain."""
