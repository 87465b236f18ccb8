"""Why a figure of ours may differ from the paper's."""

RANDOM_UNSTATED = (
    "The paper does not say how its random graphs were drawn or how long these runs were, nor for Figs. 2 "
    "and 7 all of their topology and sizes. With many receivers λ = 1 is overload, where those matter."
)
TAIL = (
    'The paper does not define "tail". We take the maximum, which favours FCFS: it never makes a large '
    "transfer wait for later ones."
)
DETOURS = (
    "Our trees are weighted by load, so even a single one takes detours (see the row for one tree), and that "
    "cost is in every ratio here. The paper does not say how it weighted this figure's trees. Its numbers "
    "other than 1.17 are read off its plot."
)
OVERLOAD = (
    "λ = 1 is more than the network can carry, so the ratio depends on the run's length, which the paper does "
    "not give for this figure, and on the sizes (see the rows marked gain). Our Facebook sizes come from "
    "another study by the paper's first author, and may not be the points that the paper used."
)
RARE_GIANTS = (
    "At a light load the ratio is set by the few times that a very large transfer meets others, so it varies "
    "widely between seeds. The paper gives no interval and no number of runs."
)
TREES = (
    "Bandwidth depends on how often a split is accepted, and so on the Steiner heuristic and on how it breaks "
    "ties. Ours is not the paper's."
)
BACKLOG = (
    "With 10 receivers at λ = 0.1, DCCast's backlog keeps growing, so the gain rises with the run's length "
    "(see the rows for a tenth as long). The paper does not give its length."
)
GROUPS = (
    "The paper does not say which switches of a tree it counted, so both ways are shown. A peak grows with the "
    "backlog, and so with the largest sizes drawn. We have found no counting that gives all four of its numbers."
)
