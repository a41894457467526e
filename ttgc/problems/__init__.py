"""The built-in problems."""

from ttgc.problems.networks import allen_cahn, cucker_smale
from ttgc.problems.small import cart_pole, lorenz, two_d, two_d_bounded, van_der_pol

__all__ = ["allen_cahn", "cart_pole", "cucker_smale", "lorenz", "two_d", "two_d_bounded", "van_der_pol"]
