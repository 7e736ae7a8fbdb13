"""The parts of `jaxvol forecast`."""
