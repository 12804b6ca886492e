"""The kinds of policy that configs and policy files can name."""

from dbctrl.controllers.filter.design import DesignPolicy
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.linear_filter import LinearFilter
from dbctrl.controllers.policy import Policy
from dbctrl.controllers.recurrent import RecurrentPolicy
from dbctrl.controllers.table import TablePolicy
from dbctrl.controllers.windowed import LinearPolicy, WindowPolicy

POLICIES: dict[str, type[Policy]] = {
    policy.kind: policy
    for policy in (LinearPolicy, LinearFilter, WindowPolicy, RecurrentPolicy, FilterPolicy)
}
# With those that suit only some tasks.
BUILT_IN: dict[str, type[Policy]] = POLICIES | {p.kind: p for p in (DesignPolicy, TablePolicy)}
