"""What limits a loop, and closing the gap between a model and its device."""
