"""What several suites use. The underscore keeps it from being taken for a suite."""
