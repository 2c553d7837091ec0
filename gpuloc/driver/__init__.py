"""From a call to its result: check, guess, build the operators, maximize, order."""
