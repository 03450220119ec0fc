"""The kernel first stage."""

from mtereg.propensity.kernel.model import fit_kernel

__all__ = ["fit_kernel"]
