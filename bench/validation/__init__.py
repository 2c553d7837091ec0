"""The paper's claims as numbers. Run `python -m bench.validation --help`."""
