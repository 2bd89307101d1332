"""What every layer uses: arithmetic, argument checks, and skipping a step."""
