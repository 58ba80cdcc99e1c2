"""The OPC UA client: its connection, the identity of its nodes, and its requests."""
