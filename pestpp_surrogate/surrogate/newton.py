"""One Gauss-Newton step for a batch of members, solved in the space of the output terms."""

from .backend import Tensor, graph, tf


@graph(3, 2, 3, 2, 2, 1)
def newton_step(
    jacobian: Tensor, linear: Tensor, hessian: Tensor, slope: Tensor, pull: Tensor, damping: Tensor
) -> Tensor:
    """The step s that minimizes, for each member,

        slope . J s  +  (J s) . hessian (J s) / 2  +  |s - pull|^2 / 2  +  damping |s|^2 / 2

    where J is the member's `jacobian` with the shared rows of `linear` below it.
    """
    members = tf.shape(jacobian)[0]
    full = tf.concat([jacobian, tf.tile(linear[None], [members, 1, 1])], axis=1)
    stiffness = (1 + damping)[:, None]
    free = pull / stiffness
    system = hessian @ tf.matmul(full, full, transpose_b=True)
    system += stiffness[..., None] * tf.eye(tf.shape(full)[1], dtype=tf.float64)
    force = slope + tf.linalg.matvec(hessian, tf.linalg.matvec(full, free))
    multipliers = tf.linalg.solve(system, force[..., None])[..., 0]
    return free - tf.linalg.matvec(full, multipliers, transpose_a=True)
