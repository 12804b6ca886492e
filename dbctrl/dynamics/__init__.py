"""The monitored dynamics: its solvers, its noise and the feedback loops."""
