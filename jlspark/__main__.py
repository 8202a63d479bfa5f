"""`python -m jlspark` is the `jlspark` command."""

from jlspark.cli.main import main

if __name__ == "__main__":
    main()
