"""Compiled code: random numbers, clocks, automata, stencils and code generation."""
