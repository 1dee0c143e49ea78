"""`python -m hpcsim` is the `hpcsim` command."""

from hpcsim.cli.main import main

if __name__ == "__main__":
    main()
