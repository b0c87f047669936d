"""The losses package."""
