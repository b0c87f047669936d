"""The built-in schemes."""

from kernode.meanfield.muscl import MUSCL
from kernode.meanfield.scheme import Scheme
from kernode.meanfield.upwind import UPWIND
from kernode.meanfield.weno5 import WENO5

SCHEMES_BY_NAME: dict[str, Scheme] = {scheme.name: scheme for scheme in (UPWIND, MUSCL, WENO5)}
