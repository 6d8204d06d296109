"""Sum trees: draw in proportion to n weights, or change one, in O(log n).

A tree is an array of length 2n. Node k is the sum of nodes 2k and 2k + 1, the root is node 1, and
weight i is node n + i. Sums are always recomputed from the children, so they cannot drift.
"""

import numpy as np
from numpy.typing import NDArray

from pilearn_gym._compile import inlined
from pilearn_gym._internals import prefetch

Tree = NDArray[np.float64]


def build(weights: NDArray[np.float64]) -> Tree:
    """Return a tree for each row of weights."""
    end = weights.shape[-1]
    tree = np.concatenate([np.zeros(weights.shape), weights], axis=-1)
    while end > 1:
        begin = (end + 1) // 2
        children = tree[..., 2 * begin : 2 * end]
        tree[..., begin:end] = children[..., ::2] + children[..., 1::2]
        end = begin
    return tree


def leaves(tree: Tree) -> NDArray[np.float64]:
    """Return the weights."""
    return tree[..., tree.shape[-1] // 2 :]


@inlined
def weight(tree: Tree, index: int) -> float:
    """Return one weight."""
    return float(tree[np.uint64(tree.size // 2 + index)])


@inlined
def draw(tree: Tree, u: float) -> int:
    """Return the index that a uniform `u` selects. A weight of 0 is never selected."""
    n, node, rest = tree.size // 2, 1, u * tree[1]
    while node < n:
        prefetch(tree, 8 * node)  # the cache line three levels down
        left = tree[np.uint64(2 * node)]
        goes_right = (rest >= left) & (tree[np.uint64(2 * node + 1)] > 0)
        node, rest = 2 * node + goes_right, rest - left if goes_right else rest
    return node - n


@inlined
def assign(tree: Tree, index: int, value: float) -> None:
    """Change one weight."""
    node = tree.size // 2 + index
    tree[np.uint64(node)] = value
    while node > 1:
        value += tree[np.uint64(node ^ 1)]
        node >>= 1
        tree[np.uint64(node)] = value


@inlined
def scale(tree: Tree, factor: float) -> None:
    """Multiply every weight by a power of two, which keeps the sums exact."""
    for node in range(tree.size):
        tree[node] *= factor
