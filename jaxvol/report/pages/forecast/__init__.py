"""The page of `jaxvol forecast`."""
