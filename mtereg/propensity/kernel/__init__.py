"""The kernel first stage."""

from mtereg.propensity.kernel.model import fit_kernel
from mtereg.propensity.kernel.settings import Kernel

__all__ = ["Kernel", "fit_kernel"]
