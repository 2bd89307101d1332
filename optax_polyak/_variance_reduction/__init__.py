"""The variance-reduction wrapper, its refresh schedules, and the published methods."""
