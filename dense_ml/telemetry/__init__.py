"""SCADA between snapshots: each scan renews the anchor. The method is in docs/method.md."""
