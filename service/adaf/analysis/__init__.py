"""What accuracy to expect: the paper's closed forms, Cramér-Rao bounds and operation counts.

Every error and bound is a CFO mean squared error, in subcarrier spacings squared. `single_user_bound`
holds for any grid; the rest hold for one training block with `num_taps` stated, and refuse other cells.
The names in ``__all__`` are the public interface. Submodules are internal.
"""

from adaf.analysis.bounds import joint_bound, single_user_bound
from adaf.analysis.complexity import OperationCounts, operation_counts
from adaf.analysis.prediction import Prediction, UserPrediction, analytical_mse, predict

__all__ = [
    "OperationCounts",
    "Prediction",
    "UserPrediction",
    "analytical_mse",
    "joint_bound",
    "operation_counts",
    "predict",
    "single_user_bound",
]
