"""Figure 1: reconstructions with g = λ‖x‖²."""

from experiments.figures.output import Result
from experiments.figures.protocol import Protocol
from experiments.figures.reconstructions import eight_panels


def make(protocol: Protocol) -> Result:
    return eight_panels(protocol, "L2")
