"""The controllability package."""
