"""The one loop behind files, streams, Python and MLflow. Start reading at `engine.py`."""
