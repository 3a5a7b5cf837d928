"""Recording what attribution lost, in the same way for both executors."""

from pslb_stream.diagnostics.rejections import Rejections
from pslb_stream.spec.attribution import Attribution
from pslb_stream.spec.metrics import Metric


def book_losses(
    rejections: Rejections, arm: str, metric: Metric, result: Attribution, times: int = 1
) -> None:
    """Record what a counted unit lost, for `times` units alike. -1 takes an earlier call back."""
    if result.unreadable:
        rejections.lose(arm, metric, None, times=times)
    if result.intended is not None:
        rejections.lose(arm, metric, result.intended, metric.clip(result.value), times)
    if result.clipped:
        rejections.count("reward_out_of_range", times)
