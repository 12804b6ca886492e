"""The kinds of policy that configs and policy files can name."""

from dbctrl.control.filter_policy import FilterPolicy
from dbctrl.control.policy import Policy
from dbctrl.control.recurrent import RecurrentPolicy
from dbctrl.control.windowed import LinearPolicy, WindowPolicy

POLICIES: dict[str, type[Policy]] = {
    policy.kind: policy for policy in (LinearPolicy, WindowPolicy, RecurrentPolicy, FilterPolicy)
}
