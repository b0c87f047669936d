"""The meanfield package."""
