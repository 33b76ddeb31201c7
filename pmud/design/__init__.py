"""Filter design: the paper's semi-infinite program."""
