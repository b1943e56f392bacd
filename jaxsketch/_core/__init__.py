"""What every other layer uses: argument checks, input conversion, dtypes, pytrees and status."""
