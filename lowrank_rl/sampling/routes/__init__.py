"""The ways into a simulator, one class each, behind the protocol in `route`."""
