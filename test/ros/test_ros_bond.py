"""The bond, as a lifecycle manager sees it."""

import pytest
from ros_client import Client

from sampling_gpmpc_ros.ros.process.isolation import private_domain

bondpy = pytest.importorskip("bondpy.bondpy", reason="bondpy is not installed")


def test_bond_forms_with_each_activation_and_breaks_with_each_deactivation():
    with private_domain(), Client() as client:
        controller = client.start("controller", {"scenario": "ros_cart:cart", "autostart": False})
        assert client.transition("configure")
        for _ in range(2):
            assert client.transition("activate")
            events = []
            bond = bondpy.Bond(client.node, "bond", "controller")
            bond.set_formed_callback(lambda events=events: events.append("formed"))
            bond.set_broken_callback(lambda events=events: events.append("broken"))
            bond.heartbeat_timeout = 1000.0  # so only the controller's word can break it
            bond.start()
            client.until(events.__len__)
            assert client.busy_share() < 0.4 and events == ["formed"]
            assert client.transition("deactivate")
            client.until(bond.is_broken)
            bond.shutdown()
            client.node.destroy_subscription(bond.sub)
            client.node.destroy_publisher(bond.pub)
        assert client.transition("activate")
        controller.terminate()
        assert controller.wait(60) == 0
        assert "Traceback" not in client.printed()
