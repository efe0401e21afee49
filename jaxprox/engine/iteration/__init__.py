"""One solve: the loop of trials, its stopping tests, and the Newton check between rounds."""
