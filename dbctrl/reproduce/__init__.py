"""The numerical results of the paper, computed afresh and drawn."""
