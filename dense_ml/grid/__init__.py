"""The network model: case files, topologies and power flow."""
