"""Trains the members of an ensemble together, as one batch, with TensorFlow."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from .backend import Tensor, compiled, tf
from .layers import Networks, TrainingLoss

_BATCH = 64
"""Runs in one step. More cost time, and the last exact solve removes most of the noise."""
_STEPS_PER_CALL = 50
"""Enough to hide the cost of a call, and few enough for Ctrl-C to be heard."""
_MEMBERS_PER_CALL = 128
"""Bounds the memory of the perturbed targets."""
_LEARNING_RATE = 0.05
"""In units of sigma_theta; it rises over 30 steps, then falls to zero along a cosine."""


@dataclass(frozen=True)
class _Members:
    """What a batch of them is trained on."""

    inputs: Floats
    targets: Floats
    """Each member's own: eta + alpha."""
    anchors: list[Floats]
    """beta, for each layer."""
    loss: TrainingLoss


def train(
    inputs: Floats,
    targets: Floats,
    loss: TrainingLoss,
    *,
    width: int,
    steps: int,
    rng: np.random.Generator,
    polish: bool = True,
) -> Networks:
    """Adam on all weights, from an exact solve for the last layer, in which the loss is quadratic.
    To `polish` is to solve for it once more at the end."""
    trained = []
    for first in range(0, len(loss.rows), _MEMBERS_PER_CALL):
        chosen = slice(first, first + _MEMBERS_PER_CALL)
        batch = TrainingLoss(*(field[chosen] for field in vars(loss).values()))
        layers, anchors, perturbed = _first_layers(inputs, targets, batch, width, rng)
        members = _Members(inputs, perturbed, anchors, batch)
        layers[2] = _solve_last_layer(layers, members)
        layers = _descend(layers, members, steps, rng)
        if polish:
            layers[2] = _solve_last_layer(layers, members)
        trained.append(layers)
    return Networks(*(np.concatenate(layers) for layers in zip(*trained, strict=True)))


def fine_tuned(
    networks: Networks,
    inputs: Floats,
    targets: Floats,
    loss: TrainingLoss,
    rng: np.random.Generator,
) -> Networks:
    """With the last layer solved again for these runs. Its anchor is centred on the present one."""
    _, anchors, perturbed = _first_layers(inputs, targets, loss, networks.second.shape[2], rng)
    anchors[2] += networks.last
    last = _solve_last_layer(networks.layers, _Members(inputs, perturbed, anchors, loss))
    return Networks(networks.first, networks.second, last)


def _affine(x: Tensor, layer: Tensor) -> Tensor:
    return tf.matmul(x, layer[:, :-1]) + layer[:, -1:]


def _forward(layers: list[Tensor], inputs: Tensor) -> Tensor:
    """`Networks.predict`, in TensorFlow."""
    root = float(np.sqrt(layers[1].shape[2]))
    hidden = tf.nn.silu(_affine(tf.nn.silu(_affine(inputs, layers[0])) / root, layers[1])) / root
    return _affine(tf.concat([hidden, inputs], axis=2), layers[2])


def _first_layers(
    inputs: Floats, targets: Floats, loss: TrainingLoss, width: int, rng: np.random.Generator
) -> tuple[list[Floats], list[Floats], Floats]:
    """Also their anchors, and each member's targets."""

    def normal(sd: Floats, shape: tuple[int, ...]) -> Floats:
        return rng.standard_normal((len(sd), *shape), np.float32) * sd.astype(np.float32)

    size, outputs = inputs.shape[1], targets.shape[1]
    shapes = [(size + 1, width), (width + 1, width), (width + size + 1, outputs)]
    weight_sd = np.sqrt(loss.weight_variance)[:, None, None]
    drawn = loss.randomized[:, None, None]
    anchors = [normal(weight_sd * drawn, shape) for shape in shapes]
    perturbed = normal(np.sqrt(loss.error_variance)[:, None] * drawn, targets.shape)
    perturbed += targets
    # A randomized member starts at its anchor, which is a random start of its own.
    layers = [
        np.where(drawn, anchor, normal(weight_sd, shape))
        for anchor, shape in zip(anchors, shapes, strict=True)
    ]
    return layers, anchors, perturbed


def _solve_last_layer(layers: list[Floats], members: _Members) -> Floats:
    inputs, targets, anchor, loss = (
        members.inputs,
        members.targets,
        members.anchors[2],
        members.loss,
    )
    last = np.empty_like(anchor)
    for member, rows in enumerate(loss.rows):
        hidden = Networks(*layers).take(slice(member, member + 1)).hidden(inputs[rows])[0]
        features = np.c_[hidden, inputs[rows], np.ones(len(hidden))]
        squares, axes = np.linalg.eigh(features.T @ features)
        pull = axes.T @ (features.T @ (targets[member, rows] - features @ anchor[member]))
        ridge = loss.error_variance[member] / loss.weight_variance[member]
        last[member] = anchor[member] + axes @ (pull / (squares.clip(0)[:, None] + ridge))
    return last


def _descend(
    layers: list[Floats], members: _Members, steps: int, rng: np.random.Generator
) -> list[Floats]:
    inputs, targets, anchors, loss = members.inputs, members.targets, members.anchors, members.loss
    # XLA compiles once per shape: padding lets the rounds of a job share one program.
    runs, outputs = targets.shape[1:]
    extra_runs, extra_outputs = -runs % 1024, -outputs % 64 if outputs > 16 else 16 - outputs

    def padded(array: Floats, *extra: int) -> Tensor:
        return tf.constant(np.pad(array, [(0, count) for count in extra]), tf.float32)

    def padded_layers(arrays: list[Floats]) -> list[Tensor]:
        extras = (0, 0, extra_outputs)
        return [padded(array, 0, 0, extra) for array, extra in zip(arrays, extras, strict=True)]

    # The loss is divided by its data term's natural size, to stay within float32.
    precision = 1 / loss.error_variance
    size = precision.mean(axis=1) * loss.rows.sum(axis=1)
    data = (
        padded(inputs, extra_runs, 0),
        padded(targets, 0, extra_runs, extra_outputs),
        padded((precision / precision.mean(axis=1, keepdims=True))[:, None], 0, 0, extra_outputs),
        padded((1 / (loss.weight_variance * size))[:, None, None], 0, 0, 0),
        padded_layers(anchors),
    )
    weights = padded_layers(layers)
    state = [weights, *([tf.zeros_like(layer) for layer in weights] for _ in range(2))]
    allowed = [np.flatnonzero(rows) for rows in loss.rows]
    for done in range(0, steps, _STEPS_PER_CALL):
        batches = np.stack([rng.choice(rows, (_STEPS_PER_CALL, _BATCH)) for rows in allowed], 1)
        count = done + 1.0 + np.arange(_STEPS_PER_CALL)
        rate = _LEARNING_RATE * np.minimum(count / 30, np.cos(np.pi / 2 * count / (steps + 1)) ** 2)
        rate *= np.sqrt(1 - 0.99**count) / (1 - 0.9**count)
        rates = np.outer(rate, np.sqrt(loss.weight_variance))[..., None, None]
        state = _adam(state, data, tf.constant(batches, tf.int32), tf.constant(rates, tf.float32))
    first, second, last = (layer.numpy() for layer in state[0])
    return [first, second, last[..., :outputs]]


@compiled
def _adam(state: list[Tensor], data: Tensor, batches: Tensor, rates: Tensor) -> list[Tensor]:
    inputs, targets, precision, decay, anchors = data

    def step(i: Tensor, weights: Tensor, means: Tensor, squares: Tensor) -> list[Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(weights)
            error = _forward(weights, tf.gather(inputs, batches[i]))
            error -= tf.gather(targets, batches[i], batch_dims=1)
            misfit = tf.reduce_sum(precision * error**2) / (2 * _BATCH)
        updated = []
        for weight, anchor, mean, square, slope in zip(
            weights, anchors, means, squares, tape.gradient(misfit, weights), strict=True
        ):
            slope += decay * (weight - anchor)
            mean, square = 0.9 * mean + 0.1 * slope, 0.99 * square + 0.01 * slope**2
            updated.append((weight - rates[i] * mean / (tf.sqrt(square) + 1e-8), mean, square))
        return [i + 1, *map(list, zip(*updated, strict=True))]

    return list(tf.while_loop(lambda i, *_: i < _STEPS_PER_CALL, step, [0, *state])[1:])
