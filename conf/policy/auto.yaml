# Races several kinds and starts, and trains the best. A size asks for one recurrent policy instead.
kind: auto
hidden: null
