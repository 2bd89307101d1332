"""What every layer uses: arithmetic, argument checks, and `descend`."""
