"""The pass down the line: packing, propagation, amplifiers, profiles, and whether it succeeded."""
