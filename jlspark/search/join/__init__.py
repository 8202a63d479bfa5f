"""The similarity join: neighbours for more queries than a driver can hold.

1. `cells` cuts the space into the Voronoi cells of k-means centres, as an inverted file does. A
   query probes its own cell, and each other whose boundary lies within a margin of it.
2. `tuning` picks that margin on a sample, and measures the recall on another.
3. `tasks` deals runs of neighbouring cells to tasks of even size.
4. `passes` shuffles both sides to those tasks, where a cell meets all its queries in one matrix
   product, and then shuffles the pairs by query to keep the best.
"""
