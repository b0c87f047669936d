"""The rows of the speed suite: every module here is collected."""
