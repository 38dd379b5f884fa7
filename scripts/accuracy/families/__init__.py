"""Random families of problems, typed as a user would type them, each with a reference that owes nothing to jaxpde."""

from scripts.accuracy.families import (
    acting,
    beyond,
    bounded,
    choosing,
    circling,
    control,
    earning,
    ending,
    finance,
    further,
    regulating,
    steering,
    stiff,
    turning,
    venturing,
)
from scripts.accuracy.families.case import GROUPS, draw

__all__ = [
    "GROUPS",
    "acting",
    "beyond",
    "bounded",
    "choosing",
    "circling",
    "control",
    "draw",
    "earning",
    "ending",
    "finance",
    "further",
    "regulating",
    "steering",
    "stiff",
    "turning",
    "venturing",
]
