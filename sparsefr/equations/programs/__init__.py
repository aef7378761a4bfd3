"""Steps that take several passes over the grid, with solves and means between their stencils."""
