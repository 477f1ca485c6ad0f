"""The ways in which a run can end."""

from typing import Literal

Status = Literal[
    "converged", "stalled", "infeasible", "max_steps", "max_time", "stopped", "not_finite"
]
"""Why a run or a fit ended. Only "converged" is a success.

- "converged": the norm of the projected gradient is at most `tol`. Without a `tol`, the point is
  stationary as far as its dtype can tell. It need not be the global minimum. Any constraints on
  outputs hold too.
- "stalled": no step is accepted, but the point is not stationary, cannot be confirmed to be, or
  `tol` is out of reach. `Result.message` says which.
- "infeasible": constraints on outputs are violated, and no point close by violates them less.
- "max_steps", "max_time": that limit was reached.
- "stopped": the callback or the validation score ended the run.
- "not_finite": in a batch, this fit's residual or derivative is NaN or infinite. A single run
  raises an error instead.

Examples:
    >>> status: Status = least_squares(lambda x: x - 3, torch.zeros(1)).status
    >>> status
    'converged'
"""
