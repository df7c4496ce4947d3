"""`python -m fkpde` is the `fkpde` command."""

from fkpde.cli import main

if __name__ == "__main__":
    main(prog_name="fkpde")
