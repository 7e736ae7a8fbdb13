"""The one scheduler of many assets, for the library and the command line."""
