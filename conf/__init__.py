"""Hydra configuration groups, installed as ``kernode.conf``."""
