"""The built-in schemes."""

from kernode.meanfield.muscl import MUSCL
from kernode.meanfield.upwind import UPWIND
from kernode.meanfield.weno5 import WENO5

SCHEMES_BY_NAME = {scheme.name: scheme for scheme in (UPWIND, MUSCL, WENO5)}
