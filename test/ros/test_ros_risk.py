"""What the node tells of its risk."""

import pytest
from ros_rig import Rig

from sampling_gpmpc_ros.msg import Risk
from sampling_gpmpc_ros.ros.controller.diagnostics import WARN
from sampling_gpmpc_ros.ros.process.isolation import private_domain


def test_each_plan_is_audited_and_the_misses_are_counted():
    with private_domain(), Rig(risk=0.05) as rig:
        audits = rig.listen(Risk, "controller/risk")
        rig.enter_bend()
        rig.until(lambda: audits, again=rig.step)
        stamps = [each.header.stamp for each in rig.steps(30) if each.outcome == "ok"]
        rig.until(lambda: audits[-1].header.stamp == stamps[-1], again=lambda: None)
        assert len(stamps) > 20 and all(any(a.header.stamp == s for a in audits) for s in stamps)
        last = audits[-1]
        assert (last.asked, last.audited, last.failed) == (0.05, 59, 0) and last.pool > 90
        assert last.bound == pytest.approx(1 - 0.05 ** (1 / 59))
        assert last.trials >= 2 and last.miss_rate <= 0.5 and last.expected_miss_rate == 0.05


def test_a_risk_that_is_out_of_reach_is_a_warning_at_configure():
    with private_domain(), Rig(risk=1e-6) as rig:
        rig.diagnosed("risk", WARN, "this machine reaches about")
