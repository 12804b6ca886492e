# A row of amplitudes for each history of the last `depth` periods' discrete outcomes.
kind: table
depth: null
