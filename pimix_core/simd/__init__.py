"""Vector maths, tiles, and the choice of instruction set. Private."""
