"""From a call centre's log to its model: the steps of `qenvs model`."""
