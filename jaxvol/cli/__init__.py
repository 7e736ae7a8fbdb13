"""The jaxvol command."""
