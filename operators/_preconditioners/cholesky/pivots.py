"""When a pivot counts as zero, in the sparse factor and in LAPACK's alike.

The rounding error of pivot j is about ε v'Dv, where D is A's diagonal and v is the vector whose
energy v'Av the pivot is. That can far exceed ε times the pivot's own diagonal entry. So random
vectors times √D are eliminated too. When their entry is the pivot's, their mean square estimates
v'Dv (Hutchinson 1990), whatever the scale of each row.
"""

# This many estimate a pivot's rounding error within a factor of 5, 99 times in 100.
PROBES = 8
# In units of its estimated rounding error: a pivot up to the first is null, and one below minus the
# second shows that A is indefinite. The first finds the exact nullity of free elastic bodies and of
# Neumann problems, with contrasts up to 1e9.
NULL, NEGATIVE = 4.0, 200.0
