"""The proposal for episodes whose states repeat. ``mixtures.committor`` gives the equations."""
