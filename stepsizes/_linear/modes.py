"""The mode in which a call runs: plain, under PyTorch's autograd, or under JAX's tracing."""

from stepsizes._linear.autograd import TiedSolve, is_differentiated
from stepsizes._linear.memory import Memories
from stepsizes._linear.operands import Operands
from stepsizes._linear.options import Method, Request
from stepsizes._linear.run import solve_plainly
from stepsizes._linear.traced import solve_traced
from stepsizes._result import Result
from stepsizes.operators._arrays import TracedError


def solve_in_any_mode(
    operands: Operands, method: Method, request: Request, memories: Memories | None
) -> Result:
    """The arrays decide which."""
    if method.ranks.count > 1:
        method.ranks.require_same(
            method=(method.name, method.chooses_preconditioner), M=method.named or method.M is None,
            x0=operands.x0 is None, rtol=request.rtol, atol=request.atol, check=method.check,
            first_step=method.first_step, check_every=method.check_every, columns=operands.count,
        )  # fmt: skip
    backend = operands.space.backend
    if not backend.has_derivatives:
        return solve_plainly(operands, method, request, memories)[0]
    if is_differentiated(operands):
        return TiedSolve(operands, method, request, memories).result()
    is_watched = request.callback is not None or request.history or request.progress
    can_be_traced = method.rule is None and not is_watched
    if not (can_be_traced and backend.is_traced(operands.b, operands.x0, operands.A.array)):
        try:
            return solve_plainly(operands, method, request, memories)[0]
        except TracedError:  # a function turned out to close over a traced array
            if not can_be_traced:
                raise
    return solve_traced(operands, method, request)
