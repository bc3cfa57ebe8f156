"""Where long jobs run, and how they show progress."""
