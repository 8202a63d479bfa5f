"""`jlspark neighbors` under spark-submit, with the same arguments."""

from jlspark.cli.main import main

if __name__ == "__main__":
    main("neighbors")
