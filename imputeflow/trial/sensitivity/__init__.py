"""How a trial's result moves with its assumptions."""
