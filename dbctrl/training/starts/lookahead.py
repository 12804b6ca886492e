"""Starting as an imitation of the lookahead baseline, which no policy can run exactly."""

import math
from typing import cast

from torch import nn

from dbctrl import progress
from dbctrl.controllers.policy import Policy
from dbctrl.evaluation.baselines import obstacle
from dbctrl.training.descent import Descent
from dbctrl.training.imitation import Imitation
from dbctrl.training.starts.base import Context, Start, own_class

_STEPS = 400


def _imitate(policy: nn.Module, context: Context) -> None:
    teacher, evaluator = cast(nn.Module, context.baselines.tuned("lookahead")), context.evaluator
    with progress.stage("imitating the baseline lookahead", announce=False):
        imitation = Imitation(teacher, Descent(evaluator.task, evaluator.seed))
        steps = math.ceil(_STEPS * min(context.effort, 1))
        imitation.fit(cast(Policy, policy), imitation.teacher, steps)


LOOKAHEAD = Start(
    _imitate,
    lambda task, policy: own_class(policy) or obstacle(task, "lookahead"),
    lambda task, batch: [("filter", 1.0)] * (not obstacle(task, "lookahead")),
    learning_rate=0.001,
)
