"""The network, its topologies and its power flow."""
