"""`python -m jaxvol` is the `jaxvol` command."""

from jaxvol.cli.main import main

if __name__ == "__main__":
    main()
