"""What is simulated: channels, fibers, pumps, amplifiers and spans."""

from jaxisrs.link.amplifier import AbstractAmplifier, Amplifier, Light
from jaxisrs.link.channels import Channels
from jaxisrs.link.condition import Condition
from jaxisrs.link.curve import Curve
from jaxisrs.link.fiber import Fiber
from jaxisrs.link.link import Link
from jaxisrs.link.parameter import Parameter
from jaxisrs.link.span import Losses, Pumps, Section, Span
